"""Quality control of rain gauges, against two references: their neighbours and the radar.

A gauge is suspected only when both contradict it, so a storm that either saw is never removed.
A slow fault's suspicion rises while it lasts and falls once the gauge agrees again, so every flag
clears by itself. Each reading may also refute its gauge's flags before it is used, so that an old
flag does not leave out a new storm. The thresholds are judgements, which the tests try on simulated
faults and storms.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints, State, padded
from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.clock_shifts import ClockShifts
from fieldcast.estimators.rain.model import GaugeRates
from fieldcast.estimators.rain.radar_drift import COVERED, RAW, Drift

_NEIGHBOURS = 5
_MIN_NEIGHBOURS = 2
"""A gauge is compared with this many of the nearest in reach, if it has at least the minimum."""
_SAME_RAIN_M = 2000.0
_CELL_M = 6000.0
_STORM_M = 15_000.0
"""Neighbours within the first distance get much the same rain. A rain cell that lasts soon wets one
within the second. Even the heaviest storm may miss one beyond the third."""

_SPIKE_FACTOR = 15.0
_SPIKE_MM = 5.0
_SPIKE_MM_H = 30.0
"""A spike passes this factor times its wettest reference by both this depth and this rate."""
_SPIKE_RECORD_SHARE = 0.25
"""Where radar or neighbours are lacking, the margin is this share of the world record instead,
and twice that if there is neither radar nor a neighbour within `_STORM_M`."""

_SUSPICION_S = 2 * 3600.0
"""How long radar and neighbours together must contradict a gauge to raise a slow fault."""
_MAX_STEP_S = 2400.0
"""No step counts for more than this, so that no single reading raises a slow fault."""
_NO_RADAR_WEIGHT = 1 / 3
"""Without radar or neighbours within `_SAME_RAIN_M`, suspicion rises at this share of the pace: the
gauge may have a storm overhead."""
_WET_RECOVERY = 2
_DRY_RECOVERY = 0.25
"""Suspicion falls at these multiples of its rising pace: on agreement in rain, and when dry."""
_AGREEMENT = 2
"""A reading within this factor of its references agrees with them."""
_MAX_INNOVATION = 2.5
"""In standard deviations. A reading that disagrees is an outlier if its innovation passes this."""
_GAIN = 5.0
_DRIZZLE_MM_H = 0.5
"""A gain is wrong if off by this factor, plus this rate. References below that rate are dry."""
_HIGH_GAIN_MM_H = 0.1
"""A gain can be found too high only while both references pass this rate."""
_BLOCKED_MM = 12.0
_BLOCKED_MM_H = 1
_BLOCKED_NO_RADAR_WEIGHT = 0.6
"""A gauge is blocked once it has missed this depth, counting only rain above this rate. Without
radar, the missed rain has this weight."""
_SAME_MM_H = 1e-6
"""Rates this close are one value repeated."""
_POURING_MM_H = 8.0
"""Rain of this rate is heavy: it matters most both when it is false and when it is left out."""
_TOTAL_STEPS = 4
_TOTAL_MATCH = 1.5
"""Readings are a running total once this many have each risen by the rain around, within this
factor."""
_TOTAL_SLACK_MM_H = 4.0
"""A total may rise by this while all around are dry: a tip or two in five minutes."""


class GaugeFault(IntEnum):
    """What can be wrong with a gauge: the rows of `GaugeQc.faults`. All but RADAR leave it out."""

    BLOCKED = 0
    STUCK = 1
    LOW_GAIN = 2
    HIGH_GAIN = 3
    RUNNING_TOTAL = 4
    BELOW_NEIGHBOURS = 5
    ABOVE_NEIGHBOURS = 6
    CLOCK = 7
    SPIKE = 8
    RADAR = 9


_TOO_DRY = [GaugeFault.LOW_GAIN, GaugeFault.BELOW_NEIGHBOURS]
_LASTING = [GaugeFault.HIGH_GAIN, GaugeFault.ABOVE_NEIGHBOURS, GaugeFault.CLOCK]
"""One good reading may be chance, so it lifts these faults for its own step only."""


@dataclass(frozen=True, eq=False)
class GaugeQc:
    """The state of every gauge's checks.

    `faults` and `suspicion` are (faults, stations). A fault is raised when its suspicion reaches 1,
    and cleared when that is back at 0, or when a reading refutes it.
    """

    faults: Bools
    suspicion: Floats
    last_rate: Floats
    shifts: ClockShifts

    @classmethod
    def fresh(cls) -> Self:
        empty = np.zeros((len(GaugeFault), 0))
        return cls(empty > 0, empty, np.zeros(0), ClockShifts.fresh())

    @cached_property
    def is_idle(self) -> bool:
        """Whether a dry step would leave it as it is."""
        held = (
            self.faults,
            self.suspicion[GaugeFault.RUNNING_TOTAL :],
            self.last_rate,
            self.shifts.totals,
        )
        return not any(values.any() for values in held)

    def screen(
        self, gauges: GaugeRates, drift: Drift, interval_s: float, level: float | None
    ) -> Bools:
        """The faults that hold in this step: less those that it refutes, and with its spikes."""
        at = gauges.stations
        size = max(len(self.last_rate), int(at.max(initial=-1)) + 1)
        faults, last_rate = padded(self.faults, size).copy(), padded(self.last_rate, size)[at]
        if faults.any():
            faults[GaugeFault.BLOCKED, at] &= gauges.rate == 0
            faults[GaugeFault.STUCK, at] &= np.abs(gauges.rate - last_rate) < _SAME_MM_H
        if gauges.rate[~_trusted(faults, at)].any():
            references = _References.of(gauges, _trusted(faults, at), drift)
            faults[:, at] &= ~_refuted(gauges.rate, last_rate, references)
        accepted = last_rate * usable(padded(self.faults, size))[at]
        faults[GaugeFault.SPIKE, at] = _spikes(
            gauges, _trusted(faults, at), drift, interval_s, level, accepted
        )
        return faults

    def after(
        self, faults: Bools, gauges: GaugeRates, drift: Drift, innovation: Floats, interval_s: float
    ) -> "GaugeQc":
        """The state after a step. `faults` are from `screen`, and `innovation` is standardised."""
        at, size = gauges.stations, faults.shape[1]
        last_rate, suspicion = (padded(a, size).copy() for a in (self.last_rate, self.suspicion))
        depths = np.zeros((2, size))
        if len(at):
            references = _References.of(gauges, usable(faults)[at], drift)
            change = _suspicion(gauges.rate, last_rate[at], references, innovation, interval_s)
            change[GaugeFault.RUNNING_TOTAL] = _running_total(
                gauges.rate, last_rate[at], references, suspicion[GaugeFault.RUNNING_TOTAL, at] > 0
            )
            suspicion[:, at] = (suspicion[:, at] + change).clip(0, 1)
            # Storms take time to cross a network, so clocks are checked against the radar alone.
            timed = ~np.isnan(references.radar)
            depths[:, at] = np.where(timed, [gauges.rate, references.radar], 0) * interval_s / 3600
        last_rate[at] = gauges.rate
        shifts = self.shifts.after(np.maximum(depths, 0), interval_s)
        held = faults.copy()
        held[_LASTING] = padded(self.faults, size)[_LASTING]
        raised = (suspicion > 1 - 1e-9) | (held & (suspicion > 1e-9))
        raised[GaugeFault.SPIKE] = faults[GaugeFault.SPIKE]
        raised[GaugeFault.CLOCK] = shifts.shifted(held[GaugeFault.CLOCK], interval_s)
        return GaugeQc(raised, suspicion, last_rate, shifts)

    @classmethod
    def restore(cls, state: State) -> Self:
        return cls(**{**state, "shifts": ClockShifts(**state["shifts"])})


def usable(faults: Bools) -> Bools:
    """Which stations to use. Where only the radar disagrees, it is as likely to be at fault."""
    return np.asarray(~faults[: GaugeFault.RADAR].any(axis=0))


def _trusted(faults: Bools, stations: Ints) -> Bools:
    """Which of these stations can speak for their neighbours. Two spikes bear each other out."""
    return np.asarray(~faults[: GaugeFault.SPIKE, stations].any(axis=0))


def record_mm(interval_s: float) -> float:
    """The envelope of the world's greatest point rainfalls (after Jennings)."""
    return float(422 * (interval_s / 3600) ** 0.475)


@dataclass(frozen=True, slots=True, eq=False)
class _References:
    """What each gauge's neighbours and the radar saw, in mm/h; NaN where there is none.

    `driest`, `neighbours` and `wettest` are the least, median and largest of the nearest gauges,
    and `spacing_m` is the distance to the second nearest. `radar` is the smoothed radar, and `echo`
    the larger of that and the cell overhead.
    """

    driest: Floats
    neighbours: Floats
    wettest: Floats
    spacing_m: Floats
    radar: Floats
    echo: Floats

    @classmethod
    def of(cls, gauges: GaugeRates, trusted: Bools, drift: Drift) -> Self:
        rho = wendland.correlations(gauges.points, model.FAST_SUPPORTS_M[-1]) * trusted
        rho = rho.astype(np.float32)
        np.fill_diagonal(rho, 0)
        rows, count = np.arange(len(gauges)), min(_NEIGHBOURS, len(gauges))
        # By a threshold and not by rank, so that equally distant gauges all count.
        ranked = np.sort(rho, axis=1)
        least = ranked[:, -count, None]
        near = rho >= np.maximum(least, 1e-9)
        found = near.sum(axis=1)
        rates = np.full((len(gauges), max(found.max(), 1)), np.inf)
        rates[np.arange(rates.shape[1]) < found[:, None]] = gauges.rate[near.nonzero()[1]]
        rates.sort(axis=1)
        rates[found < _MIN_NEIGHBOURS] = np.nan
        median = (rates[rows, (found - 1) // 2] + rates[rows, found // 2]) / 2
        radar = np.where(drift.cover > COVERED, drift.terms[0], np.nan)
        echo = radar + np.maximum(drift.terms[RAW], 0)
        second = (rho == ranked[:, -min(_MIN_NEIGHBOURS, count), None]).argmax(axis=1)
        spacing_m = np.hypot(*(gauges.points - gauges.points[second]).T)
        spacing_m[found < _MIN_NEIGHBOURS] = np.inf
        return cls(rates[:, 0], median, rates[rows, found - 1], spacing_m, radar, echo)

    @property
    def low(self) -> Floats:
        return np.fmin(self.neighbours, self.radar)

    @property
    def high(self) -> Floats:
        return np.fmax(self.neighbours, self.echo)

    @property
    def highest(self) -> Floats:
        return np.fmax(self.wettest, self.echo)


def _refuted(rate: Floats, last_rate: Floats, references: _References) -> Bools:
    """(faults, gauges): the faults that these readings show to be over."""
    refuted = np.zeros((len(GaugeFault), len(rate)), bool)
    pours = rate > _POURING_MM_H
    # Whatever was wrong with the gauge, heavy rain that something else sees too is real.
    refuted[: GaugeFault.SPIKE] = pours & (rate > references.low / _AGREEMENT)
    refuted[: GaugeFault.SPIKE] &= rate < _AGREEMENT * references.highest
    # A gauge that reads too little gives a lower bound, so it needs nothing to bear it out.
    refuted[_TOO_DRY] = _has_caught_up(rate, references) | (pours & np.isnan(references.low))
    refuted[GaugeFault.RUNNING_TOTAL] |= _is_no_total(rate - last_rate, references)
    return refuted


def _has_caught_up(rate: Floats, references: _References) -> Bools:
    return (rate > references.low / _AGREEMENT) & (rate > _DRIZZLE_MM_H)


def _is_no_total(rise: Floats, references: _References) -> Bools:
    """A running total does not fall, nor rise by far more than the rain around."""
    return (rise < -_SAME_MM_H) | (rise > _AGREEMENT * references.highest + _TOTAL_SLACK_MM_H)


def _running_total(
    rate: Floats, last_rate: Floats, references: _References, suspected: Bools
) -> Floats:
    """The change in the suspicion that a gauge sends its total, such as the day's, as each depth.

    Such readings rise by the rain around, and stay where they are once it has stopped. A cloudburst
    does neither, so this can be told in a few steps.
    """
    rise, around = rate - last_rate, references.neighbours
    follows = (rise > around / _TOTAL_MATCH + _SAME_MM_H) & (rise < _TOTAL_MATCH * around)
    stays = suspected & (np.abs(rise) < _SAME_MM_H) & (around < _DRIZZLE_MM_H)
    alone = rate > np.maximum(_AGREEMENT * references.highest, _POURING_MM_H)
    under_cell = references.echo > _AGREEMENT * references.wettest + _DRIZZLE_MM_H
    change = ((follows | stays) & alone & ~under_cell) / _TOTAL_STEPS
    return np.where(_is_no_total(rise, references), -1, change)


def _spikes(
    gauges: GaugeRates,
    trusted: Bools,
    drift: Drift,
    interval_s: float,
    level: float | None,
    last_rate: Floats,
) -> Bools:
    """Which readings are far above all their references.

    `level` is the network's recent rate, which stands in for neighbours that are yet to report.
    Without radar, a gauge's `last_rate`, if it was used, shows a storm that is building overhead.
    """
    hours = interval_s / 3600
    floor, extreme = (
        max(_SPIKE_MM_H, _SPIKE_MM / hours),
        record_mm(interval_s) * _SPIKE_RECORD_SHARE / hours,
    )
    high = gauges.rate > min(floor, extreme)
    if not high.any():
        return high
    references = _References.of(gauges, trusted, drift)
    support, no_radar = references.highest, np.isnan(references.echo)
    if level is not None:
        support = np.where(np.isnan(support), level, support)
    floors = np.where(np.isnan(references.wettest + references.echo), extreme, floor)
    if len(gauges) > _MIN_NEIGHBOURS:  # Or else its neighbours may be near, and yet to report.
        floors *= 1 + (no_radar & (references.spacing_m > _STORM_M))
    floors += _AGREEMENT * last_rate * no_radar
    spikes: Bools = gauges.rate > floors + _SPIKE_FACTOR * support
    return spikes


def _suspicion(
    rate: Floats, last_rate: Floats, references: _References, innovation: Floats, interval_s: float
) -> Floats:
    """(faults, gauges): the change in suspicion. A comparison with a missing reference is false."""
    low, high = references.low, references.high
    near, radar = ~np.isnan(references.neighbours), ~np.isnan(references.radar)
    step = min(interval_s, _MAX_STEP_S) / _SUSPICION_S
    weight = step * np.where(radar | (references.spacing_m < _SAME_RAIN_M), 1, _NO_RADAR_WEIGHT)
    wet = rate > 0
    far_below, far_above = low > _GAIN * rate + _DRIZZLE_MM_H, rate > _GAIN * high + _DRIZZLE_MM_H
    agrees = wet & (rate > low / _AGREEMENT) & (rate < _AGREEMENT * high)
    pours_alone = near & (rate > _POURING_MM_H) & (references.highest < _DRIZZLE_MM_H)
    outlier = (np.abs(innovation) > _MAX_INNOVATION) & (
        (rate < low / _AGREEMENT) | (rate > _AGREEMENT * high)
    )
    outlier &= wet | ~near  # A gauge that stays at 0 among neighbours is left to the blocked check.
    recovery = step * (_WET_RECOVERY * agrees + _DRY_RECOVERY * (~wet & ~(low > _DRIZZLE_MM_H)))

    change = np.zeros((len(GaugeFault), len(rate)))
    missed = np.minimum(np.where(near, low, 0) * interval_s / 3600 / _BLOCKED_MM, 2 * step)
    missed *= np.where(radar, 1, _BLOCKED_NO_RADAR_WEIGHT)
    change[GaugeFault.BLOCKED] = np.where(wet, -1, missed * (low > _BLOCKED_MM_H))
    repeats = wet & (np.abs(rate - last_rate) < _SAME_MM_H)
    contradicted = near & (far_below | far_above)
    change[GaugeFault.STUCK] = np.where(repeats, step * contradicted * (1 + pours_alone), -1)
    # At the edge of a storm, some of the neighbours have as little rain as the gauge.
    low_weight = np.where(references.driest > _GAIN * rate, step, weight)
    caught_up = _WET_RECOVERY * step * (agrees | _has_caught_up(rate, references))
    change[GaugeFault.LOW_GAIN] = low_weight * (near & wet & far_below) - caught_up
    change[GaugeFault.HIGH_GAIN] = (
        weight * (near & far_above & (low > _HIGH_GAIN_MM_H)) - _WET_RECOVERY * step * agrees
    )
    below, above = near & outlier & (rate < low), near & outlier & (rate > high)
    change[GaugeFault.BELOW_NEIGHBOURS] = np.where(below, weight, -np.maximum(recovery, caught_up))
    change[GaugeFault.ABOVE_NEIGHBOURS] = np.where(
        pours_alone & (references.spacing_m < _CELL_M),
        step * (1 + radar),
        np.where(above, weight, -recovery),
    )
    change[GaugeFault.RADAR] = np.where(radar & outlier, step, -recovery)
    return change
