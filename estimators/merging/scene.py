"""What the radar and the gauges saw in one span of time, and how gauge totals are split in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fieldcast.estimators.arrays import Bools, Floats, Ints

HOUR_S = 3600.0
_FAINT_MM_H = 1e-3
"""Added to the radar, so that rain under no echo is spread evenly. Any tiny rate would do."""


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    """Mean rain rates in mm/h over the `interval_s` seconds up to `time`.

    Cells measure `cell_m` (height, width). `radar` is (ny, nx): 0 where dry, NaN where unknown.
    `gauges` is (n,), and `cells` holds the (row, column) of each as (n, 2). A gauge stands for its
    cell, which may lie off the grid.
    """

    radar: Floats
    cell_m: tuple[float, float]
    cells: Ints
    gauges: Floats
    time: float
    interval_s: float

    @classmethod
    def of(
        cls,
        radar: ArrayLike,
        cell_m: tuple[float, float],
        cells: ArrayLike,
        gauges: ArrayLike,
        *,
        time: float = 0.0,
        interval_s: float = HOUR_S,
    ) -> Self:
        """From raw readings: NaN is left out, and gauges that share a cell are averaged."""
        field, rates = np.asarray(radar, np.float32), np.asarray(gauges, float)
        places = np.rint(np.reshape(cells, (-1, 2))).astype(np.int64)
        if field.ndim != 2 or rates.shape != (len(places),) or min(cell_m) <= 0:
            raise ValueError("a scene needs a 2-D radar, a cell size, and one cell for each gauge")
        known = np.isfinite(rates)
        places, group = np.unique(places[known], axis=0, return_inverse=True)
        means = np.bincount(group.ravel(), rates[known]) / np.bincount(group.ravel())
        return cls(field, cell_m, places, means, time, interval_s)

    @property
    def wet_gauges(self) -> int:
        return int(np.count_nonzero(self.gauges > 0))

    def every_cell(self) -> Ints:
        """(ny * nx, 2), row by row."""
        return np.indices(self.radar.shape).reshape(2, -1).T

    def points(self, cells: Ints) -> Floats:
        """Metres from cell [0, 0]."""
        return np.asarray(cells * np.array(self.cell_m, float))

    def holds(self, cells: Ints) -> Bools:
        return np.asarray(((cells >= 0) & (cells < self.radar.shape)).all(axis=-1))

    def radar_at(self, cells: Ints) -> Floats:
        """The radar at (..., 2) cells; NaN off the grid."""
        rows, columns = np.moveaxis(cells, -1, 0)
        ny, nx = self.radar.shape
        values = self.radar[rows.clip(0, ny - 1), columns.clip(0, nx - 1)].astype(float)
        return np.where(self.holds(cells), values, np.nan)

    def nearest_gauges(self, cells: Ints, count: int) -> tuple[Floats, Ints]:
        """Distances (m) and indices of each cell's nearest gauges: (cells, at most `count`)."""
        ranks = np.arange(1, min(count, len(self.gauges)) + 1)
        if not (len(ranks) and len(cells)):
            return np.empty((len(cells), len(ranks))), np.empty((len(cells), len(ranks)), int)
        distances, indices = KDTree(self.points(self.cells)).query(self.points(cells), ranks)
        return distances, indices

    def keeping(self, chosen: Bools) -> Self:
        """The same radar with only some of the gauges."""
        return replace(self, cells=self.cells[chosen], gauges=self.gauges[chosen])


def split_gauges(whole: Scene, part: Scene) -> Scene:
    """`part`, a shorter time within `whole`, with its share of that one's gauge readings.

    The share follows the radar above each gauge. With no radar data, a gauge keeps its mean rate.
    """
    now, usual = (scene.radar_at(whole.cells) + _FAINT_MM_H for scene in (part, whole))
    rates = whole.gauges * np.nan_to_num(now / usual, nan=1.0)
    return replace(part, cells=whole.cells, gauges=rates)


def join_gauges(parts: Sequence[Scene], whole: Scene) -> Scene:
    """`whole` with each gauge's mean rate in its parts, but for gauges that missed most of them."""
    if not parts:
        return whole
    seconds = np.concatenate([np.full(len(part.gauges), part.interval_s) for part in parts])
    rates = np.concatenate([part.gauges for part in parts])
    cells, gauge = np.unique(np.concatenate([p.cells for p in parts]), axis=0, return_inverse=True)
    read = np.bincount(gauge.ravel(), seconds)
    kept = read >= min(read.max(initial=0), sum(part.interval_s for part in parts)) / 2
    means = np.bincount(gauge.ravel(), seconds * rates) / read
    return replace(whole, cells=cells[kept], gauges=means[kept])
