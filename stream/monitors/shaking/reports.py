"""Checks the peaks that stations report themselves, and assigns them to earthquakes."""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.measures import MEASURES, possible
from fieldcast.stream.model.observations import Outcome, PeakReading
from fieldcast.stream.monitors.shaking.catalogue import Catalogue
from fieldcast.stream.monitors.shaking.events import Event
from fieldcast.stream.monitors.shaking.peak_table import StationTable
from fieldcast.stream.monitors.shaking.spec import ShakingSettings
from fieldcast.stream.monitors.shaking.station_qc import StationQC
from fieldcast.stream.monitors.shaking.stations import SeismicStations

GAP_S = 90.0
"""Reports further apart than this are of different earthquakes."""
_WRONG_CLOCK_S = 600.0
"""This near another event, a lone report more likely has a wrong stamp than a new cause."""
_CURRENT_S = 15.0
"""How long a report describes the present shaking."""


class Reports:
    """The peaks that stations report. `record` holds each station's newest, and its greatest."""

    def __init__(
        self,
        network: SeismicStations,
        catalogue: Catalogue,
        qc: StationQC,
        settings: ShakingSettings,
    ) -> None:
        self._network, self._catalogue, self._qc = network, catalogue, qc
        pga = settings.trigger_m_s2
        # The trigger, and about what goes with it in the other measures, by rule of thumb.
        self._felt = np.array([pga, pga / 20, pga / 50, pga / 20, 2 * np.log10(pga) + 4.4])
        self.record = StationTable()
        self.record.make_room(len(network))

    @property
    def time(self) -> float:
        """The newest stamp that a second station has come near, or that an event has accepted."""
        stamps, event = np.sort(self.record.reported_at)[-2:], self._catalogue.current
        if not len(stamps):
            return -math.inf
        agreed = stamps[-1] if stamps[-1] <= stamps[0] + _CURRENT_S else stamps[0]
        return float(max(agreed, event.time if event and event.first is None else -math.inf))

    def update(self, reading: PeakReading) -> Outcome:
        row, time = self._network.rows[reading.station], reading.time
        given = np.array([getattr(reading, name) for name in MEASURES], dtype=float)
        values = possible(given)
        self._check_range(row, time, given, values)
        if np.isnan(values).all():
            return Outcome.ACCEPTED
        current, event = self._catalogue.current, self._event_of(row, time, values)
        long_past = current and time < current.start - _WRONG_CLOCK_S and current.table.count > 1
        if event is None and long_past:
            return Outcome.LATE
        event = event or self._catalogue.begin(time)
        self.record.report(row, time, values, reading.lower_bound)
        self._add(event, row, time, values, reading.lower_bound)
        self.announce_if_due(event)
        self._check_clocks(event, row, time)
        self._qc.screen_one(event, row)
        return Outcome.ACCEPTED

    def announce_if_due(self, event: Event) -> None:
        """Announce the event if there is now reason to, and end the one before."""
        catalogue, several = self._catalogue, event.table.count > 1
        current = catalogue.current
        if event.id:
            return
        near = current is not None and abs(event.start - current.start) < _WRONG_CLOCK_S
        if event.hypocentre or (event.felt and (several or not near)):
            older = current is not None and event.start < current.start and current.table.count > 1
            catalogue.announce(event, current=not older)
        elif several and current and current.is_open and event.start > current.active:
            catalogue.close(current, current.time)

    def current(self, time: float) -> Floats:
        """(stations, 5): the reports that still describe the ground at `time`."""
        fresh = np.abs(self.record.reported_at - time) <= _CURRENT_S
        return np.where(fresh[:, None], self.record.reported, np.nan)

    def save(self) -> State:
        return self.record.save()

    def restore(self, state: State) -> None:
        self.record = StationTable.restored(state)

    def _event_of(self, row: int, time: float, values: Floats) -> Event | None:
        def distance(event: Event) -> float:
            return max(event.start - time, time - event.active, 0)

        def fits(event: Event) -> bool:
            last = event.table.reported_at[row]
            again = np.isfinite(last) and time >= last + GAP_S
            if again or distance(event) >= GAP_S:
                return False
            return not self._catalogue.interrupted(event, row, time, values)

        return min(filter(fits, reversed(self._catalogue.events)), key=distance, default=None)

    def _add(self, event: Event, row: int, time: float, values: Floats, is_bound: bool) -> None:
        """Stations may report all day: weak reports neither start an event nor prolong one."""
        before = np.fmax(event.table.reported[row], event.table.earlier[row])
        table = event.table
        table.report(row, time, values, is_bound)
        is_still = not (np.fmax(table.reported[row], table.earlier[row]) >= self._felt).any()
        table.still_until[row] = math.inf if is_still else -math.inf
        event.time, start = max(event.time, time), event.start
        if (values >= self._felt).any():
            if not (event.felt or event.id):
                # The calm before an earthquake must not contradict its first reports.
                event.table.forget_reports(time - _CURRENT_S)
                event.screened = 0
            if event.first is None:
                event.start = min(event.start, time) if event.felt else time
            if not (values <= before).any() or (values > before).any():
                event.active = max(event.active, time)
            event.felt = True
        self._catalogue.locate(event, row if event.start == start else None)
        event.mark_changed()

    def _check_range(self, row: int, time: float, given: Floats, values: Floats) -> None:
        wrong = np.flatnonzero(np.isnan(values) > np.isnan(given))
        if len(wrong):
            reason = f"it reports a {MEASURES[wrong[0]]} of {given[wrong[0]]:g}, which cannot be"
            self._qc.flag(row, "range", time, reason)
        else:
            self._qc.unflag(row, "range", time)

    def _check_clocks(self, event: Event, row: int, time: float) -> None:
        """A station alone in an event, near one that others share, has a wrong clock."""
        current = self._catalogue.current
        if current is None or current.table.count < 2:
            return
        if event is current:
            self._qc.unflag(row, "clock", time)
            self._qc.expire(time)
        for lone in self._catalogue.events:
            error = lone.start - current.start
            if lone.felt and lone is not current and abs(error) < _WRONG_CLOCK_S:
                rows = np.flatnonzero(lone.table.reporting)
                if len(rows) == 1 and not current.table.reporting[rows[0]]:
                    reason = f"its report is stamped {error:+.0f} s from the other stations'"
                    self._qc.flag(int(rows[0]), "clock", current.time, reason)
