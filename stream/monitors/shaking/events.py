"""The last few earthquakes, and the hypocentres that belong to them."""

import math
from collections import deque
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints, State
from fieldcast.estimators.shaking.map import Model
from fieldcast.estimators.shaking.measures import MEASURES, has_any, levels
from fieldcast.stream.model.observations import Hypocentre, Outcome
from fieldcast.stream.monitors.shaking.screening import MOST
from fieldcast.stream.monitors.shaking.stations import Roster

# JOINED: Each station's peaks in one earthquake, whether measured here or reported by the station.

_NOISE_FLOOR = np.array([1e-3, 3e-5, 1e-5, 3e-5, -2.0])
"""Far below what anyone feels. Under it, measured peaks tell of the sensor and not the ground."""
_GROWTH = 0.05
_EVERY = slice(None)


def measured_levels(values: Floats) -> Floats:
    """(stations, 5). An impossible value discredits the station's other measures too."""
    wild = (values > MOST).any(axis=1, keepdims=True)
    return levels(np.maximum(np.where(wild, np.nan, values), _NOISE_FLOOR))


def _no_peaks() -> Floats:
    return np.empty((0, len(MEASURES)))


@dataclass(eq=False)
class StationTable:
    """Each array has a row for every station of the roster. Unknown peaks are NaN."""

    measured: Floats = field(default_factory=_no_peaks)
    rose: Floats = field(default_factory=lambda: np.empty(0))
    """When the measured peaks last grew."""
    reported: Floats = field(default_factory=_no_peaks)
    """The newest report, which the station may yet correct."""
    reported_at: Floats = field(default_factory=lambda: np.empty(0))
    earlier: Floats = field(default_factory=_no_peaks)
    """The greatest of its other reports."""
    withheld: Bools = field(default_factory=lambda: np.empty(0, bool))
    """A fault of the instrument keeps its measured peaks off the map."""
    outlier: Bools = field(default_factory=lambda: np.empty(0, bool))
    """Its neighbours contradict it."""
    growing: Bools = field(default_factory=lambda: np.empty(0, bool))
    """Stronger waves may yet reach it or its neighbours, so it cannot be judged."""

    def make_room(self, count: int) -> None:
        for name, column in list(vars(self).items()):
            blank = math.nan if column.ndim == 2 else False if column.dtype == bool else -math.inf
            added = np.full((count - len(column), *column.shape[1:]), blank)
            setattr(self, name, np.concatenate([column, added]))

    @property
    def reporting(self) -> Bools:
        return np.isfinite(self.reported_at)

    @property
    def count(self) -> int:
        """How many stations have given peaks."""
        return int(np.count_nonzero(self.reporting | np.isfinite(self.rose)))

    def peaks(self) -> Floats:
        sound = np.where(np.isnan(measured_levels(self.measured)), np.nan, self.measured)
        return np.fmax(sound, np.fmax(self.reported, self.earlier))

    def levels(self, rows: Ints | slice = _EVERY) -> Floats:
        """Of the stations with no fault of their own."""
        measured = measured_levels(self.measured[rows])
        measured[self.withheld[rows]] = np.nan
        return np.fmax(measured, levels(np.fmax(self.reported[rows], self.earlier[rows])))

    def mapped_levels(self) -> Floats:
        return np.where(self.outlier[:, None], np.nan, self.levels())

    def measure(self, rows: list[int], values: Floats, withheld: list[bool], time: float) -> bool:
        """True if anything changed by more than a little."""
        before = measured_levels(self.measured[rows])
        self.measured[rows] = np.fmax(self.measured[rows], values)
        after = measured_levels(self.measured[rows])
        rose = ((after > before + _GROWTH) | (np.isnan(before) != np.isnan(after))).any(axis=1)
        self.rose[np.compress(rose, rows)] = time
        changed = rose.any() or (self.withheld[rows] != withheld).any()
        self.withheld[rows] = withheld
        return bool(changed)

    def report(self, row: int, time: float, values: Floats) -> None:
        """Peaks with the stamp of the station's newest report correct it; others can only add."""
        if time < self.reported_at[row]:
            self.earlier[row] = np.fmax(self.earlier[row], values)
        elif time == self.reported_at[row]:
            self.reported[row] = np.where(np.isnan(values), self.reported[row], values)
        else:
            self.earlier[row] = np.fmax(self.earlier[row], self.reported[row])
            self.reported[row], self.reported_at[row] = values, time

    def forget_reports(self, before: float) -> None:
        """Drop the stations whose newest report is older."""
        old = self.reported_at < before
        self.reported[old] = self.earlier[old] = np.nan
        self.reported_at[old], self.outlier[old] = -math.inf, False

    def save(self) -> State:
        return asdict(self)

    @classmethod
    def restored(cls, state: State) -> Self:
        return cls(**{name: column.copy() for name, column in state.items()})


# JOINED: One earthquake: each station's peaks in it, and the model that its maps are made with.

_LEAST_FITTED = 3
"""Stations. With fewer, a fit could only return the prior."""


@dataclass(eq=False)
class Event:
    """`active` is when the ground last moved, and `time` that of the newest data considered.

    `first` is the row of the station that triggered first, or None while all peaks are reported
    ones. `revision` counts all changes, `changes` those that call for a refit, and `fitted` is
    `changes` as it was for `model`. An event is published once it has an `id`.
    """

    number: int
    start: float
    active: float
    time: float
    id: str = ""
    end: float | None = None
    first: int | None = None
    felt: bool = False
    hypocentre: Hypocentre | None = None
    revision: int = 0
    changes: int = 0
    fitted: int = 0
    screened: int = 0
    model: Model = field(default_factory=Model)
    table: StationTable = field(default_factory=StationTable)

    @property
    def is_open(self) -> bool:
        return bool(self.id) and self.end is None

    @property
    def needs_fit(self) -> bool:
        if self.changes == self.fitted:
            return False
        return bool(has_any(self.table.mapped_levels()).sum() >= _LEAST_FITTED)

    def announce(self) -> None:
        self.id = datetime.fromtimestamp(self.start, UTC).strftime("%Y%m%dT%H%M%SZ")

    def measure(self, rows: list[int], values: Floats, withheld: list[bool], time: float) -> None:
        self.changes += self.table.measure(rows, values, withheld, time)
        self.revision += 1

    def touch(self) -> None:
        self.revision, self.changes = self.revision + 1, self.changes + 1

    def save(self) -> State:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {
            "hypocentre": asdict(self.hypocentre) if self.hypocentre else None,
            "model": self.model.save(),
            "table": self.table.save(),
        }

    @classmethod
    def restored(cls, state: State) -> Self:
        table = StationTable.restored(state["table"])
        hypocentre = Hypocentre(**state["hypocentre"]) if state["hypocentre"] else None
        model = Model.restored(state["model"])
        parts: State = {"hypocentre": hypocentre, "model": model, "table": table}
        return cls(**state | parts)


SLOW_WAVES_KM_S = 2.5
"""Slower than S waves, so that strong shaking has come by then."""
_EVENTS, _HYPOCENTRES, _UNPUBLISHED = 4, 64, 256
_SAME_ORIGIN_S = 20.0
"""Agencies' origin times for one earthquake lie within this."""
_FELT_KM = 1500.0
_TRIGGER_DELAY_S, _REPORT_DELAY_S = 45.0, 300.0
"""How long after the waves have come a station may trigger, and stamp its report."""


class Catalogue:
    """`current` is the event of the peak maps: the newest, whether or not it has ended."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self.events: list[Event] = []
        self.current: Event | None = None
        self.retired: deque[Event] = deque(maxlen=_UNPUBLISHED)
        """Those no longer kept, until the publisher takes them. They are not state."""
        self._hypocentres: list[Hypocentre] = []
        self._count = 0

    def numbered(self, number: int | None) -> Event | None:
        return next((event for event in self.events if event.number == number), None)

    def begin(self, start: float) -> Event:
        """A new event, which stays unpublished until it is announced."""
        self._count += 1
        event = Event(self._count, start, start, start)
        event.table.make_room(len(self._roster))
        if len(self.events) == _EVENTS:
            dropped = min(self.events, key=lambda e: (e is self.current, bool(e.id), e.number))
            self.events.remove(dropped)
            if dropped.id:
                self.retired.append(dropped)
        self.events.append(event)
        return event

    def announce(self, event: Event, *, current: bool) -> None:
        event.announce()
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
            event.hypocentre, event.model = found, Model(event.model.covariance)
            event.touch()

    def interrupted(self, event: Event, time: float) -> bool:
        """Whether another earthquake nearby is known to have begun between the event and `time`."""
        later = (h for h in self._hypocentres if event.start + _SAME_ORIGIN_S < h.time <= time + 2)
        return any(self._distance(each) < _FELT_KM / 3 for each in later)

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
        layout = self._roster.layout
        place = layout.plane(hypocentre.lat, hypocentre.lon)
        return float(np.hypot(*(layout.points - place).T).min())
