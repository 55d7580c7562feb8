"""What a forecaster issues: the chance of each category against the observed climate (`outlook`).

This folder opens the inputs and finds the numbers. The page and its maps are in `reports`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
