"""Applying a model: to arrays in memory, or from files to a file over MPI ranks."""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.inference.model import Model, load_model
    from poet_hpc.inference.output.writing import write_forecast
    from poet_hpc.inference.prediction import predict
else:
    __getattr__ = on_first_use(__name__)
