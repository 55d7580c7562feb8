"""Worlds whose best forecast is known: the paper's Gaussian example, and synthetic reforecasts."""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.idealized.synthetic import Planet, Size
else:
    __getattr__ = on_first_use(__name__)
