"""Simple, ordinary and drift kriging: the best linear estimate of a field at one time.

All three take:

    covariance  the field's model
    points      (n, dimensions) station positions, or (n,) along a line; they may coincide
    values      (n,) readings, NaN where missing
    targets     (..., dimensions) positions; the estimate's arrays have the shape (...)
    noise       the variance of a reading's error: one for all, or (n,)

The variance returned is that of the field's error, without `noise`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.covariance import Covariance

LEAST_NOISE = 1e-10
"""The least error variance of a reading, as a share of the sill. It is well above rounding error,
so exact readings that disagree at one place are averaged, and do not make the system singular."""

_BLOCK = 2**18
"""Covariances held at once, so that a large grid needs little memory."""


class Estimate(NamedTuple):
    """The field's conditional mean at the targets, and the variance of its error."""

    mean: Floats
    variance: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(self.variance)


def simple_kriging(
    covariance: Covariance,
    points: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    *,
    mean: float = 0.0,
    noise: ArrayLike = 0.0,
) -> Estimate:
    """Krige a field whose `mean` is known. Far from the stations the estimate returns to it."""
    x, y, r = _checked(points, values, noise)
    places, shape = checks.target_positions(targets, x.shape[1])
    level = checks.finite("mean", mean).item()
    no_trend = np.empty((len(x), 0)), np.empty((len(places), 0))
    m, v = _krige(covariance, x, y - level, r, places, *no_trend)
    return Estimate((m + level).reshape(shape), v.reshape(shape))


def ordinary_kriging(
    covariance: Covariance,
    points: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    *,
    noise: ArrayLike = 0.0,
) -> Estimate:
    """Krige a field whose mean is constant and unknown."""
    x, y, r = _checked(points, values, noise)
    places, shape = checks.target_positions(targets, x.shape[1])
    m, v = _krige(covariance, x, y, r, places, np.ones((len(x), 1)), np.ones((len(places), 1)))
    return Estimate(m.reshape(shape), v.reshape(shape))


def drift_kriging(
    covariance: Covariance,
    points: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    *,
    drift: ArrayLike,
    target_drift: ArrayLike,
    noise: ArrayLike = 0.0,
) -> Estimate:
    """Krige a field whose mean is an unknown constant plus unknown multiples of some covariates.

    `drift` is (n,) or (n, terms) at the stations, and `target_drift` is (...) or (..., terms): a
    radar's rain, say, or the positions themselves for a linear trend.
    """
    x, y, r = _checked(points, values, noise)
    places, shape = checks.target_positions(targets, x.shape[1])
    f = checks.covariates("drift", drift, y.shape)
    g = checks.covariates("target_drift", target_drift, shape)
    if f.shape[1] != g.shape[1]:
        raise ValueError(f"drift has {f.shape[1] - 1} terms, and target_drift {g.shape[1] - 1}")
    m, v = _krige(covariance, x, y, r, places, f, g)
    return Estimate(m.reshape(shape), v.reshape(shape))


def factor(covariances: Floats, noise: Floats | float = 0.0) -> Floats:
    """The lower Cholesky factor of the readings' (n, n) covariance, with their noise added."""
    matrix = covariances.copy()
    matrix[np.diag_indices_from(matrix)] += np.maximum(noise, LEAST_NOISE * matrix.diagonal())
    try:
        lower: Floats = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    except LinAlgError:
        raise ValueError("the covariance is not positive definite at these positions") from None
    return lower


def check_trend(f: Floats) -> None:
    """Refuse (readings, terms) covariates whose coefficients the readings cannot determine."""
    if len(f) < f.shape[1]:
        raise ValueError(f"the unknown mean needs {f.shape[1]} or more readings, not {len(f)}")
    lengths = np.linalg.norm(f, axis=0)
    if f.size and np.linalg.matrix_rank(f / np.where(lengths, lengths, 1), 1e-10) < f.shape[1]:
        raise ValueError("a drift term is constant at the stations, or a mix of the other terms")


def _checked(
    points: ArrayLike, values: ArrayLike, noise: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    x, y = checks.positions("points", points), checks.readings("values", values)
    if y.shape != (len(x),):
        raise ValueError(f"values must have shape ({len(x)},), one a point, not {y.shape}")
    return x, y, checks.noise_variances(noise, len(x))


def _krige(
    covariance: Covariance, x: Floats, y: Floats, r: Floats, targets: Floats, f: Floats, g: Floats
) -> tuple[Floats, Floats]:
    """Generalised least squares for the trend `f β`, and simple kriging of what it leaves."""
    seen = ~np.isnan(y)
    x, y, r, f = x[seen], y[seen], r[seen], f[seen]
    check_trend(f)
    sill = covariance.sill(x.shape[1])
    mean, variance = np.zeros(len(targets)), np.full(len(targets), sill)
    if not len(x):
        return mean, variance
    lower = factor(covariance.between(x, x), r)
    white = solve_triangular(lower, np.column_stack([y, f]), lower=True)
    z, (basis, triangle) = white[:, 0], np.linalg.qr(white[:, 1:])
    g = np.linalg.solve(triangle.T, g.T)
    step = max(_BLOCK // len(x), 256)
    for start in range(0, len(targets), step):
        block = slice(start, start + step)
        c = covariance.between(targets[block], x).T
        a = solve_triangular(lower, c, lower=True, check_finite=False)
        u = g[:, block] - basis.T @ a  # The part of the trend that simple kriging misses.
        mean[block] = z @ a + z @ basis @ u
        variance[block] += np.einsum("ij,ij->j", u, u) - np.einsum("ij,ij->j", a, a)
    return mean, np.maximum(variance, 0)
