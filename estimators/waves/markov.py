"""Kiyono and Suzuki's conditional simulation, on records that come block by block.

The covariance is `C(d) · φ^|lag|`. A Kalman filter follows the stations, and kriging carries it to
the targets. A sample's error has two independent parts: the filter's own error on an unconditional
field, which is 0 while every station reads exactly, and the kriging error, passed through the
field's first-order equation so that it has the right correlation in time too.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_solve

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.covariance import Covariance
from fieldcast.estimators.kriging import LEAST_NOISE, factor


@dataclass
class MarkovState:
    """What a simulation of N realisations carries from one block to the next.

    `mean` (n,) and `covariance` (n, n) are the Kalman filter's, and `errors` (N, n) are its errors.
    `residuals` (N, targets) is the kriging error before it is correlated in space.
    """

    mean: Floats
    covariance: Floats
    errors: Floats
    residuals: Floats

    def copy(self) -> Self:
        return type(self)(**{name: np.array(value) for name, value in vars(self).items()})


class MarkovBlock(NamedTuple):
    """(targets, B) mean and variance, (N, targets, B) errors, and the (n, B) driving input."""

    mean: Floats
    variance: Floats
    errors: Floats
    drive: Floats


class MarkovKriging:
    """The Kalman filter and kriging weights for fixed stations and targets.

    `phi` is the correlation of consecutive samples, and `noise` the stations' (n,) error variances.
    """

    def __init__(
        self, covariance: Covariance, phi: float, points: Floats, targets: Floats, noise: Floats
    ) -> None:
        self._phi, self._sill = phi, covariance.sill(points.shape[1])
        self._q = covariance.between(points, points)
        self._noise = np.maximum(noise, LEAST_NOISE * self._sill)
        self._root = factor(self._q)
        c = covariance.between(points, targets)
        self._weights = np.ascontiguousarray(cho_solve((self._root, True), c).T)
        # Not Cholesky, as in the paper: a target at a station makes this matrix singular.
        values, vectors = np.linalg.eigh(covariance.between(targets, targets) - self._weights @ c)
        values[values < 10 * LEAST_NOISE * self._sill] = 0
        self._residual_root = vectors * np.sqrt(values) @ vectors.T

    def start(self, realisations: int, rng: np.random.Generator) -> MarkovState:
        """The state before any reading."""
        targets, n = self._weights.shape
        errors = rng.standard_normal((realisations, n)) @ self._root.T
        residuals = rng.standard_normal((realisations, targets))
        return MarkovState(np.zeros(n), self._q.copy(), errors, residuals)

    def advance(self, state: MarkovState, records: Floats, rng: np.random.Generator) -> MarkovBlock:
        """Apply (n, B) further samples, NaN where missing. `state` is updated in place."""
        (n, length), (count, targets) = records.shape, state.residuals.shape
        fresh = np.sqrt(1 - self._phi**2)
        shocks = fresh * rng.standard_normal((length, count, n)) @ self._root.T
        reading_errors = rng.standard_normal((length, count, n)) * np.sqrt(self._noise)
        residuals = fresh * rng.standard_normal((length, count, targets))
        means, drive = np.empty((length, n)), np.empty((length, n))
        covariances = np.empty((length, n, n))
        _filter(
            np.ascontiguousarray(records.T, float),
            (self._phi, self._q, self._noise),
            (state.mean, state.covariance, state.errors, state.residuals),
            (shocks, reading_errors, residuals),
            (means, covariances, drive),
        )
        unknown = np.einsum("bti,ti->tb", self._weights @ covariances, self._weights)
        variance = unknown + (self._residual_root**2).sum(axis=1)[:, None]
        errors = shocks @ self._weights.T + residuals @ self._residual_root.T
        mean = self._weights @ means.T
        return MarkovBlock(mean, np.maximum(variance, 0), errors.transpose(1, 2, 0), drive.T)


@compiled
def _filter(
    records: Floats,
    model: tuple[float, Floats, Floats],
    state: tuple[Floats, Floats, Floats, Floats],
    draws: tuple[Floats, Floats, Floats],
    out: tuple[Floats, Floats, Floats],
) -> None:
    """The first and last draws are overwritten with the error processes that they drive."""
    (phi, q, noise), (m, p, errors, u) = model, state
    (shocks, reading_errors, residuals), (means, covariances, drive) = draws, out
    n, k = len(m), np.empty(len(m))
    for t in range(len(records)):
        _step(errors, phi, shocks[t])
        _step(u, phi, residuals[t])
        for i in range(n):
            m[i] = drive[t, i] = phi * m[i]
            for j in range(n):
                p[i, j] = q[i, j] + phi * phi * (p[i, j] - q[i, j])
        for i in range(n):
            if not np.isnan(records[t, i]):
                _correct(i, records[t, i], noise[i], reading_errors[t], m, p, errors, k)
        for i in range(n):
            means[t, i], drive[t, i] = m[i], m[i] - drive[t, i]
            for j in range(n):
                covariances[t, i, j] = p[i, j]
            for r in range(len(errors)):
                shocks[t, r, i] = errors[r, i]


@compiled
def _step(x: Floats, phi: float, shock: Floats) -> None:
    """One step of `x ← φx + shock`, which is also written over `shock`."""
    for r in range(x.shape[0]):
        for i in range(x.shape[1]):
            x[r, i] = shock[r, i] = phi * x[r, i] + shock[r, i]


@compiled
def _correct(
    i: int, y: float, noise: float, v: Floats, m: Floats, p: Floats, errors: Floats, k: Floats
) -> None:
    """The Kalman update for a reading `y` at station `i`. `k` is scratch space for the gain."""
    n, s, e = len(m), max(p[i, i], 0.0) + noise, y - m[i]
    for a in range(n):
        k[a] = p[i, a] / s
    for a in range(n):
        m[a] += k[a] * e
        for b in range(n):
            p[a, b] -= s * k[a] * k[b]
    for r in range(len(errors)):
        e = errors[r, i] + v[r, i]
        for a in range(n):
            errors[r, a] -= k[a] * e
