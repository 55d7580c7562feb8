"""A figure of maps of one grid, with coastlines and degrees."""

import math
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, Normalize
from matplotlib.ticker import MaxNLocator

from poet_hpc.reports.figures.coastlines import coastlines
from poet_hpc.reports.figures.style import WIDTH, panels

MOST_POINTS_ACROSS = 480  # a panel has no more pixels than this


def thinned(maps: xr.Dataset) -> xr.Dataset:
    """As many points as can be seen, with longitudes that rise across the date line."""
    step = math.ceil(max(maps.sizes["latitude"], maps.sizes["longitude"]) / MOST_POINTS_ACROSS)
    maps = maps.thin(latitude=step, longitude=step)
    return maps.assign_coords(longitude=np.unwrap(maps["longitude"].values, period=360))


class MapPanels:
    def __init__(self, grid: xr.Dataset, count: int, columns: int | None = None) -> None:
        self.x, self.y = cell_edges(grid["longitude"].values), np.clip(cell_edges(grid["latitude"].values), -90, 90)
        stretch = 1 / max(math.cos(math.radians(self.y.mean())), 0.3)
        self.shape = np.clip(stretch * np.ptp(self.y) / np.ptp(self.x), 0.15, 2.5)  # height over width
        columns = columns or min(count, 2 if self.shape < 0.6 or count == 4 else 3)
        height = min(self.shape * (WIDTH - 1.8) / columns, 4.0) + 0.45
        self.figure, self.axes = panels(count, columns, height, 0.5, sharex=True, sharey=True)
        self.figure.set_figwidth(min(WIDTH, max(7, columns * height / self.shape + 2.2)))
        for ticks, letters in ((self.axes[0].xaxis, "EW"), (self.axes[0].yaxis, "NS")):
            ticks.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6, 9, 10]))
            ticks.set_major_formatter(partial(degrees_label, letters))

    def draw(self, axis: Axes, field: np.ndarray, title: str, colours: Colormap, scale: Normalize) -> QuadMesh:
        """Points without a value are grey."""
        x, y = self.x, self.y
        mesh = axis.pcolormesh(x, y, field, cmap=colours.with_extremes(bad="0.75"), norm=scale)
        axis.plot(*coastlines(x.min(), x.max(), y.min(), y.max()).T, color="0.1", linewidth=0.6)
        axis.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect=self.shape * np.ptp(x) / np.ptp(y))
        axis.spines[:].set_visible(True)
        axis.set_title(title, loc="left", fontsize=10)
        return mesh


def cell_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def degrees_label(letters: str, value: float, _position: int) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{letters[int(value < 0)] * int(value % 180 != 0)}"
