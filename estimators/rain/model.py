"""The model of the rain rate in one step, in mm/h:

    rain(x) = μ + hᵀβ + μ·g(x) + (1 - c)·(level + s·a) + s·(b(x) + e(x))

μ is the smoothed radar, h its terms and c its cover (see `drift`); `level` is the gauges' mean,
which stands in where there is no radar. β, the bias g and the errors a and b change slowly, and are
the filter's state. e is new in each step. s grows with the rain, as errors do. No area-wide term
acts where the radar is dry, so a storm in one corner does not wet the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.rain.radar_drift import TERM_SD, Drift

FAST_SUPPORTS_M = (4000.0, 14_000.0, 45_000.0)
"""e is a sum of fields with these supports, whose variances are learned: so is its range."""
SLOW_SUPPORTS_M = (16_000.0, 120_000.0)
SLOW_SHARES = (0.09, 0.9)
"""g and b are each such a sum too. The last 1% belongs to a gauge's own spot."""

PRIOR_VARIANCES = np.array([0.5, 0.45, 0.35, 0.05, 0.16])
"""Of e at each support, for a step of `_USUAL_STEP_S`; then of g and of b."""
FAST = len(FAST_SUPPORTS_M)
_USUAL_STEP_S = 300.0

COEFFICIENT_SD = np.append(TERM_SD, 0.3)
"""Of β, then of a."""
MEMORY_S = 3600.0
"""The time scale of β, a and b."""
BIAS_MEMORY_S = 4 * 3600.0

NUGGET = 0.04
"""A gauge's own error, as a variance in units of s², for a step of `_USUAL_STEP_S`."""
RESOLUTION_MM = 0.05
"""The standard deviation that a bucket's size gives to a reading."""

_DRY_RATE = 0.75
_BLIND_RATE = 1.0
_PATCHY_RATE = 12.0
_BLIND_FACTOR = 1.5
_LEVEL_WEIGHT = 0.1
_HEAVY_RATE = 8.0


@dataclass(frozen=True, slots=True, eq=False)
class Gauges:
    """One step's readings, one a station: its number, (n, 2) place in metres and rate in mm/h.

    `doubt` is a variance in units of s²: 0 if the station's readings fit the step exactly.
    """

    stations: Ints
    points: Floats
    rate: Floats
    doubt: Floats

    def __len__(self) -> int:
        return len(self.rate)


def averaging(interval_s: float) -> float:
    """How the variance of e shrinks in a longer step."""
    return math.sqrt(_USUAL_STEP_S / interval_s)


def local_rate(weighted: Floats, weight: Floats, level: float) -> Floats:
    """The gauges' rate around a place, from Σρ·rate and Σρ; far from them it is their level."""
    return (weighted + _LEVEL_WEIGHT * level) / (weight + _LEVEL_WEIGHT)


def error_scale(drift: Drift, local: Floats) -> Floats:
    """s. Where there is no radar it is wider, and in heavy rain grows as the rate itself."""
    blind, rate = 1 - drift.cover, np.maximum(drift.terms[0], local)
    rate += _DRY_RATE + blind * (_BLIND_RATE + rate * rate / _PATCHY_RATE)
    scale: Floats = (0.5 + 0.5 * (_BLIND_FACTOR - 1) * blind) * np.sqrt(rate)
    return scale


def heaviness(rate: Floats) -> Floats:
    """From 0 in light rain to 1 in heavy rain, whose errors are calibrated apart."""
    return rate / (rate + _HEAVY_RATE)


def widening(spread: Floats, rate: Floats) -> Floats:
    """The factor on a standard deviation, from the (2,) factors for light and for heavy rain."""
    factor: Floats = spread[0] + (spread[1] - spread[0]) * heaviness(rate)
    return factor
