"""The ensemble monitor: co-sGs members for each radar step, once its gauges have reported.

The waiting times are judgements.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from fieldcast.estimators.arrays import State
from fieldcast.estimators.merging.cosgs import MEMBERS_PER_PATH, CoSgs, path_count
from fieldcast.estimators.merging.scene import HOUR_S
from fieldcast.estimators.rain.model import MIN_STEP_S
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import GaugeReading, Observation, Outcome
from fieldcast.stream.model.products import Deferred, Ensemble
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.rain.monitor import RainMonitor
from fieldcast.stream.monitors.rain.scenes import SceneSource
from fieldcast.stream.monitors.rain.spec import EnsembleSettings
from fieldcast.stream.monitors.rain.steps import SIMILAR_INTERVAL, SLACK_S
from fieldcast.stream.monitors.refit import Mapper

_GRACE_S = 300.0
"""A gauge is no longer waited for once data time is this far past its next reading."""
_CLOSEST_S = 60.0
"""Frames that end closer together than this, as those of two radars may, share a step."""
_RADAR_TIMEOUT_S = 1800.0
"""When the radar is this far behind, members are drawn from the gauges alone."""
_BACKLOG_S = 2 * 3600.0
"""Steps further behind the newest input than this get no members."""


class EnsembleMonitor(Monitor):
    """Issues each radar step's members once, from the input as it stood when the wait ended.

    `rain` is updated with each observation first, and keeps the readings and frames for both.
    """

    def __init__(self, setup: AreaSetup, rain: RainMonitor, map_: Mapper = map) -> None:
        self._rain = rain
        self._draw = partial(_draw, setup.settings.table(EnsembleSettings), map_)
        self._wait = GaugeWait(s.id for s in setup.stations if s.kind in (None, "rain"))
        self._issued = -math.inf
        self._interval_s = 0.0
        """Of the step that ended at `_issued`."""
        self._ready: deque[tuple[SceneSource, SceneSource]] = deque()

    def update(self, observation: Observation) -> Outcome:
        clock = self._rain.timeline.clock
        if isinstance(observation, GaugeReading):
            self._wait.record(observation)
        if clock > -math.inf:
            self._wait.begin(clock)
            while (span := self._next_span()) and not self._wait.awaits(span[1], clock):
                self._issue(*span)
        return Outcome.ACCEPTED

    def finish(self) -> None:
        while span := self._next_span():
            self._issue(*span)

    def products(self, *, fields: bool) -> Iterator[Deferred]:
        while self._ready:
            yield Deferred(partial(self._draw, *self._ready.popleft()))

    def save(self) -> State:
        return {"issued": self._issued, "interval_s": self._interval_s} | self._wait.save()

    def restore(self, state: State) -> None:
        self._wait.restore(state)
        if state["issued"] > -math.inf:
            self._issue(state["issued"] - state["interval_s"], state["issued"])

    def _next_span(self) -> tuple[float, float] | None:
        """The next frame's time or, where frames are missing, a step as long as the last."""
        timeline = self._rain.timeline
        start, length = self._issued, max(self._interval_s, MIN_STEP_S)
        oldest = timeline.clock - _BACKLOG_S
        stale = start < oldest
        begins, ends = timeline.frames.spans(max(start + _CLOSEST_S - SLACK_S, oldest))
        if len(ends) and (stale or begins[0] < start + length - SLACK_S):
            return max(float(begins[0]), start) if stale else start, float(ends[0])
        if start == -math.inf:
            return None
        start += max(oldest - start, 0) // length * length
        given_up = len(ends) or start + length <= timeline.clock - _RADAR_TIMEOUT_S
        return (start, start + length) if given_up else None

    def _issue(self, start: float, end: float) -> None:
        timeline = self._rain.timeline
        self._issued, self._interval_s = end, end - start
        step = SceneSource(timeline, self._rain.layout, start, end)
        if not step.is_empty:
            self._ready.append((step, step.hour(timeline)))
        while self._ready and self._ready[0][0].end < end - _BACKLOG_S:  # Nobody is asking.
            self._ready.popleft()


def _draw(
    settings: EnsembleSettings, map_: Mapper, step: SceneSource, hour: SceneSource
) -> list[Ensemble]:
    scene = step.scene()
    simulator = CoSgs.fit(hour.scene(), settings.few_gauges)
    members = np.empty((settings.members, scene.radar.size), np.float32)
    # A step with nothing to simulate is not sent to the cluster.
    run = map_ if simulator.draws(scene) else map
    paths = range(path_count(settings.members))
    for path, drawn in enumerate(run(partial(simulator.on_path, scene, settings.seed), paths)):
        group = members[path * MEMBERS_PER_PATH :][:MEMBERS_PER_PATH]
        group[:] = drawn[: len(group)]
    grid = step.layout.grid
    shaped = members.reshape(-1, *grid.shape)
    return [Ensemble("rain_rate", scene.time, scene.interval_s, grid, shaped, settings.seed)]


class GaugeWait:
    """Decides whether a radar step should still wait for gauge readings.

    Gauges slower than most of the network, or than hourly, are not waited for.
    """

    def __init__(self, expected: Iterable[str]) -> None:
        self._not_reported = set(expected)
        self._first_due = math.inf
        self._rows: dict[str, int] = {}
        self._latest = np.empty((0, 2))
        """The end and the length of each gauge's latest reading."""

    def begin(self, time: float) -> None:
        """Input began by this time, so an hourly gauge must report within an hour of it."""
        self._first_due = min(self._first_due, time + HOUR_S)

    def record(self, reading: GaugeReading) -> None:
        self._not_reported.discard(reading.station)
        self._first_due = min(self._first_due, reading.time)
        row = self._rows.setdefault(reading.station, len(self._rows))
        if row == len(self._latest):
            self._latest = np.vstack([self._latest, [-math.inf, 0]])
        if reading.time >= self._latest[row, 0]:
            self._latest[row] = reading.time, reading.interval_s

    def awaits(self, end: float, clock: float) -> bool:
        """Whether a reading that reaches `end` is still to be expected."""
        if self._not_reported and clock < self._first_due + _GRACE_S:
            return True
        ends, lengths = self._latest.T
        due = (ends < end - SLACK_S) & (clock < ends + lengths + _GRACE_S)
        return bool(
            due.any() and lengths[due].min() <= SIMILAR_INTERVAL * min(np.median(lengths), HOUR_S)
        )

    def save(self) -> State:
        latest = dict(zip(self._rows, self._latest.tolist(), strict=True))
        return {"first_readings_due": self._first_due, "latest_readings": latest}

    def restore(self, state: State) -> None:
        for station, (end, interval_s) in state["latest_readings"].items():
            self.record(GaugeReading(station, end, 0.0, interval_s))
        self._first_due = state["first_readings_due"]
