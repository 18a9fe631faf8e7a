"""Keeps the last few earthquakes, and gives each the hypocentre that explains it."""

import math
from collections import deque
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import compress

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.measures import levels
from fieldcast.estimators.shaking.posterior import ShakingModel
from fieldcast.stream.model.hypocentres import (
    SAME_ORIGIN_S,
    STRONGEST_STATIONS,
    StrongestPeaks,
    expected_pga,
    same_earthquake,
)
from fieldcast.stream.model.observations import Hypocentre, Outcome
from fieldcast.stream.monitors.shaking.events import SLOW_WAVES_KM_S, Event
from fieldcast.stream.monitors.shaking.stations import SeismicStations

_EVENTS, _UNPUBLISHED = 4, 256
"""How many events are kept, and how many dropped events await publication."""
_HYPOCENTRES, _NEWEST, _REVISED = 256, 32, 64
"""How many hypocentres are kept, how many of them for being new, and how many outdated ones."""
_SAMPLED_STATIONS = 100
"""This many stations stand for the network, in choosing which hypocentres to keep."""
_FELT_KM = 3000.0
"""Even a great earthquake sets off no station from further than this."""
_FAST_WAVES_KM_S = 10.0
"""Faster than P waves over that distance, so that no shaking comes sooner."""
_STAMP_ERROR_S = 2
"""A report may be stamped this long before the origin time of its earthquake."""
_TRIGGER_DELAY_S, _REPORT_DELAY_S = 45.0, 300.0
"""How long after the waves have come a station may trigger, and stamp its report."""
_LONGEST_DELAY_S = _REPORT_DELAY_S + _FELT_KM / SLOW_WAVES_KM_S
_APART_S = 20.0
"""An earthquake this soon after an event's first report cannot be told apart from it by reports."""
_NOTICEABLE_M_S2 = 0.005
"""An earthquake that should give less is lost in noise: it neither opens an event nor ends one."""
_RISE = math.log(3)
"""A coda decays unevenly, but seldom rises by this much from one report to the next."""
_USUAL_EXCESS = 1.5
"""Few reports pass what is expected of their earthquake by more than this, in ln units."""


class Catalogue:
    """The recent events and hypocentres. The peak maps show `current`, even once it has ended."""

    def __init__(self, network: SeismicStations) -> None:
        self._network = network
        self.events: list[Event] = []
        self.current: Event | None = None
        self.retired: deque[Event] = deque(maxlen=_UNPUBLISHED)
        """Dropped events that the publisher has yet to send. They are not saved."""
        self._hypocentres: list[Hypocentre] = []
        """The newest revision of each earthquake, in order of arrival."""
        self._revised: deque[Hypocentre] = deque(maxlen=_REVISED)
        """What those replaced, so that a repeat does not undo a revision."""
        self._count = 0

    def numbered(self, number: int | None) -> Event | None:
        return next((event for event in self.events if event.number == number), None)

    def begin(self, start: float) -> Event:
        """A new event, which stays unpublished until it is announced."""
        self._count += 1
        event = Event(self._count, start, start, start)
        event.table.make_room(len(self._network))
        if len(self.events) == _EVENTS:
            dropped = min(self.events, key=lambda e: (e is self.current, bool(e.id), e.number))
            self.events.remove(dropped)
            if dropped.id:
                self.retired.append(dropped)
        self.events.append(event)
        return event

    def announce(self, event: Event, *, current: bool) -> None:
        """Give it an id, so that it is published. One that is not `current` ends at once."""
        event.id = datetime.fromtimestamp(event.start, UTC).strftime("%Y%m%dT%H%M%SZ")
        self.locate(event)
        if not current:
            self.close(event, event.time)
            return
        if self.current and self.current.is_open:
            self.close(self.current, self.current.time)
        self.current = event

    def close(self, event: Event, time: float) -> None:
        event.end = event.time = max(time, event.time)
        event.table.growing[:] = False
        self.locate(event)
        event.revision += 1

    def update(self, hypocentre: Hypocentre) -> Outcome:
        if hypocentre in self._hypocentres or hypocentre in self._revised:
            return Outcome.DUPLICATE
        for old in [each for each in self._hypocentres if same_earthquake(each, hypocentre)]:
            self._hypocentres.remove(old)
            self._revised.append(old)
        self._hypocentres.append(hypocentre)
        for event in sorted(self.events, key=lambda each: each.start):
            self.locate(event)
        self._prune()
        return Outcome.ACCEPTED

    def locate(self, event: Event, row: int | None = None) -> None:
        """Give it the hypocentre that best explains its peaks, or none if none does.

        If all that is new is a report from `row`, that matters only if it is among the strongest.
        """
        if row is not None and _is_outshaken(event.table.reported, row):
            return
        causes, candidates = [], self._near_in_time(event)
        if candidates and (peaks := self._strongest(event)):
            causes = self._causes(event, peaks, candidates)
        found = next(iter(self._unclaimed(causes, event)), None)
        if found != event.hypocentre:
            event.hypocentre, event.model = found, ShakingModel(event.model.covariance)
            event.mark_changed()

    def interrupted(self, event: Event, row: int, time: float, values: Floats) -> bool:
        """Whether a station's report is of an earthquake that is known to have begun since."""
        own = event.hypocentre.time + SAME_ORIGIN_S if event.hypocentre else event.start
        after, until = max(event.start + _APART_S, own), time + _STAMP_ERROR_S
        if not (later := [each for each in self._hypocentres if after < each.time <= until]):
            return False
        place = self._network.geometry.degrees[:, [row]]
        report = StrongestPeaks.among(place, levels(values[None]))
        if not (report and (later := report.causes(_noticeable(later, place), growing=True))):
            return False
        peaks = self._strongest(event)
        if peaks is None or peaks.excess(later).min() < 0:
            return True  # The event was a foreshock.
        # After a weaker earthquake, a station's first report still holds the event's peaks, and
        # reports that go on without a pause or a rise hold its coda.
        table = event.table
        paused = time > table.reported_at[row] + _APART_S
        rose = (levels(values) > levels(table.reported[row]) + _RISE).any()
        is_new = table.reporting[row] and (paused or rose)
        return bool(is_new and report.excess(later).min() < _USUAL_EXCESS)

    def save(self) -> State:
        return {
            "events": [event.save() for event in self.events],
            "current": self.current.number if self.current else None,
            "hypocentres": [asdict(each) for each in self._hypocentres],
            "revised": [asdict(each) for each in self._revised],
            "count": self._count,
        }

    def restore(self, state: State) -> None:
        self.events = [Event.restored(each) for each in state["events"]]
        self.current, self._count = self.numbered(state["current"]), state["count"]
        self._hypocentres = [Hypocentre(**each) for each in state["hypocentres"]]
        self._revised = deque((Hypocentre(**each) for each in state["revised"]), _REVISED)

    def _strongest(self, event: Event) -> StrongestPeaks | None:
        places, table = self._network.geometry.degrees, event.table
        return StrongestPeaks.among(places, table.mapped_levels(), table.is_bound)

    def _near_in_time(self, event: Event) -> list[Hypocentre]:
        earliest, latest = event.start - _LONGEST_DELAY_S, event.time + SAME_ORIGIN_S
        return [each for each in self._hypocentres if earliest <= each.time <= latest]

    def _causes(
        self, event: Event, peaks: StrongestPeaks, candidates: list[Hypocentre]
    ) -> list[Hypocentre]:
        """Those that can explain the event in time, place and size, the likeliest first.

        Their waves must have come before the peaks, but may have come after the event's start:
        that is how a mainshock takes over from its foreshock.
        """
        km, table = peaks.distances(candidates), event.table
        origins = np.array([each.time for each in candidates])[:, None]
        # A report may bear the origin time itself, so it is allowed no time for the waves' travel.
        reported = np.minimum(table.reported_at[peaks.rows], event.active)
        peaked = np.maximum(table.rose[peaks.rows] - km / _FAST_WAVES_KM_S, reported)
        allowed = _REPORT_DELAY_S if event.first is None else _TRIGGER_DELAY_S
        in_time = (origins <= peaked + SAME_ORIGIN_S) & (km <= _FELT_KM)
        in_time &= event.start <= origins + km / SLOW_WAVES_KM_S + allowed
        timely = list(compress(candidates, in_time.mean(axis=1) >= 0.5))
        if not event.felt:
            timely = _noticeable(timely, self._network.geometry.degrees[:, peaks.rows])
        return peaks.causes(timely, growing=event.first is not None and event.end is None)

    def _unclaimed(self, causes: list[Hypocentre], event: Event) -> list[Hypocentre]:
        """An earthquake explains one event, as do its foreshocks and other agencies' origins."""
        for other in self.events:
            is_earlier = other.id and other.felt and other.start < event.start
            if causes and is_earlier and other.hypocentre and other.table.count > 1:
                peaks, until = self._strongest(other), other.hypocentre.time + SAME_ORIGIN_S
                claimed = self._causes(other, peaks, causes) if peaks else []
                causes = [each for each in causes if each.time > until or each not in claimed]
        return causes

    def _prune(self) -> None:
        """Drop those too old for any event and, for room, the one that shakes the network least."""
        earliest = min((event.start for event in self.events), default=-math.inf) - _LONGEST_DELAY_S
        older, newest = self._hypocentres[:-_NEWEST], self._hypocentres[-_NEWEST:]
        older = [each for each in older if each.time >= earliest]
        if len(older) + len(newest) > _HYPOCENTRES:
            used = {event.hypocentre for event in self.events}
            spare, weakest = [each for each in older if each not in used], 0
            if step := math.ceil(len(self._network) / _SAMPLED_STATIONS):
                places = self._network.geometry.degrees[:, ::step]
                weakest = int(expected_pga(spare, places).argmin())
            older.remove(spare[weakest])
        self._hypocentres = older + newest


def _is_outshaken(peaks: Floats, row: int) -> bool:
    """Whether more stations than judge a hypocentre are stronger, in each measure that it has."""
    own = peaks[row]
    return bool(((peaks > own).sum(axis=0) > STRONGEST_STATIONS)[~np.isnan(own)].all())


def _noticeable(hypocentres: list[Hypocentre], places: Floats) -> list[Hypocentre]:
    if not hypocentres:
        return []
    return list(compress(hypocentres, expected_pga(hypocentres, places) >= _NOTICEABLE_M_S2))
