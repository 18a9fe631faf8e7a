"""The model of the rain rate in one step, in mm/h:

    rain(x) = μ + hᵀβ + μ·g(x) + (1 - c)·(level(x) + s·a) + s·(b(x) + e(x))

μ is the smoothed radar, h its terms and c its cover (see `radar_drift`); `level` is the mean of
the region's gauges, which stands in where there is no radar. β, the bias g and the errors a and b
change slowly, and are the filter's state. e is new in each step. s grows with the rain, as errors
do. No area-wide term acts where the radar is dry, so a storm in one corner does not wet the rest.

The constants here are judgements, made with the three rain recordings of docs/accuracy.md in view
(Gothenburg, Emilia-Romagna and northern Germany). None comes from a paper.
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
"""g and b are each such a sum too, with these shares of variance. The last 1% is a gauge's own."""
REGION_M = SLOW_SUPPORTS_M[-1]
"""A gauge has no say in the level beyond this distance."""
REACH_M = 40_000.0
"""Without radar, the rain is unknown further than this from every gauge: e has all but ended."""

PRIOR_VARIANCES = np.array([0.5, 0.45, 0.35, 0.05, 0.16])
"""Unitless starting values: of e at each support, in a step of `MIN_STEP_S`; then of g and b."""
FAST = len(FAST_SUPPORTS_M)
MIN_STEP_S = 300.0
"""The shortest step, and the one for which variances are stated: radars usually scan this often."""

COEFFICIENT_SD = np.append(TERM_SD, 0.3)
"""The prior standard deviations of β, then of a. They are unitless."""
MEMORY_S = 3600.0
BIAS_MEMORY_S = 4 * 3600.0
"""The times in which the correlation falls to 1/e: for β, a and b, and for the bias g."""

NUGGET = 0.04
"""A gauge's own error, as a variance in units of s², for a step of `MIN_STEP_S`."""
RESOLUTION_MM = 0.05
"""The standard deviation that a tipping bucket's size gives to a reading."""

_SCALE = 0.5
_DRY_MM_H = 0.75
"""Under radar, s is `_SCALE` · √(rate + `_DRY_MM_H`), so that dry weather has some error too."""
_NO_RADAR_FACTOR = 1.5
_NO_RADAR_MM_H = 1.0
_PATCHY_MM_H = 12.0
"""Without radar, s is wider by the factor, and the rate under its root gains `_NO_RADAR_MM_H` and
rate² / `_PATCHY_MM_H`: heavy rain is patchy, so its error between gauges grows as the rate does."""
_LEVEL_WEIGHT = 0.1
"""In a local rate, the network's mean counts as one gauge with this correlation."""
_TRACE_WEIGHT = 1e-6
"""In a place's level it counts for this little, and so only where no gauge is in the region."""
_HEAVY_MM_H = 8.0
"""At this rate, intervals are scaled half as in light rain and half as in heavy rain."""


@dataclass(frozen=True, slots=True, eq=False)
class GaugeRates:
    """One step's readings, one a station: its number, (n, 2) place in metres and rate in mm/h.

    `extra_variance`, in units of s², is 0 if the station's readings fit the step exactly.
    """

    stations: Ints
    points: Floats
    rate: Floats
    extra_variance: Floats

    def __len__(self) -> int:
        return len(self.rate)


def averaging(interval_s: float) -> float:
    """How the variance of e shrinks in a longer step."""
    return math.sqrt(MIN_STEP_S / interval_s)


def local_rate(weighted: Floats, weight: Floats, level: float) -> Floats:
    """The gauges' rate around a place, from Σρ·rate and Σρ; far from them it is their level."""
    return (weighted + _LEVEL_WEIGHT * level) / (weight + _LEVEL_WEIGHT)


def regional_level(weighted: Floats, weight: Floats, level: float) -> Floats:
    """The level at a place, from Σρ·level and Σρ over the gauges within `REGION_M`."""
    return (weighted + _TRACE_WEIGHT * level) / (weight + _TRACE_WEIGHT)


def error_scale(drift: Drift, local: Floats) -> Floats:
    """The model's s, from the larger of the radar's rate and the gauges' `local` rate."""
    uncovered, rate = 1 - drift.cover, np.maximum(drift.terms[0], local)
    rate += _DRY_MM_H + uncovered * (_NO_RADAR_MM_H + rate * rate / _PATCHY_MM_H)
    scale: Floats = (_SCALE + _SCALE * (_NO_RADAR_FACTOR - 1) * uncovered) * np.sqrt(rate)
    return scale


def heavy_share(rate: Floats) -> Floats:
    """From 0 in light rain to 1 in heavy rain, whose errors are calibrated apart."""
    return rate / (rate + _HEAVY_MM_H)


def widening(spread: Floats, rate: Floats) -> Floats:
    """The factor on a standard deviation, from the (2,) factors for light and for heavy rain."""
    factor: Floats = spread[0] + (spread[1] - spread[0]) * heavy_share(rate)
    return factor
