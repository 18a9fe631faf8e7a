"""How large a merged estimate's errors are, learned from gauges that are withheld from it.

Errors grow with the rain: the variance of a rate R is `scale · (R₀ + R)^1.3`. The power lies
between 1, for a sum of independent errors, and 2, for an error in proportion. The constants are
judgements, made with the three rain recordings of docs/accuracy.md in view.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.merging.scene import HOUR_S, Scene

PERSISTENCE = 0.4
"""The share of a step's error variance that lasts through its hour."""

_POWER = 1.3
_UNDETECTED_MM_H = 0.2
"""R₀: rain that gauges and radar may both miss."""
_PRIOR_SCALE = 0.5
_PRIOR_WEIGHT = 5.0
"""The scale before any error is known, and its weight: that of five gauges in light rain."""
_FOLDS = 5
"""Gauges are withheld in this many groups, one group at a time."""
_REACH_M = 8000.0
"""The distance over which a gauge's reduction of the error falls to 1/e."""
_MIN_SHARE = 0.1
"""A gauge's own cell keeps this share of the variance, since rain varies within a cell."""


class Misfit(NamedTuple):
    """Sums over withheld gauges: of their squared errors, and of `relative_variance` there."""

    squares: float = 0.0
    expected: float = 0.0

    @classmethod
    def of(cls, observed: Floats, estimated: Floats) -> Self:
        """From hourly rates. Where both are dry there is nothing to learn."""
        wet = observed + estimated > 0
        squares = np.sum((estimated - observed)[wet] ** 2)
        return cls(float(squares), float(relative_variance(estimated[wet]).sum()))

    @property
    def scale(self) -> float:
        """The scale that fits these errors and a weak prior."""
        return (self.squares + _PRIOR_WEIGHT * _PRIOR_SCALE) / (self.expected + _PRIOR_WEIGHT)


def relative_variance(rate: Floats) -> Floats:
    """The error variance of an hour's mean rate, in (mm/h)², for a scale of 1."""
    return np.asarray((_UNDETECTED_MM_H + rate) ** _POWER)


def withheld(
    estimate: Callable[[Scene, Ints], Floats], scene: Scene, chosen: Bools
) -> tuple[Floats, Floats]:
    """The readings of the chosen gauges, which are on the grid, and estimates made without them."""
    fold = np.where(chosen, np.cumsum(chosen) % _FOLDS, -1)
    hidden = [fold == k for k in np.unique(fold[chosen])]
    if not hidden:
        return np.empty(0), np.empty(0)
    estimates = [estimate(scene.keeping(~out), scene.cells[out]) for out in hidden]
    return np.concatenate([scene.gauges[out] for out in hidden]), np.concatenate(estimates)


def averaging(interval_s: float) -> float:
    """The error variance of a mean over this time, as a multiple of an hour's."""
    return 1 / (PERSISTENCE + (1 - PERSISTENCE) * min(interval_s / HOUR_S, 1))


@dataclass(frozen=True, slots=True)
class ErrorScale:
    """A method's scale of errors: `near` at a gauge, and rising to `far` away from all of them."""

    near: float
    far: float

    @classmethod
    def fit(cls, estimate: Callable[[Scene, Ints], Floats], hour: Scene) -> Self:
        """From its errors at gauges that it is given, and at gauges that it is not."""
        chosen = hour.holds(hour.cells)
        if not (chosen.any() and (hour.wet_gauges or (hour.radar_at(hour.cells) > 0).any())):
            return cls(Misfit().scale, Misfit().scale)
        given = Misfit.of(hour.gauges[chosen], estimate(hour, hour.cells[chosen]))
        hidden = Misfit.of(*withheld(estimate, hour, chosen))
        remoteness = float(withheld(_remoteness, hour, chosen)[1].mean())
        near = min(max(given.scale, _MIN_SHARE * hidden.scale), hidden.scale)
        far = near + (hidden.scale - near) / remoteness
        return cls(near / averaging(hour.interval_s), far / averaging(hour.interval_s))

    def variance(self, scene: Scene, cells: Ints, rates: Floats) -> Floats:
        """Of these rates at these cells, if they lasted an hour, in (mm/h)²."""
        scale = self.near + (self.far - self.near) * _remoteness(scene, cells)
        return scale * relative_variance(rates)


def _remoteness(scene: Scene, cells: Ints) -> Floats:
    """From near 0 in a gauge's own cell to 1 far from any."""
    nearest = scene.nearest_gauges(cells, 1)[0].min(axis=1, initial=np.inf)
    return np.asarray(-np.expm1(-np.maximum(nearest, min(scene.cell_m) / 2) / _REACH_M))
