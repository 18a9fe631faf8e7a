"""Quality control of rain gauges, against two references: their neighbours and the radar.

A gauge is suspected only when both contradict it, so a storm that either saw is never removed.
A slow fault's suspicion rises while it lasts and falls once the gauge agrees again, so every flag
clears by itself. The thresholds are judgements, which the tests try on simulated faults and storms.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.model import GaugeRates
from fieldcast.estimators.rain.radar_drift import COVERED, RAW, Drift

T = TypeVar("T", bound=np.generic)

_NEIGHBOURS = 5
_MIN_NEIGHBOURS = 2
"""A gauge is compared with this many of the nearest in reach, if it has at least the minimum."""

_SPIKE_FACTOR = 15.0
_SPIKE_MM = 5.0
_SPIKE_MM_H = 30.0
"""A spike passes this factor times its wettest reference by both this depth and this rate."""
_SPIKE_RECORD_SHARE = 0.25
"""Where radar or neighbours are lacking, the margin is this share of the world record instead."""

_SUSPICION_S = 2 * 3600.0
"""How long radar and neighbours together must contradict a gauge to raise a slow fault."""
_MAX_STEP_S = 2400.0
"""No step counts for more than this, so that no single reading raises a slow fault."""
_NO_RADAR_WEIGHT = 1 / 3
"""Without radar, suspicion rises at this share of the pace: the gauge may have a storm overhead."""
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

_LAGS = np.array([0, 1, 2, 3, 4, 6, 9, 12, 18, 24])
_MIN_SHIFT_S = 1700.0
"""Clock shifts are tried at these numbers of steps each way, and count from about half an hour."""
_SHIFT_MEMORY_S = 12 * 3600.0
"""The time in which past rain's weight in the clock check falls to 1/e."""
_RAISE_SHIFT_MM = 8.0
_KEEP_SHIFT_MM = 1.0
_TRACE_MM = 0.05
"""The recent rain needed to raise a clock fault, to keep one raised, and to keep any sums."""
_SHIFT_CORRELATION = 0.9
_SHIFT_IMPROVEMENT = 0.3
"""A shifted gauge must correlate this well with the radar, and by this much more than unshifted."""


class GaugeFault(IntEnum):
    """What can be wrong with a gauge: the rows of `GaugeQc.faults`. All but RADAR leave it out."""

    BLOCKED = 0
    STUCK = 1
    LOW_GAIN = 2
    HIGH_GAIN = 3
    NEIGHBOURS = 4
    CLOCK = 5
    SPIKE = 6
    RADAR = 7


@dataclass(frozen=True, eq=False)
class GaugeQc:
    """The state of every gauge's checks.

    `faults` and `suspicion` are (faults, stations). A fault is raised when its suspicion reaches 1,
    and cleared when that is back at 0.
    """

    faults: Bools
    suspicion: Floats
    last_rate: Floats
    shifts: "_ClockShifts"

    @classmethod
    def fresh(cls) -> Self:
        empty = np.zeros((len(GaugeFault), 0))
        return cls(empty > 0, empty, np.zeros(0), _ClockShifts.fresh())

    @cached_property
    def is_idle(self) -> bool:
        """Whether a dry step would leave it as it is."""
        held = (
            self.faults,
            self.suspicion[GaugeFault.NEIGHBOURS :],
            self.last_rate,
            self.shifts.totals,
        )
        return not any(values.any() for values in held)

    def screen(
        self, gauges: GaugeRates, drift: Drift, interval_s: float, level: float | None
    ) -> Bools:
        """The faults that hold in this step. A changed value clears some; spikes rise at once."""
        at = gauges.stations
        size = max(len(self.last_rate), int(at.max(initial=-1)) + 1)
        faults = padded(self.faults, size).copy()
        if faults.any():
            faults[GaugeFault.BLOCKED, at] &= gauges.rate == 0
            faults[GaugeFault.STUCK, at] &= (
                np.abs(gauges.rate - padded(self.last_rate, size)[at]) < _SAME_MM_H
            )
        trusted = np.asarray(~faults[: GaugeFault.SPIKE, at].any(axis=0))
        faults[GaugeFault.SPIKE, at] = _spikes(gauges, trusted, drift, interval_s, level)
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
            suspicion[:, at] = (suspicion[:, at] + change).clip(0, 1)
            # Storms take time to cross a network, so clocks are checked against the radar alone.
            timed = ~np.isnan(references.radar)
            depths[:, at] = np.where(timed, [gauges.rate, references.radar], 0) * interval_s / 3600
        last_rate[at] = gauges.rate
        shifts = self.shifts.after(np.maximum(depths, 0), interval_s)
        raised = (suspicion > 1 - 1e-9) | (faults & (suspicion > 1e-9))
        raised[GaugeFault.SPIKE] = faults[GaugeFault.SPIKE]
        raised[GaugeFault.CLOCK] = shifts.shifted(faults[GaugeFault.CLOCK], interval_s)
        return GaugeQc(raised, suspicion, last_rate, shifts)

    @classmethod
    def restore(cls, state: State) -> Self:
        return cls(**{**state, "shifts": _ClockShifts(**state["shifts"])})


def usable(faults: Bools) -> Bools:
    """Which stations to use. Where only the radar disagrees, it is as likely to be at fault."""
    return np.asarray(~faults[: GaugeFault.RADAR].any(axis=0))


def record_mm(interval_s: float) -> float:
    """The envelope of the world's greatest point rainfalls (after Jennings)."""
    return float(422 * (interval_s / 3600) ** 0.475)


def padded(values: NDArray[T], stations: int) -> NDArray[T]:
    """With zeros for stations that are new; the last axis runs over stations."""
    extra = stations - values.shape[-1]
    if extra <= 0:
        return values
    return np.concatenate([values, np.zeros((*values.shape[:-1], extra), values.dtype)], axis=-1)


@dataclass(frozen=True, slots=True, eq=False)
class _References:
    """What each gauge's neighbours and the radar saw, in mm/h; NaN where there is none.

    `neighbours` and `wettest` are the median and the largest of the nearest gauges. `radar` is the
    smoothed radar, and `echo` the larger of that and the cell overhead.
    """

    neighbours: Floats
    wettest: Floats
    radar: Floats
    echo: Floats

    @classmethod
    def of(cls, gauges: GaugeRates, trusted: Bools, drift: Drift) -> Self:
        rho = wendland.correlations(gauges.points, model.FAST_SUPPORTS_M[-1]) * trusted
        rho = rho.astype(np.float32)
        np.fill_diagonal(rho, 0)
        rows, count = np.arange(len(gauges)), min(_NEIGHBOURS, len(gauges))
        # By a threshold and not by rank, so that equally distant gauges all count.
        least = np.sort(rho, axis=1)[:, -count, None]
        near = rho >= np.maximum(least, 1e-9)
        found = near.sum(axis=1)
        rates = np.full((len(gauges), max(found.max(), 1)), np.inf)
        rates[np.arange(rates.shape[1]) < found[:, None]] = gauges.rate[near.nonzero()[1]]
        rates.sort(axis=1)
        rates[found < _MIN_NEIGHBOURS] = np.nan
        median = (rates[rows, (found - 1) // 2] + rates[rows, found // 2]) / 2
        radar = np.where(drift.cover > COVERED, drift.terms[0], np.nan)
        return cls(median, rates[rows, found - 1], radar, radar + np.maximum(drift.terms[RAW], 0))

    @property
    def low(self) -> Floats:
        return np.fmin(self.neighbours, self.radar)

    @property
    def high(self) -> Floats:
        return np.fmax(self.neighbours, self.echo)


def _spikes(
    gauges: GaugeRates, trusted: Bools, drift: Drift, interval_s: float, level: float | None
) -> Bools:
    """Which readings are far above all their references.

    `level` is the network's recent rate, which stands in for neighbours that are yet to report.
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
    support = np.fmax(references.wettest, references.echo)
    if level is not None:
        support = np.where(np.isnan(support), level, support)
    floors = np.where(np.isnan(references.wettest + references.echo), extreme, floor)
    return gauges.rate > floors + _SPIKE_FACTOR * support


def _suspicion(
    rate: Floats, last_rate: Floats, references: _References, innovation: Floats, interval_s: float
) -> Floats:
    """(faults, gauges): the change in suspicion. A comparison with a missing reference is false."""
    low, high = references.low, references.high
    near, radar = ~np.isnan(references.neighbours), ~np.isnan(references.radar)
    step = min(interval_s, _MAX_STEP_S) / _SUSPICION_S
    weight = step * np.where(radar, 1, _NO_RADAR_WEIGHT)
    wet = rate > 0
    far_below, far_above = low > _GAIN * rate + _DRIZZLE_MM_H, rate > _GAIN * high + _DRIZZLE_MM_H
    agrees = wet & (rate > low / _AGREEMENT) & (rate < _AGREEMENT * high)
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
    change[GaugeFault.STUCK] = np.where(repeats, step * (near & (far_below | far_above)), -1)
    change[GaugeFault.LOW_GAIN] = step * (near & wet & far_below) - _WET_RECOVERY * step * agrees
    change[GaugeFault.HIGH_GAIN] = (
        weight * (near & far_above & (low > _HIGH_GAIN_MM_H)) - _WET_RECOVERY * step * agrees
    )
    change[GaugeFault.NEIGHBOURS] = np.where(near & outlier, weight, -recovery)
    change[GaugeFault.RADAR] = np.where(radar & outlier, step, -recovery)
    return change


@dataclass(frozen=True, slots=True, eq=False)
class _ClockShifts:
    """Finds gauges whose rain matches the radar's only when it is moved in time.

    `recent` (2, steps, stations) has the roots of the gauge's and the radar's depths, newest first.
    `products` (2, lags, stations) has their lagged products, for the gauge running behind and
    ahead, and `totals` (2, stations) the depths in mm. Both are sums that fade with time.
    """

    recent: Floats
    products: Floats
    totals: Floats

    @classmethod
    def fresh(cls) -> Self:
        return cls(np.zeros((2, _LAGS[-1] + 1, 0)), np.zeros((2, len(_LAGS), 0)), np.zeros((2, 0)))

    def after(self, depths: Floats, elapsed_s: float) -> "_ClockShifts":
        """With the next step's (2, stations) depths, 0 where either is missing."""
        fading, size = math.exp(-elapsed_s / _SHIFT_MEMORY_S), depths.shape[1]
        if not depths.any() and self.totals.max(initial=0) < _TRACE_MM:
            return _ClockShifts.fresh()
        roots = np.sqrt(depths)[:, None]
        recent = np.concatenate([roots, padded(self.recent, size)[:, :-1]], axis=1)
        products = fading * padded(self.products, size) + roots * recent[::-1, _LAGS]
        return _ClockShifts(recent, products, fading * padded(self.totals, size) + depths)

    def shifted(self, already: Bools, step_s: float) -> Bools:
        """Which stations' clocks are off. It takes less to stay flagged than to become so."""
        least = padded(self.totals, len(already)).min(axis=0)
        wet_enough: Bools = least > np.where(already, _KEEP_SHIFT_MM, _RAISE_SHIFT_MM)
        if not wet_enough.any():
            return wet_enough
        match = self.products / np.sqrt(np.maximum(self.totals[0] * self.totals[1], 1e-9))
        best = match[:, _LAGS * step_s >= _MIN_SHIFT_S].max(axis=(0, 1), initial=0)
        better = best - match[0, 0]
        shifted: Bools = wet_enough & np.where(
            already, better > 0, (best > _SHIFT_CORRELATION) & (better > _SHIFT_IMPROVEMENT)
        )
        return shifted
