"""Ensemble forecast post-processing with trajectory and ensemble transformers.

The public Python API is `__all__`, and docs/python.md describes it. Every submodule is private, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from poet_hpc.errors import UserError
from poet_hpc.lazy import on_first_use
from poet_hpc.version import __version__

if TYPE_CHECKING:
    from poet_hpc.api import outlook, run, save, score
    from poet_hpc.inference import Model, load_model
else:
    __getattr__ = on_first_use(__name__)

__all__ = ["Model", "UserError", "__version__", "load_model", "outlook", "run", "save", "score"]
