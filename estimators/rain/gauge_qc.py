"""Quality control of rain gauges.

A gauge is doubted only when every witness contradicts it, so a storm that the radar or a neighbour
also saw is never removed. Slow faults build up suspicion while they last and shed it once the
gauge agrees again, so every flag clears by itself.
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
from fieldcast.estimators.rain.model import Gauges
from fieldcast.estimators.rain.radar_drift import RAW, Drift

# JOINED: What a gauge's neighbours and the radar saw, as a second opinion that owes nothing to it.

_NEIGHBOURS = 5
_LEAST_NEIGHBOURS = 2


@dataclass(frozen=True, slots=True, eq=False)
class Witnesses:
    """Rates in mm/h, one a gauge, and NaN where there is no such witness.

    `neighbours` and `wettest` are the median and the largest of the nearest gauges. `radar` is the
    smoothed radar, and `echo` the larger of that and the cell overhead.
    """

    neighbours: Floats
    wettest: Floats
    radar: Floats
    echo: Floats

    @classmethod
    def of(cls, gauges: Gauges, trusted: Bools, drift: Drift) -> Self:
        rho = wendland.correlations(gauges.points, model.FAST_SUPPORTS_M[-1]) * trusted
        rho = rho.astype(np.float32)
        np.fill_diagonal(rho, 0)
        rows, count = np.arange(len(gauges)), min(_NEIGHBOURS, len(gauges))
        # By a threshold and not by rank, so that the order of equally distant gauges is nothing.
        least = np.sort(rho, axis=1)[:, -count, None]
        near = rho >= np.maximum(least, 1e-9)
        found = near.sum(axis=1)
        rates = np.full((len(gauges), max(found.max(), 1)), np.inf)
        rates[np.arange(rates.shape[1]) < found[:, None]] = gauges.rate[near.nonzero()[1]]
        rates.sort(axis=1)
        rates[found < _LEAST_NEIGHBOURS] = np.nan
        median = (rates[rows, (found - 1) // 2] + rates[rows, found // 2]) / 2
        radar = np.where(drift.cover > 0.75, drift.terms[0], np.nan)
        return cls(median, rates[rows, found - 1], radar, radar + np.maximum(drift.terms[RAW], 0))

    @property
    def low(self) -> Floats:
        return np.fmin(self.neighbours, self.radar)

    @property
    def high(self) -> Floats:
        return np.fmax(self.neighbours, self.echo)


# JOINED: Finds gauges whose rain matches their witnesses' only when it is moved in time.

T = TypeVar("T", bound=np.generic)

_LAGS = np.array([0, 1, 2, 3, 4, 6, 9, 12, 18, 24])
"""In steps, each way."""
_LEAST_SHIFT_S = 1700.0
_MEMORY_S = 12 * 3600.0
_ENOUGH_MM = 8.0
_TRACE_MM = 0.05
_MATCH = 0.9
_BETTER = 0.3


@dataclass(frozen=True, slots=True, eq=False)
class Shifts:
    """Lagged products of the roots of depths, which fade with time.

    `recent` is (2, steps, stations), the gauge and its witness, newest first. `products` is
    (2, lags, stations), for the gauge running behind and ahead, and `totals` (2, stations) in mm.
    """

    recent: Floats
    products: Floats
    totals: Floats

    @classmethod
    def fresh(cls) -> Self:
        return cls(np.zeros((2, _LAGS[-1] + 1, 0)), np.zeros((2, len(_LAGS), 0)), np.zeros((2, 0)))

    def after(self, depths: Floats, elapsed_s: float) -> "Shifts":
        """With the next step's (2, stations) depths, 0 where either is missing."""
        fading, size = math.exp(-elapsed_s / _MEMORY_S), depths.shape[1]
        if not depths.any() and self.totals.max(initial=0) < _TRACE_MM:
            return Shifts.fresh()
        roots = np.sqrt(depths)[:, None]
        recent = np.concatenate([roots, widened(self.recent, size)[:, :-1]], axis=1)
        products = fading * widened(self.products, size) + roots * recent[::-1, _LAGS]
        return Shifts(recent, products, fading * widened(self.totals, size) + depths)

    def shifted(self, already: Bools, step_s: float) -> Bools:
        """Which stations' clocks are off. It takes less to stay so than to become so."""
        least = widened(self.totals, len(already)).min(axis=0)
        judged: Bools = least > np.where(already, _ENOUGH_MM / 8, _ENOUGH_MM)
        if not judged.any():
            return judged
        match = self.products / np.sqrt(np.maximum(self.totals[0] * self.totals[1], 1e-9))
        best = match[:, _LAGS * step_s >= _LEAST_SHIFT_S].max(axis=(0, 1), initial=0)
        better = best - match[0, 0]
        shifted: Bools = judged & np.where(
            already, better > 0, (best > _MATCH) & (better > _BETTER)
        )
        return shifted


def widened(values: NDArray[T], stations: int) -> NDArray[T]:
    """With zeros for stations that are new; the last axis runs over stations."""
    extra = stations - values.shape[-1]
    if extra <= 0:
        return values
    return np.concatenate([values, np.zeros((*values.shape[:-1], extra), values.dtype)], axis=-1)


class Fault(IntEnum):
    """Rows of `Health.faults`. Any but RADAR leaves the gauge out."""

    BLOCKED = 0
    STUCK = 1
    LOW_GAIN = 2
    HIGH_GAIN = 3
    NEIGHBOURS = 4
    CLOCK = 5
    SPIKE = 6
    RADAR = 7


_SUSPICION_S = 2 * 3600.0
"""How long radar and neighbours together must contradict a gauge."""
_ALONE = 1 / 3
"""The weight of one kind of witness alone, on a gauge that may be under a storm of its own."""
_LONGEST_STEP_S = 2400.0
"""No step counts for more than this, so that no single reading raises a slow fault."""
_MISSED_MM = 12.0
_GAIN = 5.0
_INNOVATION = 2.5
_SPIKE_FACTOR = 15.0
_SPIKE_MM = 5.0
_SPIKE_RATE = 30.0


def record_mm(interval_s: float) -> float:
    """The envelope of the world's greatest point rainfalls (after Jennings)."""
    return float(422 * (interval_s / 3600) ** 0.475)


def spikes(
    gauges: Gauges, trusted: Bools, drift: Drift, interval_s: float, level: float | None
) -> Bools:
    """Readings far above all their witnesses. Without radar, only near-record ones can be told.

    `level` is the network's recent rate, which speaks for neighbours that are yet to report.
    """
    hours = interval_s / 3600
    floor, extreme = max(_SPIKE_RATE, _SPIKE_MM / hours), record_mm(interval_s) / 4 / hours
    high = gauges.rate > min(floor, extreme)
    if not high.any():
        return high
    seen = Witnesses.of(gauges, trusted, drift)
    support = np.fmax(seen.wettest, seen.echo)
    if level is not None:
        support = np.where(np.isnan(support), level, support)
    floors = np.where(np.isnan(seen.wettest + seen.echo), extreme, floor)
    return gauges.rate > floors + _SPIKE_FACTOR * support


@dataclass(frozen=True, eq=False)
class Health:
    """By fault and station: whether it is raised, and the suspicion, which raises it at 1."""

    faults: Bools
    suspicion: Floats
    last_rate: Floats
    shifts: Shifts

    @classmethod
    def fresh(cls) -> Self:
        empty = np.zeros((len(Fault), 0))
        return cls(empty > 0, empty, np.zeros(0), Shifts.fresh())

    @cached_property
    def is_at_rest(self) -> bool:
        """Whether a dry step would leave it as it is."""
        held = self.faults, self.suspicion[Fault.NEIGHBOURS :], self.last_rate, self.shifts.totals
        return not any(values.any() for values in held)

    def screen(self, gauges: Gauges, drift: Drift, interval_s: float, level: float | None) -> Bools:
        """(faults, stations) as these readings find them: some clear at once, and spikes rise."""
        at = gauges.stations
        size = max(len(self.last_rate), int(at.max(initial=-1)) + 1)
        faults = widened(self.faults, size).copy()
        if faults.any():
            faults[Fault.BLOCKED, at] &= gauges.rate == 0
            faults[Fault.STUCK, at] &= (
                np.abs(gauges.rate - widened(self.last_rate, size)[at]) < 1e-6
            )
        trusted = np.asarray(~faults[: Fault.SPIKE, at].any(axis=0))
        faults[Fault.SPIKE, at] = spikes(gauges, trusted, drift, interval_s, level)
        return faults

    def after(
        self, faults: Bools, gauges: Gauges, drift: Drift, innovation: Floats, interval_s: float
    ) -> "Health":
        """Once the step is over. `faults` are from `screen`, and `innovation` is standardised."""
        at, size = gauges.stations, faults.shape[1]
        last_rate, suspicion = (widened(a, size).copy() for a in (self.last_rate, self.suspicion))
        depths = np.zeros((2, size))
        if len(at):
            seen = Witnesses.of(gauges, usable(faults)[at], drift)
            change = _suspicion(gauges.rate, last_rate[at], seen, innovation, interval_s)
            suspicion[:, at] = np.minimum(np.maximum(suspicion[:, at] + change, 0), 1)
            # Storms take time to cross a network, so only the radar overhead can keep time.
            timed = ~np.isnan(seen.radar)
            depths[:, at] = np.where(timed, [gauges.rate, seen.radar], 0) * interval_s / 3600
        last_rate[at] = gauges.rate
        shifts = self.shifts.after(np.maximum(depths, 0), interval_s)
        raised = (suspicion > 1 - 1e-9) | (faults & (suspicion > 1e-9))
        raised[Fault.SPIKE] = faults[Fault.SPIKE]
        raised[Fault.CLOCK] = shifts.shifted(faults[Fault.CLOCK], interval_s)
        return Health(raised, suspicion, last_rate, shifts)

    def save(self) -> State:
        shifts = self.shifts
        return {
            "faults": self.faults,
            "suspicion": self.suspicion,
            "last_rate": self.last_rate,
            "shifts": {
                "recent": shifts.recent,
                "products": shifts.products,
                "totals": shifts.totals,
            },
        }

    @classmethod
    def restore(cls, state: State) -> Self:
        return cls(**{**state, "shifts": Shifts(**state["shifts"])})


def usable(faults: Bools) -> Bools:
    """By station. Where only the radar disagrees, it is as likely to be the radar's fault."""
    return np.asarray(~faults[: Fault.RADAR].any(axis=0))


def _suspicion(
    rate: Floats, last_rate: Floats, seen: Witnesses, innovation: Floats, interval_s: float
) -> Floats:
    """(faults, gauges): what this step adds. A comparison with a missing witness is false."""
    low, high = seen.low, seen.high
    near, radar = ~np.isnan(seen.neighbours), ~np.isnan(seen.radar)
    step = min(interval_s, _LONGEST_STEP_S) / _SUSPICION_S
    weight = step * np.where(radar, 1, _ALONE)
    wet = rate > 0
    far_below, far_above = low > _GAIN * rate + 0.5, rate > _GAIN * high + 0.5
    agrees = wet & (rate > low / 2) & (rate < 2 * high)
    odd = (np.abs(innovation) > _INNOVATION) & ((rate < low / 2) | (rate > 2 * high))
    odd &= wet | ~near  # A gauge that stays at 0 among neighbours is judged as blocked.
    # Dry agreement says little, and so clears a doubt slowly.
    relief = step * (2 * agrees + 0.25 * (~wet & ~(low > 0.5)))

    change = np.zeros((len(Fault), len(rate)))
    missed = np.minimum(np.where(near, low, 0) * interval_s / 3600 / _MISSED_MM, 2 * step)
    change[Fault.BLOCKED] = np.where(wet, -1, missed * np.where(radar, 1, 0.6) * (low > 1))
    repeats = wet & (np.abs(rate - last_rate) < 1e-6)
    change[Fault.STUCK] = np.where(repeats, step * (near & (far_below | far_above)), -1)
    change[Fault.LOW_GAIN] = step * (near & wet & far_below) - 2 * step * agrees
    change[Fault.HIGH_GAIN] = weight * (near & far_above & (low > 0.1)) - 2 * step * agrees
    change[Fault.NEIGHBOURS] = np.where(near & odd, weight, -relief)
    change[Fault.RADAR] = np.where(radar & odd, step, -relief)
    return change
