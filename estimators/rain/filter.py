"""One step of the rain filter, as a pure function of its memory and the step's input."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.rain import model
from fieldcast.estimators.rain.gauge_qc import Health, usable
from fieldcast.estimators.rain.model import Gauges
from fieldcast.estimators.rain.posterior import Analysis
from fieldcast.estimators.rain.radar_drift import Drift
from fieldcast.estimators.rain.state import SlowState
from fieldcast.estimators.rain.update import Evidence, Update
from fieldcast.estimators.rain.variances import Learning

_LEVEL_MEMORY_S = 3600.0
_NETWORK = 2.0
"""Gauges that make a level worth comparing a lone reading with."""


@dataclass(frozen=True, slots=True, eq=False)
class Memory:
    """All that past steps hand on. `level` is the mean rate of the `gauges` that last reported."""

    slow: SlowState
    learning: Learning
    health: Health
    level: float = 0.0
    gauges: float = 0.0

    @classmethod
    def fresh(cls) -> Self:
        return cls(SlowState.prior(), Learning.fresh(), Health.fresh())

    def save(self) -> State:
        return {
            "slow": self.slow.save(),
            "learning": self.learning.save(),
            "health": self.health.save(),
            "level": self.level,
            "gauges": self.gauges,
        }

    @classmethod
    def restore(cls, state: State) -> Self:
        slow, health = SlowState.restore(state["slow"]), Health.restore(state["health"])
        return cls(slow, Learning(**state["learning"]), health, state["level"], state["gauges"])


@dataclass(frozen=True, slots=True, eq=False)
class Predictions:
    """Rates in mm/h at the gauges used in rain, beside what the past and the others predicted."""

    observed: Floats
    mean: Floats
    std: Floats


class Solution:
    """The step of `interval_s` seconds that ends at `time`; `drift` is at the gauges.

    `analysis` and `faults` are ready at once. What only later steps need waits to be asked for,
    as most solutions are replaced when the next reading arrives.
    """

    def __init__(
        self, memory: Memory, time: float, interval_s: float, gauges: Gauges, drift: Drift
    ) -> None:
        self._before = memory
        self._elapsed_s = time - memory.slow.time
        # Gauges that are yet to report are taken to be as they were, so that the first to report
        # does not set the level of the whole area.
        self._gauges = memory.gauges * math.exp((interval_s - self._elapsed_s) / _LEVEL_MEMORY_S)
        recent = memory.level if self._gauges >= _NETWORK else None
        self.faults = memory.health.screen(gauges, drift, interval_s, recent)
        used = usable(self.faults)[gauges.stations]
        count = int(used.sum())
        silent = max(self._gauges - count, 0)
        level = (float(gauges.rate @ used) + silent * memory.level) / max(count + silent, 1)
        self._gauges = count + silent * math.exp(-interval_s / _LEVEL_MEMORY_S)

        evidence = Evidence(gauges, used, drift, level if count else 0.0, interval_s)
        prior, index = memory.slow.advanced(time, gauges.points)
        self._level = level
        learning = memory.learning
        self._update = Update(prior, index, evidence, learning.variances)
        if learning.is_outweighed(evidence):
            learning = learning.after(self._update, self._elapsed_s)
            self._update = Update(prior, index, evidence, learning.variances)
        self._spread = learning.spread
        self.analysis = Analysis.of(self._update, self._spread)

    @cached_property
    def memory(self) -> Memory:
        update, evidence = self._update, self._update.evidence
        gauges, drift, health = evidence.gauges, evidence.drift, self._before.health
        slow = update.posterior()
        if gauges.rate.any() or drift.terms.any() or not health.is_at_rest:
            mean, std = self._left_out
            innovation = (gauges.rate - mean) / std
            health = health.after(self.faults, gauges, drift, innovation, evidence.interval_s)
            condemned = evidence.used & ~usable(health.faults)[gauges.stations]
            if condemned.any():
                slow = slow.without(update.index[condemned])
        learning = self._before.learning.after(update, self._elapsed_s)
        return Memory(slow, learning, health, self._level, self._gauges)

    def predictions(self) -> Predictions | None:
        evidence = self._update.evidence
        chosen = evidence.used & evidence.wet
        if not chosen.any():
            return None
        mean, std = self._left_out
        return Predictions(evidence.gauges.rate[chosen], mean[chosen], std[chosen])

    @cached_property
    def _left_out(self) -> tuple[Floats, Floats]:
        mean, std = self._update.left_out
        return mean, std * model.widening(self._spread, mean)
