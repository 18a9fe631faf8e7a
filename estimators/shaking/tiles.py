"""Cokriging of a whole grid, in overlapping tiles that are blended so that no seam shows.

Tiles are small where stations are dense, so that each lies well inside the ring of stations that
it is cokriged from. A tile keeps its factors: new readings cost two triangular solves, and only
a change in which stations report, or in their noise, makes it factorise again.
"""

import math
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import vectorised
from fieldcast.estimators.shaking.coregionalisation import RANGE_SQUARINGS, Coregionalisation
from fieldcast.estimators.shaking.local_kriging import COUNT, changed, factorise, nearest

_LONGEST_SIDE = 32
"""In cells, before the overlap."""
_REACH = 0.55
"""A tile's half diagonal, over the distance from its centre to the last of its stations."""
_OVERLAP = 0.38
"""A tile's margin, as a share of its side. Tests against dense cokriging hold this and `_REACH`."""


class _TileSystems(NamedTuple):
    """The tiles' kriging systems, as the compiled loops take them. Positions are in ranges."""

    readings: Ints
    noise: Floats
    points: Floats
    cells: Floats
    """(2, cells of all tiles): tile t has those from `starts[t]` to `starts[t + 1]`."""
    starts: Ints
    sills: Floats
    factors: Floats


class Tiles:
    """Tiles over (ny, nx, 2) `cells`, each cokriged from the `size` nearest of (n, 2) `points`."""

    def __init__(self, points: Floats, cells: Floats, size: int) -> None:
        self._points, self._count = points, cells.shape[0] * cells.shape[1]
        boxes = _divide(points, cells, size)
        self.centres = _extent(cells, boxes)[0]
        numbers, blends = zip(*(_blend(box, cells.shape) for box in boxes.tolist()), strict=True)
        starts = np.cumsum([0, *map(len, numbers)])
        self._numbers, blend = np.concatenate(numbers), np.concatenate(blends)
        self._blend = (blend / np.bincount(self._numbers, blend)[self._numbers]).astype(np.float32)
        self._cells = cells.reshape(-1, 2)[self._numbers]
        self._model: Coregionalisation | None = None
        readings = np.empty((len(boxes), COUNT, size), np.int64)
        factors = np.empty((*readings.shape, size), np.float32)
        noise = np.zeros(COUNT * len(points))
        self._systems = _TileSystems(
            readings, noise, points, self._cells, starts, np.empty(0), factors
        )
        self._explained = np.empty((COUNT, len(blend)), np.float32)
        self.explained: Floats = np.empty((COUNT, 0))
        """(5, cells): the variance that the readings account for."""

    def use(self, model: Coregionalisation, readings: Ints, noise: Floats) -> None:
        """Use these (tiles, 5, size) readings, one a station and in one order for all measures."""
        if model is not self._model:
            self._systems = self._systems._replace(
                readings=np.full_like(readings, -2),
                points=self._points @ model.metric,
                cells=np.ascontiguousarray((self._cells @ model.metric).T, np.float32),
                sills=model.sills,
            )
        old = self._systems
        stale = np.flatnonzero(changed(readings, noise, old.readings, old.noise).any(axis=1))
        self._model, self._systems = model, old._replace(readings=readings, noise=noise)
        if len(stale):
            _factorise(self._systems, stale, self._explained)
            self.explained = self._blended(self._explained)

    def apply(self, residuals: Floats) -> Floats:
        """(5, cells) estimates from (n, 5) residuals, for the model and readings in use."""
        sums = np.zeros_like(self._explained)
        _estimate(self._systems, residuals.ravel(), sums)
        return self._blended(sums)

    def _blended(self, values: Floats) -> Floats:
        blended = np.zeros((COUNT, self._count), np.float32)
        _scatter(values, self._blend, self._numbers, blended)
        return blended


def _extent(cells: Floats, boxes: Ints) -> tuple[Floats, Floats]:
    """The centres and half diagonals of boxes, each (top, bottom, left, right)."""
    first, last = cells[boxes[:, 0], boxes[:, 2]], cells[boxes[:, 1] - 1, boxes[:, 3] - 1]
    return (first + last) / 2, np.hypot(*(last - first).T) / 2


def _divide(points: Floats, cells: Floats, size: int) -> Ints:
    boxes, done = np.array([[0, cells.shape[0], 0, cells.shape[1]]]), []
    height, width = (math.dist(cells[0, 0], corner) for corner in (cells[-1, 0], cells[0, -1]))
    steps = np.fmax([height / cells.shape[0], width / cells.shape[1]], 1e-9)
    while len(boxes):
        centres, radii = _extent(cells, boxes)
        last = nearest(centres, points, np.ones(len(points), bool), size)[:, -1]
        reach = np.hypot(*(points[last] - centres).T) if len(points) > size else np.inf
        sides = boxes[:, 1::2] - boxes[:, ::2]
        split = (radii > _REACH * reach) | (sides.max(axis=1) > _LONGEST_SIDE)
        done.append(boxes[~split])
        boxes, sides = boxes[split], sides[split]
        rows, low = np.arange(len(boxes)), 2 * ((sides - 1) * steps).argmax(axis=1)
        first, second = boxes.copy(), boxes.copy()
        first[rows, low + 1] = second[rows, low] = (boxes[rows, low] + boxes[rows, low + 1]) // 2
        boxes = np.vstack([first, second])
    return np.vstack(done)


def _blend(box: list[int], shape: tuple[int, ...]) -> tuple[Ints, Floats]:
    """The numbers of a box's cells and of a margin, with weights that fade out across its edge."""
    rows, down = _fade(box[0], box[1], shape[0])
    columns, across = _fade(box[2], box[3], shape[1])
    return np.add.outer(rows * shape[1], columns).ravel(), np.outer(down, across).ravel()


def _fade(low: int, high: int, count: int) -> tuple[Ints, Floats]:
    margin = max(round(_OVERLAP * (high - low)), 1)
    index = np.arange(max(low - margin, 0), min(high + margin, count))
    inside = np.minimum(index - low + margin + 1, high + margin - index)
    return index, np.minimum(inside / (2 * margin + 1), 1)


@vectorised
def _correlate(
    east: Floats, north: Floats, x: float, y: float, long: Floats, short: Floats
) -> None:
    """The long and short correlations to 1e-4, as powers of a series, since `exp` is not SIMD."""
    f = np.float32
    for c in range(len(east)):
        u, v = east[c] - f(x), north[c] - f(y)
        h = min(np.sqrt(u * u + v * v) * f(1 / 32), f(0.25))
        e = f(1) - h * (f(1) - h * (f(1 / 2) - h * (f(1 / 6) - h * f(1 / 24))))
        for _ in range(5):
            e *= e
        long[c] = e
        e = max(e, f(0.05))  # Subnormal numbers are slow.
        for _ in range(RANGE_SQUARINGS):
            e *= e
        short[c] = e


@vectorised
def _factorise(systems: _TileSystems, stale: Ints, explained: Floats) -> None:
    readings, noise, points, cells, starts, sills, factors = systems
    size = readings.shape[2]
    lower = np.empty((size, size))
    for t in stale:
        first, stop = starts[t], starts[t + 1]
        work = np.empty((3, size, stop - first), np.float32)
        for a in range(COUNT):
            total = explained[a, first:stop]
            for c in range(len(total)):
                total[c] = 0
            for i in range(factorise(readings[t, a], noise, points, sills, lower)):
                s, b = divmod(readings[t, a, i], COUNT)
                long, short, w = work[0, i], work[1, i], work[2, i]
                if not a:
                    east, north = cells[0, first:stop], cells[1, first:stop]
                    _correlate(east, north, points[s, 0], points[s, 1], long, short)
                p, q = np.float32(sills[0, a, b]), np.float32(sills[1, a, b])
                for c in range(len(w)):
                    w[c] = p * long[c] + q * short[c]
                for j in range(i):
                    p = factors[t, a, i, j] = np.float32(lower[i, j])
                    earlier = work[2, j]
                    for c in range(len(w)):
                        w[c] -= p * earlier[c]
                p = factors[t, a, i, i] = np.float32(1 / lower[i, i])
                for c in range(len(w)):
                    w[c] *= p
                    total[c] += w[c] * w[c]


@vectorised
def _estimate(systems: _TileSystems, residuals: Floats, sums: Floats) -> None:
    readings, _, points, cells, starts, sills, factors = systems
    alpha = np.empty((COUNT, readings.shape[2]), np.float32)
    for t in range(len(readings)):
        first, stop, m = starts[t], starts[t + 1], readings.shape[2]
        while m and readings[t, 0, m - 1] < 0:
            m -= 1
        for a in range(COUNT):
            _solve(factors[t, a], readings[t, a, :m], residuals, alpha[a])
        work = np.empty((2, stop - first), np.float32)
        east, north, long, short = cells[0, first:stop], cells[1, first:stop], work[0], work[1]
        for i in range(m):
            s = readings[t, 0, i] // COUNT
            _correlate(east, north, points[s, 0], points[s, 1], long, short)
            for a in range(COUNT):
                b, total = readings[t, a, i] % COUNT, sums[a, first:stop]
                p = np.float32(alpha[a, i] * sills[0, a, b])
                q = np.float32(alpha[a, i] * sills[1, a, b])
                for c in range(len(total)):
                    total[c] += p * long[c] + q * short[c]


@vectorised
def _solve(lower: Floats, readings: Ints, residuals: Floats, alpha: Floats) -> None:
    """Solve L Lᵀ α = residuals. `lower` is L, with the reciprocals of its diagonal."""
    for i in range(len(readings)):
        left = np.float32(residuals[readings[i]])
        for j in range(i):
            left -= lower[i, j] * alpha[j]
        alpha[i] = left * lower[i, i]
    for i in range(len(readings) - 1, -1, -1):
        own = alpha[i] = alpha[i] * lower[i, i]
        for j in range(i):
            alpha[j] -= lower[i, j] * own


@vectorised
def _scatter(values: Floats, blend: Floats, numbers: Ints, blended: Floats) -> None:
    for a in range(COUNT):
        for c in range(len(numbers)):
            blended[a, numbers[c]] += blend[c] * values[a, c]
