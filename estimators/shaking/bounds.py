"""Conditions on lower bounds, by turning each into a reading with an error of its own.

Given the exact readings, the levels at the censored stations are jointly Gaussian, and their bounds
truncate that Gaussian. Expectation propagation finds the noisy readings that give each level the
mean and the variance that truncation does. Kriging then takes those as it takes any other reading.
A bound far below what the neighbours predict gets a huge error, and is left out.

Like the rest of the map, one measure is conditioned on one reading from each station.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import erfcx

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.covariance import distances
from fieldcast.estimators.kriging import Estimate
from fieldcast.estimators.shaking.attenuation import TERMS, Trend
from fieldcast.estimators.shaking.coregionalisation import (
    RANGE_RATIO,
    Coregionalisation,
    compact_blocks,
)
from fieldcast.estimators.shaking.local_kriging import COUNT, best_readings, nearest_others
from fieldcast.estimators.shaking.measures import has_any

_NEIGHBOURS = 16
"""The exact stations around each censored one that its level is predicted from."""
_IDLE_Z = 3.0
"""A bound this many standard deviations below its prediction would move it by under 0.005."""
_LEAST_GAIN = 0.01
"""A bound is left out if it adds less than this share to the precision of its level."""
_MOST_SWEEPS, _SETTLED = 12, 0.003
"""Sweeps end once no mean has moved by this many standard deviations."""


class NoisyReadings(NamedTuple):
    """Levels, and the variances of their errors. A variance is infinite where nothing is said."""

    values: Floats
    noise: Floats


def truncate(mean: Floats, covariance: Floats, bounds: Floats) -> tuple[Estimate, NoisyReadings]:
    """The (n,) moments of a Gaussian that lies above `bounds`, and readings that would give them.

    Each bound in turn has its reading taken out, and put back so that the moments are matched.
    """
    mean, covariance = mean.copy(), covariance.copy()
    precision, weighted = np.zeros(len(mean)), np.zeros(len(mean))
    for _ in range(_MOST_SWEEPS):
        before = mean.copy()
        for i, bound in enumerate(bounds.tolist()):
            column, now = covariance[i].copy(), covariance[i, i]
            v = 1 / (1 / now - precision[i])
            m = v * (mean[i] / now - weighted[i])
            z = (bound - m) / math.sqrt(v)
            hazard = math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))
            new_mean, new_variance = m + math.sqrt(v) * hazard, v * (1 - hazard * (hazard - z))
            precision[i], weighted[i] = 1 / new_variance - 1 / v, new_mean / new_variance - m / v
            mean += column * ((new_mean - mean[i]) / now)
            covariance += np.outer(column, column * ((new_variance - now) / now**2))
        if (np.abs(mean - before) < _SETTLED * np.sqrt(covariance.diagonal())).all():
            break
    moments = Estimate(mean, covariance.diagonal().copy())
    return moments, _readings(precision, weighted, moments.variance)


class BoundSolver:
    """Conditions on bounds, given the (n, 5) exact `levels` of stations at (n, 2) `points`.

    `covariates` is (n, 4). `scale` is (5,), and multiplies the variances of `model`.
    """

    def __init__(
        self,
        points: Floats,
        covariates: Floats,
        levels: Floats,
        model: Coregionalisation,
        scale: Floats,
    ) -> None:
        self._points, self._covariates, self._levels = points, covariates, levels
        self._model, self._scale = model, scale
        self._present: Bools = ~np.isnan(levels)

    def solve(
        self, bounds: Floats, trend: Trend, left_out: Estimate
    ) -> tuple[NoisyReadings, Trend]:
        """(n, 5) readings that stand for the (n, 5) bounds, and the trend given them too.

        `left_out` is each level as the exact readings of the other stations predict it.
        """
        found = NoisyReadings(np.full(bounds.shape, np.nan), np.full(bounds.shape, np.inf))
        telling, has_exact = bounds > left_out.mean - _IDLE_Z * left_out.std, has_any(self._levels)
        censored = np.flatnonzero(telling.any(axis=1))
        around = np.full((len(bounds), COUNT, _NEIGHBOURS), -1)
        neighbours = nearest_others(self._points, has_exact, _NEIGHBOURS, censored)
        around[censored] = best_readings(self._present, neighbours)
        for a in range(COUNT):
            for rows in compact_blocks(self._points, telling[:, a].astype(int)):
                # A station's exact readings say much of its others, if set beside its neighbours'.
                stations, measures = np.nonzero(self._present[rows])
                own = np.append(COUNT * rows[stations] + measures, around[rows[stations], measures])
                given = np.union1d(around[rows, a], own)
                moments, readings, trend = self._block(rows, a, given[given >= 0], bounds, trend)
                # This reading will displace a station's exact ones, so it must stand for them too.
                m, v = left_out.mean[rows, a], left_out.variance[rows, a]
                weighted = moments.mean / moments.variance - m / v
                whole = _readings(1 / moments.variance - 1 / v, weighted, moments.variance)
                displaces = has_exact[rows] & np.isfinite(readings.noise)
                found.values[rows, a], found.noise[rows, a] = np.where(displaces, whole, readings)
        return found, trend

    def _block(
        self, rows: Ints, a: int, given: Ints, bounds: Floats, trend: Trend
    ) -> tuple[Estimate, NoisyReadings, Trend]:
        """Truncate measure `a` at a compact group of stations, with the exact readings `given`."""
        stations, measures = np.divmod(np.concatenate([given, COUNT * rows + a]), COUNT)
        h = np.zeros((len(stations), COUNT, TERMS))
        h[np.arange(len(stations)), measures] = self._covariates[stations]
        design, k = h.reshape(len(stations), -1), len(given)
        lower = np.linalg.cholesky(self._covariance(stations, measures))
        known = np.column_stack([self._levels.ravel()[given], design[:k]])
        kriged = lower[k:, :k] @ solve_triangular(lower[:k, :k], known, lower=True)
        # The levels are offset + u β + a residual of covariance `left`.
        offset, u = kriged[:, 0], design[k:] - kriged[:, 1:]
        left = self._scale[a] * lower[k:, k:] @ lower[k:, k:].T
        mean, covariance = offset + u @ trend.mean.ravel(), left + u @ trend.covariance @ u.T
        moments, readings = truncate(mean, covariance, bounds[rows, a])
        kept = np.isfinite(readings.noise)
        root = np.linalg.cholesky(left[np.ix_(kept, kept)] + np.diag(readings.noise[kept]))
        white = solve_triangular(
            root, np.column_stack([readings.values - offset, u])[kept], lower=True
        )
        return moments, readings, trend.given(white[:, 1:], white[:, 0])

    def _covariance(self, stations: Ints, measures: Ints) -> Floats:
        x = self._points[stations] @ self._model.metric
        rho = np.exp(-distances(x, x))
        long, short, site = self._model.sills[:, measures[:, None], measures]
        same = np.equal.outer(stations, stations)
        return np.asarray(long * rho + short * rho**RANGE_RATIO + site * same)


def _readings(precision: Floats, weighted: Floats, variance: Floats) -> NoisyReadings:
    """From precisions and precision-weighted values, for levels of this posterior `variance`."""
    telling = precision * variance > _LEAST_GAIN
    noise = 1 / np.where(telling, precision, np.nan)
    return NoisyReadings(weighted * noise, np.where(telling, noise, np.inf))
