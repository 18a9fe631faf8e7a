"""How the five levels vary together about their trend: a linear model of coregionalisation.

    C(i, k; j, l) = long[k, l] exp(-d / range) + short[k, l] exp(-8 d / range) + site[k, l] [i = j]

for stations i and j, `d` km apart, and measures k and l. Each matrix is positive definite, so
the model is valid. The site effect belongs to a station: two at one position do not share it.
Distance is measured on a stretched plane, since shaking follows the grain of the geology.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.covariance import distances
from fieldcast.estimators.shaking.measures import MEASURES, level_covariance

RANGE_SQUARINGS = 3
RANGE_RATIO = 2**RANGE_SQUARINGS
"""The long range over the short. As a power of 2, it gives the short correlation by squaring."""
_PRIOR_WEIGHT = 4.0
"""The prior counts as this many independent readings of each matrix."""
_RANGE_KM = 80.0
"""The prior's long range."""
_METRIC_SPREAD, _METRIC_BOUNDS = np.array([0.7, 0.25, 0.25]), [(-3, 3), (-0.8, 0.8), (-0.7, 0.7)]
"""Prior standard deviations and limits of ln(range) and of the two components of the stretch."""
_BLOCK_READINGS, MOST_READINGS = 130, 3000
"""The most readings in one block of the likelihood, and in all. They bound the cost of a fit."""
_LOWER = np.tril_indices(len(MEASURES))


@dataclass(frozen=True, eq=False)
class Coregionalisation:
    """The covariance of the five levels about their trend.

    `sills` is (3, 5, 5): the long, short and site matrices. `metric` is (2, 2), and takes positions
    in km to a plane on which the long range is 1.
    """

    metric: Floats
    sills: Floats

    @property
    def total(self) -> Floats:
        return np.asarray(self.sills.sum(axis=0))


PRIOR = Coregionalisation(
    np.eye(2) / _RANGE_KM,
    np.array(
        [
            level_covariance(0.36, 0.14, 0.06),
            level_covariance(0.26, 0.10, 0.06),
            level_covariance(0.28, 0.12, 0.12),
        ]
    ),
)
"""Its standard deviations of ln PGA are about 0.4 (long), 0.3 (short) and 0.3 (site)."""
PASSING = Coregionalisation(PRIOR.metric, PRIOR.sills * np.array([4, 3, 0.6])[:, None, None])
"""While waves cross the network, stations differ more by where the front is than by their sites."""


def fit_coregionalisation(
    points: Floats, residuals: Floats, most: int = MOST_READINGS, noise: Floats | float = 0.0
) -> Coregionalisation:
    """The posterior mode given (n, 5) residuals at (n, 2) points, near `PRIOR` while they are few.

    The likelihood takes compact blocks of stations as independent, and about `most` readings of
    them, so its cost is bounded. `noise` is the variance of each residual's own error.
    """
    from scipy.optimize import minimize

    counts, noise = np.sum(~np.isnan(residuals), axis=1), np.broadcast_to(noise, residuals.shape)
    sample = compact_blocks(points, counts)[:: max(math.ceil(counts.sum() / most), 1)]
    blocks = [_StationBlock(points[rows], residuals[rows], noise[rows]) for rows in sample]
    start = np.zeros(3 + 3 * len(_LOWER[0]))
    options = {"maxfun": 40, "maxiter": 30, "ftol": 1e-4}
    bounds = _METRIC_BOUNDS + [(-3, 3)] * (len(start) - 3)
    found = minimize(_cost, start, (blocks,), "L-BFGS-B", jac=True, bounds=bounds, options=options)
    metric, roots, _ = _unpack(found.x)
    return Coregionalisation(metric, roots @ roots.mT)


class _StationBlock:
    """The readings of a compact group of stations: one term of the likelihood."""

    def __init__(self, points: Floats, residuals: Floats, noise: Floats | float = 0.0) -> None:
        self.stations, self.measures = np.nonzero(~np.isnan(residuals))
        self.values = residuals[self.stations, self.measures]
        self.noise = np.diag(np.broadcast_to(noise, residuals.shape)[self.stations, self.measures])
        self.points = points[self.stations] - points.mean(axis=0)
        self.same = np.equal.outer(self.stations, self.stations).astype(float)
        self.which = np.eye(len(MEASURES))[self.measures]

    def cost(self, metric: Floats, sills: Floats) -> tuple[float, Floats, Floats]:
        """The negative log likelihood, and its gradients by the metric and by the sills."""
        x = self.points @ metric
        h = distances(x, x)
        long = short = np.exp(-h)
        for _ in range(RANGE_SQUARINGS):
            short = np.square(short)
        shapes = [long, short, self.same]
        parts = [self.which @ b @ self.which.T * rho for b, rho in zip(sills, shapes, strict=True)]
        lower, _ = dpotrf(parts[0] + parts[1] + parts[2] + self.noise, lower=True)
        inverse, _ = dpotri(lower, lower=True)
        inverse += np.tril(inverse, -1).T
        alpha = inverse @ self.values
        g = (inverse - np.outer(alpha, alpha)) / 2
        cost = np.log(lower.diagonal()).sum() + alpha @ self.values / 2
        pull = g * (parts[0] + RANGE_RATIO * parts[1]) / np.where(h > 0, h, np.inf)
        by_metric = 2 * self.points.T @ (pull @ x - pull.sum(axis=1)[:, None] * x)
        return cost, by_metric, np.array([self.which.T @ (g * rho) @ self.which for rho in shapes])


def compact_blocks(points: Floats, counts: Ints) -> list[Ints]:
    """Stations with (n,) counts of readings, halved along their longer side until each is small."""
    pending: list[Ints] = [np.flatnonzero(counts)]
    blocks: list[Ints] = []
    while pending:
        rows = pending.pop()
        if counts[rows].sum() > _BLOCK_READINGS:
            side = np.ptp(points[rows], axis=0).argmax()
            pending += np.array_split(rows[np.argsort(points[rows, side], kind="stable")], 2)
        elif len(rows):
            blocks.append(rows)
    return blocks


def _unpack(x: Floats) -> tuple[Floats, Floats, Floats]:
    """The metric, the sills' roots, and those roots over the prior's. Zeros give the prior."""
    m = np.zeros(PRIOR.sills.shape)
    m[:, *_LOWER] = x[3:].reshape(3, -1)
    k = np.arange(len(MEASURES))
    m[:, k, k] = np.exp(m[:, k, k])
    stretch = np.array([[math.exp(x[1]), x[2]], [x[2], math.exp(-x[1])]])
    return stretch / (_RANGE_KM * math.exp(x[0])), np.linalg.cholesky(PRIOR.sills) @ m, m


def _cost(x: Floats, blocks: list[_StationBlock]) -> tuple[float, Floats]:
    """The negative log posterior and its gradient, scaled to ten readings for the optimiser."""
    metric, roots, m = _unpack(x)
    sills = roots @ roots.mT
    cost, by_metric, by_sills = 0.0, np.zeros((2, 2)), np.zeros_like(sills)
    for block in blocks:
        one = block.cost(metric, sills)
        cost, by_metric, by_sills = cost + one[0], by_metric + one[1], by_sills + one[2]
    (a, b), (c, d) = by_metric * metric
    shear = (by_metric[0, 1] + by_metric[1, 0]) / (_RANGE_KM * math.exp(x[0]))
    by_shape = np.array([-(a + b + c + d), a - d, shear]) + x[:3] / _METRIC_SPREAD**2
    cost += np.sum((x[:3] / _METRIC_SPREAD) ** 2) / 2

    # An inverse-Wishart penalty whose mode is the prior.
    k = np.arange(len(MEASURES))
    inverse = np.linalg.inv(m)
    cost += _PRIOR_WEIGHT * (np.sum(inverse**2) / 2 + np.log(m[:, k, k]).sum())
    by_m = 2 * np.linalg.cholesky(PRIOR.sills).mT @ by_sills @ roots
    by_m += _PRIOR_WEIGHT * (inverse.mT - inverse.mT @ inverse @ inverse.mT)
    by_m[:, k, k] *= m[:, k, k]
    scale = 1 / max(sum(len(block.values) for block in blocks), 10) * 10
    return scale * cost, scale * np.concatenate([by_shape, by_m[:, *_LOWER].ravel()])
