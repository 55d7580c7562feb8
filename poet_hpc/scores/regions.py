"""Area weights of the regions that scores are averaged over."""

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.grids import Grid

TROPICS_EDGE = 20.0


def region_weights(grid: Grid, land_sea_mask: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Each point's area inside each region and zero outside, for the regions that hold a point of the grid."""
    latitudes = grid.latitudes()
    tropics = np.abs(latitudes) <= TROPICS_EDGE
    inside = {"global": np.ones_like(tropics), "tropics": tropics, "extratropics": ~tropics}
    if land_sea_mask is not None:
        if land_sea_mask.shape != latitudes.shape:
            raise UserError(
                f"The land-sea mask has shape {land_sea_mask.shape}, and the forecasts' (latitude, longitude) grid "
                f"has {latitudes.shape}. Give the mask on that grid."
            )
        inside |= {"land": land_sea_mask >= 0.5, "sea": land_sea_mask < 0.5}
    return {name: grid.areas() * points for name, points in inside.items() if points.any()}
