"""The solved steps, and the input from which the recent ones can be solved again.

An arrival only notes how far back it matters. The steps from there on are solved when they are
next wanted, each from all of its input at once, so lateness and order change nothing. Steps that
no acceptable input can reach are frozen, an hour of them at a time.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.rain.filter import RainFilter
from fieldcast.estimators.rain.model import MIN_STEP_S
from fieldcast.estimators.rain.posterior import Analysis
from fieldcast.estimators.rain.radar_drift import Drift
from fieldcast.estimators.rain.step import RainState, StepSolution
from fieldcast.estimators.rain.targets import Points
from fieldcast.stream.model.observations import GaugeReading, RadarFrame
from fieldcast.stream.model.regrid import regrid
from fieldcast.stream.monitors.rain.frames import FrameStore, RadarPeriod
from fieldcast.stream.monitors.rain.grid import Geography
from fieldcast.stream.monitors.rain.readings import PATTERNED_S, ReadingTable
from fieldcast.stream.monitors.rain.steps import LONG_S, SLACK_S, next_step

_HOUR = 3600.0
_MARGIN_S = 2 * _HOUR
"""Steps stay open this long past the late horizon: a late frame covers up to an hour, and changes
how the readings of up to an hour that overlap it are split."""
_KEPT_FOR_FLOW_S = 3 * _HOUR
"""Steps that were already frozen are kept this long, for the flow monitor to copy them."""
_CHECKPOINT_BYTES = 400e6
"""Past this much memory in checkpoints, the older ones are thinned to one an hour."""
_end = attrgetter("end")


@dataclass(frozen=True, slots=True, weakref_slot=True, eq=False)
class Piece:
    """A step or a part of one: the step's analysis, with the radar of the part's own time."""

    analysis: Analysis
    period: RadarPeriod | None
    start: float
    end: float

    @property
    def interval_s(self) -> float:
        return self.end - self.start


class RainStep:
    """A solved step. When its input changes, it is replaced by a new one."""

    def __init__(
        self, start: float, end: float, analysis: Analysis, period: RadarPeriod | None
    ) -> None:
        self.start, self.end = start, end
        self.whole = Piece(analysis, period, start, end)
        self._parts = {(start, end): self.whole}

    def part(self, start: float, end: float, frames: FrameStore) -> Piece:
        if (start, end) not in self._parts:
            period = self.whole.period and (frames.period(start, end) or self.whole.period)
            self._parts[start, end] = Piece(self.whole.analysis, period, start, end)
        return self._parts[start, end]


def pieces(
    steps: Sequence[RainStep], frames: FrameStore, start: float, end: float
) -> dict[Piece, float]:
    """What makes up the time from `start` to `end`, and for how many seconds each piece counts."""
    found = {}
    for step in steps[bisect_right(steps, start, key=_end) :]:
        if start <= step.start and step.end <= end:
            found[step.whole] = step.end - step.start
        elif step.start < end:
            low, high = max(start, step.start), min(end, step.end)
            # Rounded outwards, so that the piece stays the same while the clock creeps on.
            first = low - (low - step.start) % MIN_STEP_S
            last = min(first + math.ceil((high - first) / MIN_STEP_S) * MIN_STEP_S, step.end)
            found[step.part(first, last, frames)] = high - low
    return found


def untimed_s(steps: Sequence[RainStep], start: float) -> float:
    """The seconds after `start` in a long, wet step, whose rain may have fallen on either side."""
    for step in steps[bisect_right(steps, start, key=_end) :][:1]:
        is_cut = step.start < start - SLACK_S and step.end - step.start > LONG_S
        if is_cut and step.whole.period is None and step.whole.analysis.rate.any():
            return step.end - start
    return 0.0


class Timeline:
    """Runs a `RainFilter` over the steps, and goes back to a copy of it when late input comes.

    `on_solved` is called with every solution, including those that replace an earlier one.
    """

    def __init__(
        self,
        geography: Geography,
        keep_s: float,
        on_solved: Callable[[RainStep, StepSolution], None],
    ) -> None:
        self.clock = -math.inf
        self.frames = FrameStore()
        self._readings = ReadingTable()
        self._geography, self._keep_s = geography, keep_s
        self._on_solved = on_solved
        self._steps: list[RainStep] = []
        self._frozen = self._frozen_hour = -math.inf
        """The end of the last frozen step, and the whole hour up to which steps are frozen."""
        self._checkpoints = {self._frozen: RainFilter()}
        """Copies of the filter, by the end of the last step that each has solved."""
        self._filter: RainFilter | None = None
        """The filter after the newest step, until it becomes a checkpoint."""
        self._changed = self._radar_changed = math.inf

    def put(self, observation: GaugeReading | RadarFrame, horizon: float) -> bool:
        """Add a reading or frame, and say if that changed anything. Before `horizon` is late."""
        begin, end = observation.time - observation.interval_s, observation.time
        if isinstance(observation, GaugeReading):
            place = self._geography.locate(observation.station)
            changed = self._readings.put(begin, end, observation.rain_mm, place)
            self._changed = min(self._changed, changed)
        else:
            layout = self._geography.layout_for(observation.grid)
            rate = regrid(observation.rate, observation.grid, layout.grid)
            if not np.isnan(rate).all():  # A frame that misses the area must not choose its grid.
                self._geography.fix_layout(observation.grid, layout)
            changed = self.frames.put(observation.source, begin, end, layout.grid, rate)
            self._radar_changed = min(self._radar_changed, changed)
        self.clock = max(self.clock, end)
        if (hour := (horizon - _MARGIN_S) // _HOUR * _HOUR) > self._frozen_hour:
            self._freeze(hour)
        return changed < math.inf

    def steps(self) -> list[RainStep]:
        """The kept steps in order, solved with all input so far. Do not change the list."""
        self._solve(until=math.inf)
        return self._steps

    def _freeze(self, hour: float) -> None:
        self._solve(until=hour)
        steps = self._steps
        count = bisect_right(steps, hour, key=_end)
        if count and steps[count - 1].end > self._frozen:
            self._frozen = steps[count - 1].end
            if count == len(steps):
                self._checkpoint()
            self._checkpoints = {t: f for t, f in self._checkpoints.items() if t >= self._frozen}
            self._readings.forget(self._frozen)
        oldest = min(self.clock - self._keep_s, self._frozen_hour - _KEPT_FOR_FLOW_S)
        expired, self._frozen_hour = min(bisect_right(steps, oldest, key=_end), count), hour
        self.frames.forget(steps[expired].start if expired < count else self._frozen)
        del steps[:expired]

    def _solve(self, until: float) -> None:
        """Solve the steps that end by `until`."""
        if self._radar_changed < math.inf:
            begins, ends = self._readings.spans
            shared = begins[ends > self._radar_changed].min(initial=self._radar_changed)
            self._changed, self._radar_changed = min(self._changed, float(shared)), math.inf
        if self._changed < math.inf:
            self._changed = self._readings.reach(self._changed)
        if self._changed < until:
            self._rewind(self._changed)
        while self._changed < until:
            after = self._steps[-1].end if self._steps else self._frozen
            span = next_step(after, self._readings.spans, self.frames.spans(after))
            if span is None:
                self._changed = math.inf
            elif span[1] > until:
                self._changed = max(after, span[1] - 1e-3)
                return
            else:
                self._append(*span, after)

    def _rewind(self, changed: float) -> None:
        """Drop the steps that input from this time on affects, back to a checkpoint."""
        steps, stale = self._steps, False
        while steps and steps[-1].end > self._frozen:
            last = steps[-1]
            reached = max(last.end, last.start + MIN_STEP_S) > changed
            if not reached and (not stale or last.end in self._checkpoints):
                return
            self._checkpoints.pop(steps.pop().end, None)
            self._filter, stale = None, True

    def _checkpoint(self) -> None:
        if self._filter:
            self._checkpoints[self._steps[-1].end] = self._filter.copy()
        self._filter = None

    def _append(self, start: float, end: float, after: float) -> None:
        self._checkpoint()
        layout, period = self._geography.layout, self.frames.period(start, end)

        def pattern(spans: Floats, places: Floats, start: float, end: float) -> Floats:
            shares = self.frames.shares(spans, layout.fractions(places), start, end)
            lengths = spans[1] - spans[0]
            even = (np.minimum(spans[1], end) - np.maximum(spans[0], start)) / lengths
            # Where the radar saw no rain, or saw nothing, the other gauges may know better.
            if (is_unseen := (lengths > PATTERNED_S) & np.isclose(shares, even)).any():
                shares[is_unseen] = self._readings.network_shares(spans[:, is_unseen], start, end)
            return shares

        gauges, places = self._readings.gauges(start, end, pattern)
        drift = Drift.absent(len(gauges))
        if period and len(gauges):
            radar = self.frames.radar(period, layout.grid.shape, layout.cell_m)
            drift = radar.at(Points(gauges.points, layout.fractions(places)))
        self._filter = self._checkpoints[after].copy()
        solution = self._filter.advance(end, end - start, gauges, drift)
        self._steps.append(RainStep(start, end, solution.analysis, period))
        self._thin_checkpoints()
        self._on_solved(self._steps[-1], solution)

    def _thin_checkpoints(self) -> None:
        """A large network keeps only its latest checkpoints, and the last of each hour."""
        times = list(self._checkpoints)
        room = int(_CHECKPOINT_BYTES / self._checkpoints[times[-1]].state.slow.covariance.nbytes)
        for time, later in pairwise(times[1 : -max(room, 1)]):
            if math.ceil(time / _HOUR) == math.ceil(later / _HOUR):
                del self._checkpoints[time]

    def save(self) -> State:
        frozen = self._steps[: bisect_right(self._steps, self._frozen, key=_end)]
        return {
            "clock": self.clock,
            "frozen": self._frozen,
            "frozen_hour": self._frozen_hour,
            "memory": self._checkpoints[self._frozen].state.save(),
            "steps": [[step.start, step.end, step.whole.analysis.save()] for step in frozen],
            "readings": self._readings.save(),
            "radar": self.frames.save(),
        }

    def restore(self, state: State) -> None:
        self.clock, self._frozen = state["clock"], state["frozen"]
        self._frozen_hour = state["frozen_hour"]
        self._checkpoints = {self._frozen: RainFilter()}
        self._checkpoints[self._frozen].state = RainState.restore(state["memory"])
        self._readings.restore(state["readings"])
        if state["radar"]["frames"]:
            self.frames.restore(state["radar"], self._geography.layout.grid)
        for start, end, analysis in state["steps"]:
            self._steps.append(
                RainStep(start, end, Analysis(**analysis), self.frames.period(start, end))
            )
        self._changed = self._frozen
