"""Keeps the last few earthquakes, each with its stations' peaks, its hypocentre and its model."""

import math
from collections import deque
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints, State
from fieldcast.estimators.shaking.measures import MEASURES, MOST, has_any, levels
from fieldcast.estimators.shaking.posterior import LEAST_FITTED, ShakingModel
from fieldcast.stream.model.observations import Hypocentre, Outcome
from fieldcast.stream.monitors.shaking.stations import SeismicStations

SLOW_WAVES_KM_S = 2.5
"""Slower than S waves in the crust, so that strong shaking has come by then."""
_NOISE_FLOOR = np.array([1e-3, 3e-5, 1e-5, 3e-5, -2.0])
"""In SI units, far below what anyone feels. Smaller peaks are noise, and are raised to it."""
_GROWTH = 0.05
"""A level has grown when it rises by this: about 5% of a peak."""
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
_EVERY = slice(None)


def measured_levels(values: Floats) -> Floats:
    """(stations, 5) levels. A station with one impossible measure loses its others too."""
    impossible = (values > MOST).any(axis=1, keepdims=True)
    return levels(np.maximum(np.where(impossible, np.nan, values), _NOISE_FLOOR))


def _no_peaks() -> Floats:
    return np.empty((0, len(MEASURES)))


@dataclass(eq=False)
class StationTable:
    """Each station's peaks in one earthquake, measured here or reported by it. NaN is unknown."""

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
    """Stronger waves may yet reach it or its neighbours, so it cannot be checked."""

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
        """The greater of the reported levels and the measured ones that are not withheld."""
        measured = measured_levels(self.measured[rows])
        measured[self.withheld[rows]] = np.nan
        return np.fmax(measured, levels(np.fmax(self.reported[rows], self.earlier[rows])))

    def mapped_levels(self) -> Floats:
        return np.where(self.outlier[:, None], np.nan, self.levels())

    def measure(self, rows: list[int], values: Floats, withheld: list[bool], time: float) -> bool:
        """Enter measured peaks. True if any has grown, or is newly withheld or released."""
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


@dataclass(eq=False)
class Event:
    """One earthquake: its times, its stations' peaks, and the model that its maps are made with.

    `active` is when the ground last moved, and `time` that of the newest data considered.
    `first` is the row of the station that triggered first, or None while all peaks are reported
    ones. `revision` counts all changes, `changes` those that call for a refit, and `fitted` is
    `changes` as it was for `model`. `screened` counts the stations at the last check of them all.
    `felt` says that a peak has passed the trigger. An event is published once it has an `id`.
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
    model: ShakingModel = field(default_factory=ShakingModel)
    table: StationTable = field(default_factory=StationTable)

    @property
    def is_open(self) -> bool:
        return bool(self.id) and self.end is None

    @property
    def needs_fit(self) -> bool:
        if self.changes == self.fitted:
            return False
        return bool(has_any(self.table.mapped_levels()).sum() >= LEAST_FITTED)

    def measure(self, rows: list[int], values: Floats, withheld: list[bool], time: float) -> None:
        self.changes += self.table.measure(rows, values, withheld, time)
        self.revision += 1

    def mark_changed(self) -> None:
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
        model = ShakingModel.restore(state["model"])
        parts: State = {"hypocentre": hypocentre, "model": model, "table": table}
        return cls(**state | parts)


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
