"""Wendland's correlation, ρ = (1 - r)⁴ (1 + 4r) for r = distance / support, and 0 past r = 1.

It is valid in the plane, and falls to 1/e at 0.4 of its support. Because it ends, a sum over the
gauges near a place is exact: local work needs no taper and leaves no seam.
"""

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import vectorised

_TILE = 64
"""Places that share one search for the centres in reach."""


def correlation(distance: float, support: float) -> float:
    r = min(distance / support, 1)
    return (1 - r) ** 4 * (1 + 4 * r)


def correlations(points: Floats, support: float) -> Floats:
    """(n, n) among (n, 2) points."""
    return covariances(points, np.ones(len(points)), np.array([support]), np.ones(1))


@vectorised
def covariances(points: Floats, scale: Floats, supports: Floats, variances: Floats) -> Floats:
    """(n, n) among (n, 2) points, of `scale` (n,) times a sum of independent fields."""
    x, y = points[:, 0].copy(), points[:, 1].copy()
    result, distance = np.zeros((len(x), len(x))), np.empty(len(x))
    for i in range(len(x)):
        row = result[i]
        for j in range(len(x)):
            distance[j] = np.sqrt((x[j] - x[i]) * (x[j] - x[i]) + (y[j] - y[i]) * (y[j] - y[i]))
        for k in range(len(supports)):
            unit, variance = 1 / supports[k], variances[k] * scale[i]
            for j in range(len(x)):
                t = max(1 - distance[j] * unit, 0.0)
                row[j] += variance * scale[j] * t * t * t * t * (5 - 4 * t)
    return result


@vectorised
def sums(
    x: Floats, y: Floats, centres: Floats, support: float, weights: Floats, shares: Floats
) -> Floats:
    """Σ weight · ρ for each row of weights, and last Σ w·qρ² / (1 - qρ²) for the shares q and w.

    The last is the information that the centres give on a field of unit variance, if each
    explains the share q of it at its own place, and the share w of what it says is its own. All
    float32: `x` and `y` are (rows, columns), `centres` (n, 2), `weights` (k, n), `shares` (2, n)
    and the result (k + 1, rows, columns).
    """
    rows, columns = x.shape
    height = min(rows, 8)
    width = _TILE // height
    result = np.zeros((len(weights) + 1, rows, columns), np.float32)
    # A tile's x, y and ρ; then its sums.
    work, total = np.empty((3, _TILE), np.float32), np.empty((len(result), _TILE), np.float32)
    every = np.arange(len(centres))
    in_band, in_tile = every.copy(), every.copy()
    for top in range(0, rows, height):
        tall = min(height, rows - top)
        band = x[top : top + tall].ravel(), y[top : top + tall].ravel()
        candidates = _in_reach(band[0], band[1], centres, every, support, in_band)
        for left in range(0, columns, width):
            wide = min(width, columns - left)
            for row in range(tall):
                for column in range(wide):
                    work[0, row * wide + column] = x[top + row, left + column]
                    work[1, row * wide + column] = y[top + row, left + column]
            u, v, rho = work[0, : tall * wide], work[1, : tall * wide], work[2, : tall * wide]
            near = _in_reach(u, v, centres, candidates, support, in_tile)
            if len(near):
                _add_up(u, v, rho, centres, near, support, weights, shares, total)
                for k in range(len(result)):
                    for row in range(tall):
                        for column in range(wide):
                            result[k, top + row, left + column] = total[k, row * wide + column]
    return result


@vectorised
def _in_reach(
    x: Floats, y: Floats, centres: Floats, candidates: Ints, support: float, room: Ints
) -> Ints:
    """The candidates within `support` of the box around the places, written into `room`."""
    west, east, south, north, count = x[0], x[0], y[0], y[0], 0
    for p in range(len(x)):
        west, east = min(west, x[p]), max(east, x[p])
        south, north = min(south, y[p]), max(north, y[p])
    for i in candidates:
        across = max(west - centres[i, 0], centres[i, 0] - east, np.float32(0))
        along = max(south - centres[i, 1], centres[i, 1] - north, np.float32(0))
        room[count] = i
        count += 1 if across * across + along * along < support * support else 0
    return room[:count]


@vectorised
def _add_up(
    x: Floats,
    y: Floats,
    rho: Floats,
    centres: Floats,
    near: Ints,
    support: float,
    weights: Floats,
    shares: Floats,
    total: Floats,
) -> None:
    zero, one, four, unit = np.float32(0), np.float32(1), np.float32(4), np.float32(1 / support)
    total.fill(0)
    for i in near:
        a, b, share, own = centres[i, 0], centres[i, 1], shares[0, i], shares[1, i]
        for p in range(len(x)):
            r = np.sqrt((x[p] - a) * (x[p] - a) + (y[p] - b) * (y[p] - b)) * unit
            t = max(one - r, zero)
            rho[p] = t * t * t * t * (one + four * r)
        for p in range(len(x)):
            explained = share * rho[p] * rho[p]
            total[len(weights), p] += own * explained / (one - explained)
        for k in range(len(weights)):
            weight = weights[k, i]
            for p in range(len(x)):
                total[k, p] += weight * rho[p]
