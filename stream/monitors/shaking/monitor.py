"""The shaking monitor: waveforms and reported peaks in; maps, events and flags out.

Waveform ──> recorders ──> detector ──┐
PeakReading ──> reports ──────────────┼──> catalogue of events ──> publisher
Hypocentre ───────────────────────────┘
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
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
from fieldcast.stream.monitors.seismic.clock import SeismicClock
from fieldcast.stream.monitors.shaking.catalogue import Catalogue
from fieldcast.stream.monitors.shaking.detector import Detector
from fieldcast.stream.monitors.shaking.peak_table import measured_levels, rests_on_a_bound
from fieldcast.stream.monitors.shaking.publisher import CurrentShaking, Publisher, station_peaks
from fieldcast.stream.monitors.shaking.recorders import Recorders
from fieldcast.stream.monitors.shaking.refit import RefitScheduler, adopt
from fieldcast.stream.monitors.shaking.reports import Reports
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.station_qc import StationQC
from fieldcast.stream.monitors.shaking.stations import SeismicStations

_STALE_S = 15.0
"""Measures from waveforms this much older than the newest report are left off the current map."""


class ShakingMonitor(Monitor):
    """The monitor of an area's present shaking, and of each earthquake's peaks."""

    def __init__(
        self, setup: AreaSetup, executor: Executor, clock: SeismicClock | None = None
    ) -> None:
        settings, network = setup.settings.table(ShakingSettings), SeismicStations(setup)
        catalogue, qc = Catalogue(network), StationQC(network)
        self._network, self._catalogue, self._qc = network, catalogue, qc
        clock = clock or SeismicClock(settings.clock_s)
        self._recorders = Recorders(network, setup.settings, clock, self._tick, self._catch_up)
        self._detector = Detector(network, self._recorders.instruments, catalogue, qc, settings)
        self._reports = Reports(network, catalogue, qc, settings)
        self._refits = RefitScheduler(catalogue, executor)
        self._publisher = Publisher(setup, network, catalogue)
        self._now: Floats = np.empty((0, len(MEASURES)))
        self._now_bound: Bools = np.empty(0, bool)
        self._tick_time = -math.inf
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
                self._reports.announce_if_due(event)
            return outcome
        if isinstance(observation, Station):
            self._network.place(observation)
            self._reports.record.make_room(len(self._network))
            for event in (*self._catalogue.events, *self._catalogue.retired):
                event.table.make_room(len(self._network))
                if event.is_open:
                    event.mark_changed()
        return Outcome.ACCEPTED

    def products(self, *, fields: bool) -> Iterator[Product | Deferred]:
        yield from self._publisher.products(self._current_shaking(), fields)
        yield from self._qc.flags.changes()
        yield from self._recorders.choice.flags.changes()
        if self._finished and (peaks := self._record_peaks()).peaks:
            yield peaks
        self._finished = False

    def finish(self) -> None:
        self._refits.cancel()
        if self._recorders.instruments:
            self._recorders.finish()
            self._detect()
        if self._catalogue.current is None and self._catalogue.events:
            # Reports too weak to open an event are all that there is to map.
            self._catalogue.announce(self._catalogue.events[-1], current=True)
        if event := self._catalogue.current:
            if event.is_open:
                self._catalogue.close(event, event.time)
            self._qc.screen(event)
            if event.needs_fit:
                adopt(self._publisher.refit(event), event, self._network.geometry)
        self._finished = True

    def save(self) -> State:
        return {
            "roster": self._network.save(),
            "recorders": self._recorders.save(),
            "catalogue": self._catalogue.save(),
            "reports": self._reports.save(),
            "judge": self._qc.save(),
            "pacer": self._refits.save(),
            "now": self._now,
            "now_bound": self._now_bound,
            "beat_time": self._tick_time,
        }

    def restore(self, state: State) -> None:
        self._network.restore(state["roster"])
        self._recorders.restore(state["recorders"])
        self._catalogue.restore(state["catalogue"])
        self._reports.restore(state["reports"])
        self._qc.restore(state["judge"])
        self._refits.restore(state["pacer"])
        self._now, self._tick_time = state["now"], state["beat_time"]
        self._now_bound = state["now_bound"]
        self._publisher.resume()

    def _detect(self) -> None:
        self._tick_time, self._updates = self._recorders.ticks.time, self._updates + 1
        self._now, self._now_bound = self._detector.tick(self._tick_time)

    def _tick(self) -> None:
        self._detect()
        self._refits.tick(self._tick_time, self._network.geometry)

    def _catch_up(self, row: int) -> None:
        self._detector.catch_up(row, self._recorders.ticks.time)

    def _current_shaking(self) -> CurrentShaking | None:
        """The newest measures of the recorders, with any reports of about the same time."""
        time = max(self._tick_time, self._reports.time)
        if time == -math.inf:
            return None
        reported, event = self._reports.current(time), self._catalogue.current
        measured, is_bound = np.full_like(reported, np.nan), np.zeros(len(reported), bool)
        if time - self._tick_time < _STALE_S:
            measured[: len(self._now)], is_bound[: len(self._now)] = self._now, self._now_bound
        if event and event.is_open:
            reported[event.table.outlier | event.table.silent] = np.nan
            measured[event.table.silent] = np.nan
        is_bound = rests_on_a_bound(
            (measured, is_bound), (reported, self._reports.record.reported_bound)
        )
        levels = measured_levels(np.fmax(measured, reported))
        moving = bool(event and event.is_open) or self._detector.moving(time)
        return CurrentShaking(self._updates, time, levels, is_bound, moving)

    def _record_peaks(self) -> RecordPeaks:
        if not len(self._network):
            return RecordPeaks([])
        peaks, is_bound = self._reports.record.peaks(), self._reports.record.is_bound
        for event in self._catalogue.events:
            is_bound |= event.table.is_bound
        for row, instrument in self._recorders.instruments.items():
            peaks[row] = np.fmax(peaks[row], instrument.meter.record_peaks())
            is_bound[row] |= instrument.sensor.uncorrected
        time = max(self._tick_time, self._reports.time)
        return RecordPeaks(station_peaks(self._network.geometry, peaks, is_bound, time))
