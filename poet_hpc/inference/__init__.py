"""Applying a model: to arrays in memory, or from files to a file over MPI ranks."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
