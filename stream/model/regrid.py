"""Move a field from one grid to another so that its total over any region is kept.

A target cell takes the mean of the source cells under it, weighted by their exact overlap
(first-order conservative remapping).
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import compiled
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import parse_crs

_LEAST_COVER = 0.5 - 1e-4
"""The share of a target cell that must have values. Exactly half passes, whatever the rounding."""
_ALIGNED = 1e-3
"""Grids whose cells agree to this share of a cell are taken as the same."""
_STRAIGHT_M = 8000.0
"""Over this distance one projection is linear in another, to a metre or two."""


def regrid(values: Floats, source: Grid, target: Grid) -> Floats:
    """`values` on `source` as a new float32 array on `target`; NaN where under half is known."""
    if values.shape != source.shape:
        raise ValueError(f"values of shape {values.shape} do not fit a grid of {source.shape}")
    if shared := _shared_cells(source, target):
        result = np.full(target.shape, np.nan, np.float32)
        result[shared[1]] = values[shared[0]]
        return result
    flat = np.ascontiguousarray(values, np.float32).ravel()
    return _means(flat, *_overlaps(source, target)).reshape(target.shape)


_Window = tuple[slice, slice]


@lru_cache(maxsize=64)
def _shared_cells(source: Grid, target: Grid) -> tuple[_Window, _Window] | None:
    """Where two grids of the same cells meet, as a window on each; None if their cells differ."""
    if not _same_system(source, target):
        return None
    x0 = target.x0
    if parse_crs(source.crs).is_geographic:
        x0 += 360 * round((source.x.mean() - target.x.mean()) / 360)
    rows = _shared_run(
        (target.y0 - source.y0) / source.dy, target.dy / source.dy, source.ny, target.ny
    )
    columns = _shared_run((x0 - source.x0) / source.dx, target.dx / source.dx, source.nx, target.nx)
    return ((rows[0], columns[0]), (rows[1], columns[1])) if rows and columns else None


def _same_system(a: Grid, b: Grid) -> bool:
    return a.crs == b.crs or parse_crs(a.crs).equals(parse_crs(b.crs), ignore_axis_order=True)


def _shared_run(first: float, step: float, n_source: int, n_target: int) -> _Window | None:
    """Along one axis, on which target cell i lies at source index `first + i * step`."""
    start, sign = round(first), 1 if step > 0 else -1
    if abs(first - start) + abs(step - sign) * n_target > _ALIGNED:
        return None
    index = start + sign * np.arange(n_target)
    inside = np.flatnonzero((index >= 0) & (index < n_source))
    if not len(inside):
        return slice(0), slice(0)
    stop = index[inside[-1]] + sign
    on_source = slice(index[inside[0]], stop if stop >= 0 else None, sign)
    return on_source, slice(inside[0], inside[-1] + 1)


@lru_cache(maxsize=8)
def _overlaps(source: Grid, target: Grid) -> tuple[Ints, Ints, Floats]:
    """Compressed rows: for each target cell, the source cells under it and their shares of it."""
    y, x = _corners(source, target)
    (top, bottom), (left, right) = _spans(y, source.ny), _spans(x, source.nx)
    counts = (bottom - top) * (right - left)
    if parse_crs(source.crs).is_geographic:
        # A cell across the meridian opposite the source would seem to cover all of it.
        counts[np.ptp(_around(x), axis=0) * abs(source.dx) > 180] = 0
    starts = np.concatenate([[0], np.cumsum(counts)])
    cells, shares = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    _fill(y, x, top, left, right, source.nx, starts, cells, shares)
    return starts, cells, shares


def _corners(source: Grid, target: Grid) -> tuple[Floats, Floats]:
    """The target's cell corners, each (ny + 1, nx + 1), where source cell [0, 0] spans 0 to 1."""
    size_m = max(target.cell_size_m())
    stride = max(int(_STRAIGHT_M / size_m), 1) if 0 < size_m < math.inf else 1
    rows, columns = (np.linspace(0, n, math.ceil(n / stride) + 1) for n in target.shape)
    y, x = source.locate(*target.position(rows[:, None] - 0.5, columns - 0.5))
    with np.errstate(invalid="ignore"):
        y, x = (_stretch(_stretch(z.T, target.nx).T, target.ny) + 0.5 for z in (y, x))
    return np.ascontiguousarray(y), np.ascontiguousarray(x)


def _stretch(knots: Floats, n: int) -> Floats:
    """Evenly spaced rows, interpolated to n + 1 rows."""
    position = np.linspace(0, len(knots) - 1, n + 1)
    low = np.minimum(position.astype(int), len(knots) - 2)
    rows: Floats = knots[low] + (position - low)[:, None] * np.diff(knots, axis=0)[low]
    return rows


def _around(corners: Floats) -> Floats:
    return np.stack([corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]])


def _spans(corners: Floats, n: int) -> tuple[Ints, Ints]:
    """Each target cell's first and past-the-last source index; empty outside the projection."""
    around = _around(corners)
    low, high = np.floor(around.min(axis=0)), np.ceil(around.max(axis=0))
    known = np.isfinite(low) & np.isfinite(high)
    low, high = (np.where(known, end, 0).clip(0, n) for end in (low, high))
    return low.astype(np.int64), high.astype(np.int64)


@compiled
def _fill(
    y: Any,
    x: Any,
    top: Any,
    left: Any,
    right: Any,
    nx: int,
    starts: Any,
    cells: Any,
    shares: Any,
) -> None:
    """By Green's theorem, an overlap is the sum of signed areas under the quadrangle's sides."""
    for i in range(top.shape[0]):
        for j in range(top.shape[1]):
            u = x[i, j], x[i, j + 1], x[i + 1, j + 1], x[i + 1, j]
            v = y[i, j], y[i, j + 1], y[i + 1, j + 1], y[i + 1, j]
            area = ((u[3] - u[1]) * (v[2] - v[0]) - (u[2] - u[0]) * (v[3] - v[1])) / 2
            first, width = starts[i * top.shape[1] + j], right[i, j] - left[i, j]
            for k in range(starts[i * top.shape[1] + j + 1] - first):
                row, column = top[i, j] + k // width, left[i, j] + k % width
                overlap = 0.0
                for a in range(4):
                    b = (a + 1) % 4
                    overlap += _under(u[a] - column, v[a] - row, u[b] - column, v[b] - row)
                cells[first + k] = row * nx + column
                shares[first + k] = overlap / area if overlap / area > 1e-9 else 0.0


@compiled
def _under(xa: float, ya: float, xb: float, yb: float) -> float:
    """The signed area of the unit square that lies under the segment from a to b."""
    x0, x1 = min(max(xa, 0.0), 1.0), min(max(xb, 0.0), 1.0)
    if x0 == x1:
        return 0.0
    slope = (yb - ya) / (xb - xa)
    y0, y1 = ya + slope * (x0 - xa), ya + slope * (x1 - xa)
    low, high = min(y0, y1), max(y0, y1)
    c0, c1 = min(max(low, 0.0), 1.0), min(max(high, 0.0), 1.0)
    if c0 == c1:
        return (x1 - x0) * c0
    return (x1 - x0) * ((c1 - c0) * (c0 + c1) / 2 + max(high - 1.0, 0.0)) / (high - low)


@compiled
def _means(values: Any, starts: Any, cells: Any, shares: Any) -> Floats:
    means = np.empty(len(starts) - 1, np.float32)
    for i in range(len(means)):
        total = cover = 0.0
        for k in range(starts[i], starts[i + 1]):
            value = values[cells[k]]
            if math.isfinite(value):
                total += float(shares[k]) * value
                cover += shares[k]
        means[i] = total / cover if cover >= _LEAST_COVER else np.nan
    return means
