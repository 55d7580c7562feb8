"""Several commands in a row: the whole job, its chain of Slurm jobs, and the demo."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
