"""All that a person looks at: figures, verdicts in plain words, summaries and HTML pages.

It is given finished numbers, so training and verification can both use it without knowing each other.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
