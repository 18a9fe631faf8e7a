"""One step of the rain filter, as a pure function of the state before it and the step's input."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.rain import model
from fieldcast.estimators.rain.gauge_qc import GaugeQc, usable
from fieldcast.estimators.rain.model import GaugeRates
from fieldcast.estimators.rain.posterior import Analysis
from fieldcast.estimators.rain.radar_drift import Drift
from fieldcast.estimators.rain.state import SlowState
from fieldcast.estimators.rain.update import JointUpdate, Measurements
from fieldcast.estimators.rain.variances import LearnedVariances

_LEVEL_MEMORY_S = 3600.0
"""A silent gauge's weight in the network's mean rate falls to 1/e in this time. A judgement."""
_MIN_GAUGES = 2.0
"""The spike check uses the network's last mean rate only if this many made it. A judgement."""


@dataclass(frozen=True, slots=True, eq=False)
class RainState:
    """All that past steps hand on to the next.

    `level` is the network's mean rate in mm/h, and `gauges` the number of gauges behind it.
    """

    slow: SlowState
    learning: LearnedVariances
    qc: GaugeQc
    level: float = 0.0
    gauges: float = 0.0

    @classmethod
    def fresh(cls) -> Self:
        return cls(SlowState.prior(), LearnedVariances.fresh(), GaugeQc.fresh())

    def save(self) -> State:
        return {
            "slow": self.slow.save(),
            "learning": asdict(self.learning),
            "health": asdict(self.qc),
            "level": self.level,
            "gauges": self.gauges,
        }

    @classmethod
    def restore(cls, state: State) -> Self:
        slow, qc = SlowState.restore(state["slow"]), GaugeQc.restore(state["health"])
        return cls(slow, LearnedVariances(**state["learning"]), qc, state["level"], state["gauges"])


@dataclass(frozen=True, slots=True, eq=False)
class LeaveOneOut:
    """Readings in rain, in mm/h, and their predictions from past steps and the other gauges."""

    observed: Floats
    mean: Floats
    std: Floats


class StepSolution:
    """The solved step of `interval_s` seconds that ends at `time`. `drift` is at the gauges.

    `analysis` and `faults` are ready at once. The next `state` is worked out only when asked for,
    as most solutions are replaced when the next reading arrives.
    """

    def __init__(
        self, state: RainState, time: float, interval_s: float, gauges: GaugeRates, drift: Drift
    ) -> None:
        self._before = state
        self._elapsed_s = time - state.slow.time
        # Gauges that are yet to report are taken to be as they were, so that the first to report
        # does not set the level of the whole area.
        self._gauges = state.gauges * math.exp((interval_s - self._elapsed_s) / _LEVEL_MEMORY_S)
        recent = state.level if self._gauges >= _MIN_GAUGES else None
        self.faults = state.qc.screen(gauges, drift, interval_s, recent)
        used = usable(self.faults)[gauges.stations]
        count = int(used.sum())
        silent = max(self._gauges - count, 0)
        level = (float(gauges.rate @ used) + silent * state.level) / max(count + silent, 1)
        self._gauges = count + silent * math.exp(-interval_s / _LEVEL_MEMORY_S)

        measured = Measurements(gauges, used, drift, level if count else 0.0, interval_s)
        prior, index = state.slow.advanced(time, gauges.points)
        self._level = level
        learning = state.learning
        self._update = JointUpdate(prior, index, measured, learning.variances)
        if learning.is_outweighed(measured):
            learning = learning.after(self._update, self._elapsed_s)
            self._update = JointUpdate(prior, index, measured, learning.variances)
        self._spread = learning.spread
        self.analysis = Analysis.of(self._update, self._spread)

    @cached_property
    def state(self) -> RainState:
        update, measured = self._update, self._update.measured
        gauges, drift, qc = measured.gauges, measured.drift, self._before.qc
        slow = update.posterior()
        if gauges.rate.any() or drift.terms.any() or not qc.is_idle:
            mean, std = self._left_out
            innovation = (gauges.rate - mean) / std
            qc = qc.after(self.faults, gauges, drift, innovation, measured.interval_s)
            rejected = measured.used & ~usable(qc.faults)[gauges.stations]
            if rejected.any():
                slow = slow.without(update.index[rejected])
        learning = self._before.learning.after(update, self._elapsed_s)
        return RainState(slow, learning, qc, self._level, self._gauges)

    def leave_one_out(self) -> LeaveOneOut | None:
        measured = self._update.measured
        chosen = measured.used & measured.wet
        if not chosen.any():
            return None
        mean, std = self._left_out
        return LeaveOneOut(measured.gauges.rate[chosen], mean[chosen], std[chosen])

    @cached_property
    def _left_out(self) -> tuple[Floats, Floats]:
        mean, std = self._update.left_out
        return mean, std * model.widening(self._spread, mean)
