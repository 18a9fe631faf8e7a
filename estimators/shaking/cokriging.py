"""Exact simple cokriging of Gaussian and lognormal variables: the dense reference for the map.

Equation numbers are those of Noda, Itoh and Hoshiya, "Conditional Estimation of Stochastic Field
Formed by Mixtures of Gaussian and Lognormal Variables". W is a lognormal variable.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.covariance import Covariance
from fieldcast.estimators.kriging import LEAST_NOISE, Estimate

_TARGETS_AT_ONCE = 2048
"""Bounds the memory that a large grid needs."""


def lognormal_moments(logarithm: Estimate) -> Estimate:
    """W's mean and variance, from those of ln W (1, 2, 58)."""
    mean = np.exp(logarithm.mean + logarithm.variance / 2)
    return Estimate(mean, mean * mean * np.expm1(logarithm.variance))


@dataclass(frozen=True)
class _OfLogarithm(Covariance):
    """ln(1 + C / mean²): the covariance of ln W, where W has covariance C (3, 4)."""

    covariance: Covariance
    mean: float

    def between(self, a: Floats, b: Floats) -> Floats:
        return np.asarray(np.log1p(self.covariance.between(a, b) / self.mean**2))


@dataclass(frozen=True)
class GaussianVariable:
    """A Gaussian field with a known, constant mean."""

    mean: float
    covariance: Covariance


@dataclass(frozen=True)
class LognormalVariable:
    """A lognormal field. `mean` and `covariance` are those of its logarithm."""

    mean: float
    covariance: Covariance

    @classmethod
    def from_moments(cls, mean: float, covariance: Covariance) -> "LognormalVariable":
        """From the mean and covariance of the variable itself."""
        logarithm = _OfLogarithm(covariance, checks.positive("mean", mean))
        return cls(math.log(mean) - logarithm.sill() / 2, logarithm)


class MixedCokriging:
    """Cokriging of named Gaussian and lognormal `variables`, updated one reading at a time.

    `cross` gives pairs of names a (correlation, shape). On the Gaussian scale their covariance is
    `correlation · σ₁ σ₂ · shape(d) / shape(0)`, and pairs left out are independent.
    Each reading adds one row to a Cholesky factor, which is never formed again.
    """

    def __init__(
        self,
        variables: Mapping[str, GaussianVariable | LognormalVariable],
        cross: Mapping[tuple[str, str], tuple[float, Covariance]] | None = None,
    ) -> None:
        self._variables = dict(variables)
        self._covariances = {(name, name): (1.0, v.covariance) for name, v in variables.items()}
        for (a, b), (correlation, shape) in (cross or {}).items():
            if a == b or not -1 <= correlation <= 1:
                raise ValueError(
                    f"cross[{a!r}, {b!r}] needs two names and a correlation of -1 to 1"
                )
            sills = self._variable(a).covariance.sill() * self._variable(b).covariance.sill()
            scaled = correlation * math.sqrt(sills) / shape.sill(), shape
            self._covariances[a, b] = self._covariances[b, a] = scaled
        self._names: list[str] = []
        self._points: list[Floats] = []
        self._lower, self._white = np.empty((0, 0)), np.empty(0)

    def update(self, name: str, position: ArrayLike, value: float, noise: float = 0.0) -> None:
        """Add a reading. `noise` is the variance of its error, on the Gaussian scale."""
        variable, point = self._variable(name), checks.finite("position", position).reshape(1, -1)
        if self._points and point.shape[1] != len(self._points[0]):
            raise ValueError(f"position must have {len(self._points[0])} coordinates")
        if isinstance(variable, LognormalVariable):
            value = math.log(checks.positive("a lognormal value", value))
        residual = checks.finite("value", value) - variable.mean
        sill, row = variable.covariance.sill(point.shape[1]), self._whitened(name, point)[:, 0]
        noise = max(checks.positive("noise", noise, or_zero=True), LEAST_NOISE * sill)
        if (left := sill + noise - row @ row) <= 0:
            raise ValueError("the covariances are not jointly positive definite at these positions")
        self._lower = np.pad(self._lower, (0, 1))
        self._lower[-1] = [*row, math.sqrt(left)]
        self._white = np.append(self._white, (residual - row @ self._white) / math.sqrt(left))
        self._names.append(name)
        self._points.append(point[0])

    def gaussian(self, name: str, targets: ArrayLike) -> Estimate:
        """On the Gaussian scale (23, 24, 60). A lognormal variable's median is exp of this mean."""
        variable = self._variable(name)
        dimensions = len(self._points[0]) if self._points else np.atleast_2d(targets).shape[-1]
        places, shape = checks.target_positions(targets, dimensions)
        mean, explained = np.empty(len(places)), np.empty(len(places))
        for start in range(0, len(places), _TARGETS_AT_ONCE):
            block = slice(start, start + _TARGETS_AT_ONCE)
            a = self._whitened(name, places[block])
            mean[block], explained[block] = variable.mean + self._white @ a, np.sum(a * a, axis=0)
        variance = np.maximum(variable.covariance.sill(dimensions) - explained, 0)
        return Estimate(mean.reshape(shape), variance.reshape(shape))

    def estimate(self, name: str, targets: ArrayLike) -> Estimate:
        """The unbiased estimate (23, 58), and the variance given these readings."""
        found = self.gaussian(name, targets)
        lognormal = isinstance(self._variable(name), LognormalVariable)
        return lognormal_moments(found) if lognormal else found

    def error_variance(self, name: str, targets: ArrayLike) -> Floats:
        """The estimate's error variance over all possible readings at these places (24, 59)."""
        variable, variance = self._variable(name), self.gaussian(name, targets).variance
        if isinstance(variable, GaussianVariable):
            return variance
        return -math.exp(2 * variable.mean + 2 * variable.covariance.sill()) * np.expm1(-variance)

    def _variable(self, name: str) -> GaussianVariable | LognormalVariable:
        if name not in self._variables:
            raise ValueError(f"{name!r} is not one of the variables: {', '.join(self._variables)}")
        return self._variables[name]

    def _whitened(self, name: str, places: Floats) -> Floats:
        """(readings, places): L⁻¹ times the readings' covariances with `name` at the places."""
        c, points = np.zeros((len(self._names), len(places))), np.array(self._points)
        for other in set(self._names):
            if (name, other) in self._covariances:
                rows, (weight, shape) = np.equal(self._names, other), self._covariances[name, other]
                c[rows] = weight * shape.between(points[rows], places)
        return solve_triangular(self._lower, c, lower=True, check_finite=False) if len(c) else c
