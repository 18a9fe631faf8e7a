"""Covariance models of a stationary field. They add and multiply to make further valid ones.

    Anisotropic(Exponential(scale=8000, variance=2), ratio=0.5, angle=30) + Nugget(0.1)

Lengths are in the unit of the positions, which are plane coordinates and never degrees.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import kve

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats


class Covariance(ABC):
    """A covariance model in space.

    A new one needs only `between`. If it is a dataclass of positive floats, it can also be fitted.
    """

    @abstractmethod
    def between(self, a: Floats, b: Floats) -> Floats:
        """(n, m) covariances between (n, dimensions) and (m, dimensions) positions, unchecked."""

    def __call__(self, a: ArrayLike, b: ArrayLike | None = None) -> Floats:
        """(n, m) covariances between two sets of positions, or (n, n) within one."""
        a = checks.positions("a", a)
        b = a if b is None else checks.positions("b", b)
        if a.shape[1] != b.shape[1]:
            raise ValueError(f"a has {a.shape[1]} coordinates a position, and b has {b.shape[1]}")
        return self.between(a, b)

    def sill(self, dimensions: int = 2) -> float:
        """The field's variance at any one place."""
        origin = np.zeros((1, dimensions))
        return float(self.between(origin, origin)[0, 0])

    def __add__(self, other: Covariance) -> Covariance:
        return Sum(self, other) if isinstance(other, Covariance) else NotImplemented

    def __mul__(self, other: Covariance) -> Covariance:
        return Product(self, other) if isinstance(other, Covariance) else NotImplemented


def distances(a: Floats, b: Floats) -> Floats:
    """(n, m) Euclidean distances, exact also for close pairs far from the origin."""
    return np.asarray(cdist(a, b))


@dataclass(frozen=True)
class _Isotropic(Covariance):
    """A model that depends on distance alone."""

    scale: float
    variance: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("scale", self.scale)
        checks.positive("variance", self.variance)

    @abstractmethod
    def _correlation(self, h: Floats) -> Floats:
        """The correlation at distances `h`, in units of `scale`."""

    def between(self, a: Floats, b: Floats) -> Floats:
        return self.variance * self._correlation(distances(a, b) / self.scale)


class Exponential(_Isotropic):
    """`variance · exp(-d / scale)`: a rough field, such as rain."""

    def _correlation(self, h: Floats) -> Floats:
        return np.exp(-h)


class Gaussian(_Isotropic):
    """`variance · exp(-(d / scale)²)`: a very smooth field. Real data need a nugget with it."""

    def _correlation(self, h: Floats) -> Floats:
        return np.exp(-h * h)


@dataclass(frozen=True)
class Matern(_Isotropic):
    """`variance · 2^(1-ν) / Γ(ν) · x^ν K_ν(x)` with `x = √(2ν) d / scale`.

    The `smoothness` ν runs from rough to smooth, up to 30; 0.5 is the exponential.
    """

    smoothness: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.smoothness <= 30:
            raise ValueError(f"smoothness must be above 0 and at most 30, not {self.smoothness}")

    def _correlation(self, h: Floats) -> Floats:
        nu = self.smoothness
        x = math.sqrt(2 * nu) * h
        if nu in (0.5, 1.5, 2.5):  # The usual choices have closed forms, many times faster.
            return np.asarray(np.exp(-x) * (1 + (nu > 1) * x + (nu > 2) * x * x / 3))
        with np.errstate(all="ignore"):
            rho = np.exp(nu * np.log(x / 2) - x - math.lgamma(nu)) * 2 * kve(nu, x)
        # The Bessel function overflows near 0, and gives up very far away.
        return np.where(np.isfinite(rho), rho, x < 1)


@dataclass(frozen=True)
class Nugget(Covariance):
    """`variance` at distance 0 and nothing elsewhere: detail finer than the stations' spacing.

    It is part of the field, so estimates still honour the data. An instrument's error is `noise`.
    """

    variance: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("variance", self.variance, or_zero=True)

    def between(self, a: Floats, b: Floats) -> Floats:
        return np.where(distances(a, b) == 0, float(self.variance), 0.0)


@dataclass(frozen=True)
class Anisotropic(Covariance):
    """`model` along an axis `angle` degrees anticlockwise from x, `ratio` times as long across."""

    model: Covariance
    ratio: float
    angle: float = 0.0

    def __post_init__(self) -> None:
        checks.positive("ratio", self.ratio)
        checks.finite("angle", self.angle)

    def between(self, a: Floats, b: Floats) -> Floats:
        if a.shape[1] != 2:
            raise ValueError(f"Anisotropic needs positions of 2 coordinates, not {a.shape[1]}")
        return self.model.between(self._rotate(a), self._rotate(b))

    def _rotate(self, points: Floats) -> Floats:
        # Not a matrix product, whose rounding depends on the array's size: a nugget needs equal
        # positions to stay equal.
        c, s = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        x, y = points.T
        return np.column_stack([c * x + s * y, (c * y - s * x) / self.ratio])


@dataclass(frozen=True, repr=False)
class Sum(Covariance):
    """Two independent fields added: what `+` gives."""

    left: Covariance
    right: Covariance

    def between(self, a: Floats, b: Floats) -> Floats:
        return self.left.between(a, b) + self.right.between(a, b)

    def __repr__(self) -> str:
        return f"({self.left} + {self.right})"


@dataclass(frozen=True, repr=False)
class Product(Covariance):
    """Two independent fields multiplied: what `*` gives."""

    left: Covariance
    right: Covariance

    def between(self, a: Floats, b: Floats) -> Floats:
        return self.left.between(a, b) * self.right.between(a, b)

    def __repr__(self) -> str:
        return f"{self.left} * {self.right}"
