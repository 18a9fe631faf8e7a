"""Keeps the last few earthquakes, and gives each the hypocentre that explains it."""

from collections import deque
from dataclasses import asdict
from datetime import UTC, datetime

import numpy as np

from fieldcast.estimators.arrays import State
from fieldcast.estimators.shaking.posterior import ShakingModel
from fieldcast.stream.model.observations import Hypocentre, Outcome
from fieldcast.stream.monitors.shaking.events import SLOW_WAVES_KM_S, Event
from fieldcast.stream.monitors.shaking.stations import SeismicStations

_EVENTS, _HYPOCENTRES, _UNPUBLISHED = 4, 64, 256
"""How many events and hypocentres are kept, and how many dropped events await publication."""
_SAME_ORIGIN_S = 20.0
"""Agencies' origin times for one earthquake lie within this."""
_FELT_KM, _NEARBY_KM = 1500.0, 500.0
"""How far from the network a hypocentre may be to explain an event, and to cut one short."""
_STAMP_ERROR_S = 2
"""A report may be stamped this long before the origin time of its earthquake."""
_TRIGGER_DELAY_S, _REPORT_DELAY_S = 45.0, 300.0
"""How long after the waves have come a station may trigger, and stamp its report."""


class Catalogue:
    """The recent events and hypocentres. The peak maps show `current`, even once it has ended."""

    def __init__(self, network: SeismicStations) -> None:
        self._network = network
        self.events: list[Event] = []
        self.current: Event | None = None
        self.retired: deque[Event] = deque(maxlen=_UNPUBLISHED)
        """Dropped events that the publisher has yet to send. They are not saved."""
        self._hypocentres: list[Hypocentre] = []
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
        event.revision += 1

    def update(self, hypocentre: Hypocentre) -> Outcome:
        if hypocentre in self._hypocentres:
            return Outcome.DUPLICATE
        self._hypocentres = [*self._hypocentres[1 - _HYPOCENTRES :], hypocentre]
        for event in self.events:
            self.locate(event)
        return Outcome.ACCEPTED

    def locate(self, event: Event) -> None:
        """Give it the newest revision of the last origin that can have caused it."""
        causes = [each for each in self._hypocentres if self._caused(each, event)]
        last = max((each.time for each in causes), default=0.0)
        found = next((h for h in reversed(causes) if h.time >= last - _SAME_ORIGIN_S), None)
        if found and found != event.hypocentre:
            event.hypocentre, event.model = found, ShakingModel(event.model.covariance)
            event.mark_changed()

    def interrupted(self, event: Event, time: float) -> bool:
        """Whether another earthquake nearby is known to have begun between the event and `time`."""
        after, until = event.start + _SAME_ORIGIN_S, time + _STAMP_ERROR_S
        later = (each for each in self._hypocentres if after < each.time <= until)
        return any(self._distance(each) < _NEARBY_KM for each in later)

    def save(self) -> State:
        return {
            "events": [event.save() for event in self.events],
            "current": self.current.number if self.current else None,
            "hypocentres": [asdict(each) for each in self._hypocentres],
            "count": self._count,
        }

    def restore(self, state: State) -> None:
        self.events = [Event.restored(each) for each in state["events"]]
        self.current, self._count = self.numbered(state["current"]), state["count"]
        self._hypocentres = [Hypocentre(**each) for each in state["hypocentres"]]

    def _caused(self, hypocentre: Hypocentre, event: Event) -> bool:
        delay = event.start - hypocentre.time
        allowed = _REPORT_DELAY_S if event.first is None else _TRIGGER_DELAY_S
        if not -_SAME_ORIGIN_S <= delay <= allowed + _FELT_KM / SLOW_WAVES_KM_S:
            return False
        # A hypocentre explains one event: the next, minutes later, has not yet been located.
        for other in self.events:
            explained = other.id and other.felt and other.start >= hypocentre.time - _SAME_ORIGIN_S
            if explained and other.start < event.start and other.table.count > 1:
                return False
        km = self._distance(hypocentre)
        return km <= _FELT_KM and delay <= allowed + km / SLOW_WAVES_KM_S

    def _distance(self, hypocentre: Hypocentre) -> float:
        """To the nearest station, in km."""
        geometry = self._network.geometry
        place = geometry.plane(hypocentre.lat, hypocentre.lon)
        return float(np.hypot(*(geometry.points - place).T).min())
