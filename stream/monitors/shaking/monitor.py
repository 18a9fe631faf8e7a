"""The shaking monitor: waveforms and reported peaks in; maps, events and flags out.

Waveform ──> recorders ──> detector ──┐
PeakReading ──> reports ──────────────┼──> catalogue of events ──> publisher
Hypocentre ───────────────────────────┘
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.measures import MEASURES
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import (
    Hypocentre,
    Observation,
    Outcome,
    PeakReading,
    Waveform,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Deferred, Product, RecordPeaks
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.shaking.detector import Detector
from fieldcast.stream.monitors.shaking.events import Catalogue, measured_levels
from fieldcast.stream.monitors.shaking.publisher import Moment, Publisher, station_peaks
from fieldcast.stream.monitors.shaking.recorders import Recorders
from fieldcast.stream.monitors.shaking.refit import Pacer, adopt
from fieldcast.stream.monitors.shaking.reports import Reports
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.station_qc import Judge
from fieldcast.stream.monitors.shaking.stations import Roster

_STALE_S = 15.0


class ShakingMonitor(Monitor):
    def __init__(self, setup: AreaSetup, executor: Executor) -> None:
        settings, roster = setup.settings.table(ShakingSettings), Roster(setup)
        catalogue, judge = Catalogue(roster), Judge(roster)
        self._roster, self._catalogue, self._judge = roster, catalogue, judge
        self._recorders = Recorders(roster, settings, self._beat, self._catch_up)
        self._detector = Detector(roster, self._recorders.instruments, catalogue, judge, settings)
        self._reports = Reports(roster, catalogue, judge, settings)
        self._pacer = Pacer(catalogue, executor)
        self._publisher = Publisher(setup, roster, catalogue)
        self._now: Floats = np.empty((0, len(MEASURES)))
        self._beat_time = -math.inf
        self._updates = 0
        self._finished = False

    def check(self, observation: Observation) -> None:
        if isinstance(observation, Waveform):
            self._recorders.check(observation)

    def update(self, observation: Observation) -> Outcome:
        if isinstance(observation, Waveform):
            return self._recorders.update(observation)
        if isinstance(observation, PeakReading):
            self._updates += 1
            return self._reports.update(observation)
        if isinstance(observation, Hypocentre):
            outcome = self._catalogue.update(observation)
            for event in self._catalogue.events:
                self._reports.settle(event)
            return outcome
        if isinstance(observation, Station):
            self._roster.place(observation)
            self._reports.record.make_room(len(self._roster))
            for event in (*self._catalogue.events, *self._catalogue.retired):
                event.table.make_room(len(self._roster))
                if event.is_open:
                    event.touch()
        return Outcome.ACCEPTED

    def products(self, *, fields: bool) -> Iterator[Product | Deferred]:
        yield from self._publisher.products(self._moment(), fields)
        yield from self._judge.flags.changes()
        if self._finished and (peaks := self._record_peaks()).peaks:
            yield peaks
        self._finished = False

    def finish(self) -> None:
        self._pacer.cancel()
        if self._recorders.instruments:
            self._recorders.finish()
            self._look()
        if self._catalogue.current is None and self._catalogue.events:
            # Reports too weak to open an event are all that there is to map.
            self._catalogue.announce(self._catalogue.events[-1], current=True)
        if event := self._catalogue.current:
            if event.is_open:
                self._catalogue.close(event, event.time)
            self._judge.screen(event)
            if event.needs_fit:
                adopt(self._publisher.refit(event), event, self._roster.layout)
        self._finished = True

    def save(self) -> State:
        return {
            "roster": self._roster.save(),
            "recorders": self._recorders.save(),
            "catalogue": self._catalogue.save(),
            "reports": self._reports.save(),
            "judge": self._judge.save(),
            "pacer": self._pacer.save(),
            "now": self._now,
            "beat_time": self._beat_time,
        }

    def restore(self, state: State) -> None:
        self._roster.restore(state["roster"])
        self._recorders.restore(state["recorders"])
        self._catalogue.restore(state["catalogue"])
        self._reports.restore(state["reports"])
        self._judge.restore(state["judge"])
        self._pacer.restore(state["pacer"])
        self._now, self._beat_time = state["now"], state["beat_time"]
        self._publisher.resume()

    def _look(self) -> None:
        self._beat_time, self._updates = self._recorders.clock.time, self._updates + 1
        self._detector.beat(self._beat_time)
        self._now = self._detector.current()

    def _beat(self) -> None:
        self._look()
        self._pacer.beat(self._beat_time, self._roster.layout)

    def _catch_up(self, row: int) -> None:
        self._detector.catch_up(row, self._recorders.clock.time)

    def _moment(self) -> Moment | None:
        """The newest measures of the recorders, with any reports of about the same time."""
        time = max(self._beat_time, self._reports.time)
        if time == -math.inf:
            return None
        values, event = self._reports.current(time), self._catalogue.current
        if event and event.is_open:
            values[event.table.outlier] = np.nan
        if time - self._beat_time < _STALE_S:
            values[: len(self._now)] = np.fmax(values[: len(self._now)], self._now)
        moving = bool(event and event.is_open) or self._detector.moving(time)
        return Moment(self._updates, time, measured_levels(values), moving)

    def _record_peaks(self) -> RecordPeaks:
        if not len(self._roster):
            return RecordPeaks([])
        peaks = self._reports.record.peaks()
        for row, instrument in self._recorders.instruments.items():
            peaks[row] = np.fmax(peaks[row], instrument.meter.overall())
        time = max(self._beat_time, self._reports.time)
        return RecordPeaks(station_peaks(self._roster.layout, peaks, time))
