"""Cokriges single places, each from a small dense system of its nearest stations' readings.

A reading is numbered `5 * station + measure`. Lists of readings end with -1 where they are short.
`noise` is by that number: the variance of a reading's own error, which is 0 if it is exact.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.compiled import compiled, vectorised
from fieldcast.estimators.shaking.attenuation import TERMS
from fieldcast.estimators.shaking.coregionalisation import PRIOR, RANGE_RATIO, Coregionalisation
from fieldcast.estimators.shaking.measures import MEASURES

COUNT = len(MEASURES)


def nearest(
    targets: Floats, points: Floats, usable: Bools, count: int, ranks: Ints | None = None
) -> Ints:
    """(targets, count) numbers of the nearest usable points, the nearest first.

    With `ranks`, the targets are the points, and each looks only among those of lower rank.
    """
    among = np.flatnonzero(usable)
    among = among[np.argsort(points[among, 0], kind="stable")]
    x, y = points[among, 0], points[among, 1]
    point_ranks = np.zeros(len(among), np.int64) if ranks is None else ranks[among]
    limits = np.ones(len(targets), np.int64) if ranks is None else ranks
    found = np.full((len(targets), count), len(among))
    starts = np.searchsorted(x, targets[:, 0])
    _sweep(np.ascontiguousarray(targets), starts, limits, x, y, point_ranks, np.empty(count), found)
    return np.append(among, -1).take(found)


@compiled
def _sweep(
    targets: Floats,
    starts: Ints,
    limits: Ints,
    x: Floats,
    y: Floats,
    point_ranks: Ints,
    squares: Floats,
    found: Ints,
) -> None:
    """Search east and west of each target, until the easting alone rules out a nearer point."""
    last = len(squares) - 1
    for t in range(len(targets)):
        for j in range(last + 1):
            squares[j] = np.inf
        for step in range(max(starts[t], len(x) - starts[t])):
            within = False
            for i in (starts[t] + step, starts[t] - step - 1):
                if i < 0 or i >= len(x) or (x[i] - targets[t, 0]) ** 2 > squares[last]:
                    continue
                within, j = True, last
                square = (x[i] - targets[t, 0]) ** 2 + (y[i] - targets[t, 1]) ** 2
                # Ties go to the lower number, so that all targets choose alike.
                if (square, i) < (squares[j], found[t, j]) and point_ranks[i] < limits[t]:
                    while j and (square, i) < (squares[j - 1], found[t, j - 1]):
                        squares[j], found[t, j] = squares[j - 1], found[t, j - 1]
                        j -= 1
                    squares[j], found[t, j] = square, i
            if not within:
                break


def nearest_others(points: Floats, usable: Bools, count: int, rows: Ints | None = None) -> Ints:
    """(rows, count): the nearest usable points to each of `rows`, or of all, itself apart."""
    rows = np.arange(len(points)) if rows is None else rows
    found = nearest(points[rows], points, usable, count + 1)
    last = np.argsort(found == rows[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, last[:, :count], axis=1)


def best_readings(present: Bools, stations: Ints) -> Ints:
    """(places, 5, m): by measure, the most informative reading of each of (places, m) stations.

    That is the measure itself or, where (n, 5) `present` lacks it, the one most like it. A
    station's further readings would add little, and would cost the cube of their number.
    """
    total = PRIOR.total
    likeness = total / np.sqrt(np.outer(total.diagonal(), total.diagonal()))
    best = (present[:, None, :] * likeness).argmax(axis=2)
    numbers = np.vstack([COUNT * np.arange(len(present))[:, None] + best, np.full(COUNT, -1)])
    return np.ascontiguousarray(numbers.take(stations, axis=0).transpose(0, 2, 1))


def changed(readings: Ints, noise: Floats, old_readings: Ints, old_noise: Floats) -> Bools:
    """(places, 5): which of the (places, 5, m) lists differ from the old, or in their noise."""
    differs = readings != old_readings
    if (is_new := noise != old_noise).any():
        differs |= np.append(is_new, False)[readings]
    return np.asarray(differs.any(axis=2))


@vectorised
def _covariance(sills: Floats, a: int, b: int, east: float, north: float) -> float:
    """The covariance of measures `a` and `b` at two places, some ranges east and north apart."""
    long = math.exp(-math.sqrt(east * east + north * north))
    return float(sills[0, a, b] * long + sills[1, a, b] * long**RANGE_RATIO)


@vectorised
def factorise(readings: Ints, noise: Floats, points: Floats, sills: Floats, lower: Floats) -> int:
    """Put the Cholesky factor of the readings' covariance in `lower`; give their number.

    `points` are on the plane of the model's metric.
    """
    for i in range(len(readings)):
        if readings[i] < 0:
            return i
        s, a = divmod(readings[i], COUNT)
        for j in range(i + 1):
            t, b = divmod(readings[j], COUNT)
            east, north = points[s, 0] - points[t, 0], points[s, 1] - points[t, 1]
            c = _covariance(sills, a, b, east, north) + (s == t) * sills[2, a, b]
            for k in range(j):
                c -= lower[i, k] * lower[j, k]
            lower[i, j] = c / lower[j, j] if j < i else math.sqrt(c + noise[readings[i]])
    return len(readings)


class PointWeights:
    """Cokriging weights for each measure at (p, 2) `places`, from stations at (n, 2) `points`.

    `owners` is (p,): the station whose site effect a place has, or -1. `variance` is (p, 5), of
    the error against an instrument at the place.
    """

    def __init__(self, points: Floats, places: Floats, owners: Ints) -> None:
        self._points, self._places, self._owners = points, places, owners
        self._model: Coregionalisation | None = None
        self._readings: Ints = np.empty((0, 0, 0), np.int64)
        self._noise: Floats = np.zeros(COUNT * len(points))
        self._weights: Floats = np.empty((0, 0, 0))
        self.variance: Floats = np.empty((len(places), COUNT))

    def use(self, model: Coregionalisation, readings: Ints, noise: Floats | None = None) -> None:
        """Use these (p, 5, m) readings. Only places whose readings changed are solved again."""
        if model is not self._model:
            self._readings, self._weights = np.full_like(readings, -2), np.empty(readings.shape)
        noise = np.zeros_like(self._noise) if noise is None else noise
        stale = np.argwhere(changed(readings, noise, self._readings, self._noise))
        self._model, self._readings, self._noise = model, readings, noise
        points, places = self._points @ model.metric, self._places @ model.metric
        _solve(
            np.ascontiguousarray(stale), readings, noise, points, places, self._owners,
            model.sills, self._weights, self.variance,
        )  # fmt: skip

    def apply(self, values: Floats) -> Floats:
        """(p, 5) estimates from (n, 5) values."""
        estimates = np.zeros((len(self._places), COUNT))
        _weigh(self._readings, self._weights, values.ravel(), estimates)
        return estimates

    def trend_design(self, at_places: Floats, at_stations: Floats) -> Floats:
        """(p, 5, 20): the places' (p, 4) covariates less those kriged from the stations' (n, 4).

        An error in the trend's coefficients reaches the estimates through this matrix.
        """
        left = np.zeros((len(self._places), COUNT, COUNT, TERMS))
        left[:, range(COUNT), range(COUNT)] = at_places[:, None]
        _subtract_kriged(self._readings, self._weights, at_stations, left)
        return left.reshape(-1, COUNT, COUNT * TERMS)


@vectorised
def _solve(
    stale: Ints,
    readings: Ints,
    noise: Floats,
    points: Floats,
    places: Floats,
    owners: Ints,
    sills: Floats,
    weights: Floats,
    variance: Floats,
) -> None:
    lower = np.empty((readings.shape[2], readings.shape[2]))
    for row in range(len(stale)):
        p, a = stale[row, 0], stale[row, 1]
        m, w = factorise(readings[p, a], noise, points, sills, lower), weights[p, a]
        left = sills[0, a, a] + sills[1, a, a] + sills[2, a, a]
        for i in range(m):
            s, b = divmod(readings[p, a, i], COUNT)
            east, north = points[s, 0] - places[p, 0], points[s, 1] - places[p, 1]
            c = _covariance(sills, a, b, east, north) + (s == owners[p]) * sills[2, a, b]
            for j in range(i):
                c -= lower[i, j] * w[j]
            w[i] = c / lower[i, i]
            left -= w[i] * w[i]
        for i in range(m - 1, -1, -1):
            w[i] /= lower[i, i]
            for j in range(i):
                w[j] -= lower[i, j] * w[i]
        variance[p, a] = max(left, 0.0)


@vectorised
def _weigh(readings: Ints, weights: Floats, values: Floats, estimates: Floats) -> None:
    for p in range(len(readings)):
        for a in range(COUNT):
            total = 0.0
            for i in range(readings.shape[2]):
                if readings[p, a, i] >= 0:
                    total += weights[p, a, i] * values[readings[p, a, i]]
            estimates[p, a] = total


@vectorised
def _subtract_kriged(readings: Ints, weights: Floats, covariates: Floats, left: Floats) -> None:
    for p in range(len(readings)):
        for a in range(COUNT):
            for i in range(readings.shape[2]):
                if readings[p, a, i] >= 0:
                    s, b = divmod(readings[p, a, i], COUNT)
                    for t in range(TERMS):
                        left[p, a, b, t] -= weights[p, a, i] * covariates[s, t]
