"""Where an estimate is wanted: at a few points, exactly, or on a grid, through coarse lattices."""

from typing import Protocol

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.rain import lattice

_NODES_PER_SUPPORT = 24
"""Keeps the interpolation of Wendland's correlation within 0.9% of its peak."""


class Targets(Protocol):
    """N places at which an estimate is wanted. Values at them are flat float32 arrays."""

    size: int

    def nodes(self, support: float) -> Floats:
        """(2, rows, columns): the x and y at which to work out a field with this support."""

    def interpolate(self, stack: Floats) -> Floats:
        """(layers, N), from values at those nodes."""

    def sample(self, stack: Floats) -> Floats:
        """(layers, N), from a lattice over the radar's grid; 0 off that grid."""


class Points:
    """Targets at (n, 2) points in metres, with their `grid_fractions` if there is a radar grid."""

    def __init__(self, points: Floats, fractions: Floats | None = None) -> None:
        self.points = points
        self.size = len(points)
        self._nodes = np.ascontiguousarray(points.T, np.float32)[:, None]
        self._fractions = np.full((self.size, 2), np.nan) if fractions is None else fractions

    def nodes(self, support: float) -> Floats:
        return self._nodes

    def interpolate(self, stack: Floats) -> Floats:
        return stack[:, 0]

    def sample(self, stack: Floats) -> Floats:
        return lattice.sample(stack, self._fractions)


class Cells:
    """Targets at every cell of a grid. `places` (2, rows, columns) is x and y on any lattice."""

    def __init__(self, places: Floats, shape: tuple[int, int], cell_m: tuple[float, float]) -> None:
        self.size = shape[0] * shape[1]
        self._places = np.ascontiguousarray(places, np.float32)
        self._shape = shape
        self._cell_m = cell_m
        self._nodes: dict[float, Floats] = {}

    def nodes(self, support: float) -> Floats:
        if support not in self._nodes:
            rows, columns = (
                lattice.nodes(cells, support / _NODES_PER_SUPPORT / size)
                for cells, size in zip(self._shape, self._cell_m, strict=True)
            )
            self._nodes[support] = lattice.resize(self._places, (rows, columns))
        return self._nodes[support]

    def interpolate(self, stack: Floats) -> Floats:
        return lattice.resize(stack, self._shape).reshape(len(stack), -1)

    sample = interpolate


def grid_fractions(cells: Floats, shape: tuple[int, int]) -> Floats:
    """(n, 2) fractional rows and columns, as shares of the way over a grid; NaN for any off it."""
    last = np.subtract(shape, 1)
    inside = ((cells >= -0.501) & (cells <= last + 0.501)).all(axis=1, keepdims=True)
    return np.where(inside, np.clip(cells / np.maximum(last, 1), 0, 1), np.nan)
