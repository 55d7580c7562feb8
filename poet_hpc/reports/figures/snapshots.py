"""A single map, for a dashboard to show while a model trains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from poet_hpc.reports.figures.coastlines import coastlines
from poet_hpc.reports.figures.style import with_units


def signed_map(
    values: np.ndarray, latitude: Sequence[float], longitude: Sequence[float], title: str, units: str
) -> np.ndarray:
    """The picture's pixels, as RGBA."""
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axis = figure.subplots(subplot_kw={"facecolor": "0.75"})
    limit = np.quantile(np.abs(values[np.isfinite(values)]), 0.98) or 1.0
    mesh = axis.pcolormesh(longitude, latitude, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axis.set(xlim=axis.get_xlim(), ylim=axis.get_ylim(), title=title, xlabel="Longitude", ylabel="Latitude")
    axis.plot(*coastlines(*axis.get_xlim(), *axis.get_ylim()).T, color="0.1", linewidth=0.6)
    figure.colorbar(mesh, extend="both", label=with_units("Mean over leads", units))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())
