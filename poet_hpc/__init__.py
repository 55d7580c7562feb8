"""Ensemble forecast post-processing with trajectory and ensemble transformers.

The public Python API is named in `__init__.pyi`, and docs/reference.md describes it. Every submodule is private.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
