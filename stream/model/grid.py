"""A regular grid in some coordinate reference system."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.model.projection import LocalProjection, parse_crs, project, unproject


@dataclass(frozen=True, slots=True)
class Grid:
    """A grid of (ny, nx) cells. `x0, y0` is the centre of cell [0, 0], in the units of `crs`.

    `dy` is negative where the first row is the northern one.
    """

    crs: str
    x0: float
    y0: float
    dx: float
    dy: float
    nx: int
    ny: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.ny, self.nx

    @property
    def x(self) -> Floats:
        return self.x0 + self.dx * np.arange(self.nx, dtype=float)

    @property
    def y(self) -> Floats:
        return self.y0 + self.dy * np.arange(self.ny, dtype=float)

    def latlon(self) -> tuple[Floats, Floats]:
        """Latitudes and longitudes of the cell centres, each (ny, nx)."""
        return self.position(np.arange(self.ny)[:, None], np.arange(self.nx))

    def position(self, row: ArrayLike, column: ArrayLike) -> tuple[Floats, Floats]:
        """(lat, lon) at fractional indices."""
        x = self.x0 + self.dx * np.asarray(column, float)
        return unproject(self.crs, x, self.y0 + self.dy * np.asarray(row, float))

    def locate(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
        """Fractional (row, column) of places, whole at cell centres. They may lie off the grid."""
        x, y = project(self.crs, lat, lon)
        if parse_crs(self.crs).is_geographic:
            middle = self.x0 + self.dx * (self.nx - 1) / 2
            x = (x - middle + 180) % 360 - 180 + middle
        return (y - self.y0) / self.dy, (x - self.x0) / self.dx

    def cell_size_m(self) -> tuple[float, float]:
        """The middle cell's (height, width) on the ground."""
        row, column = (self.ny - 1) / 2, (self.nx - 1) / 2
        lat, lon = self.position([row, row + 1, row], [column, column, column + 1])
        here, down, across = LocalProjection(float(lat[0]), float(lon[0])).points(lat, lon)
        return math.dist(here, down), math.dist(here, across)

    def window(self, rows: slice, columns: slice) -> Self:
        """The grid of `values[rows, columns]`."""
        top, bottom, _ = rows.indices(self.ny)
        left, right, _ = columns.indices(self.nx)
        x0, y0 = self.x0 + left * self.dx, self.y0 + top * self.dy
        return replace(self, x0=x0, y0=y0, nx=max(right - left, 0), ny=max(bottom - top, 0))
