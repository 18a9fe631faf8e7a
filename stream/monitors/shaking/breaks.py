"""Remembers where a station's record does not show the ground's motion."""

import math
from dataclasses import astuple, dataclass
from enum import IntEnum

from fieldcast.estimators.arrays import State

_EDGE_S = 3.0
"""The motion within this long after a break counts as being at its edge."""
_JOINED_S = 1.0
"""Breaks this close, as on a station's three channels, are one."""
_REMEMBERED_S, _MOST_BREAKS = 600.0, 16
"""How long breaks are kept, and how many. Beyond that number the two oldest are joined."""


class Cause(IntEnum):
    """Why a station's peaks are only lower bounds. The numbers are stored."""

    NONE = 0
    CLIPPED = 1
    GAP = 2
    CLOCK_STEP = 3
    STOPPED = 4
    NO_HORIZONTAL = 5
    NO_POLES = 6


@dataclass(slots=True)
class Break:
    """A spell that a record misses. `edge` is the horizontal PGA just before and after it."""

    cause: Cause
    start: float
    end: float
    edge: float

    def absorb(self, other: "Break") -> None:
        self.start, self.end = min(self.start, other.start), max(self.end, other.end)
        self.edge = max(self.edge, other.edge)


class Breaks:
    """A record's recent breaks, in the order in which they were found."""

    def __init__(self) -> None:
        self.found: list[Break] = []
        self.since = -math.inf
        """The end of the record that this one continues, from another sensor or rate."""
        self.resumed = self.watched_until = -math.inf
        """The stamps between which motion is at the edge of the newest break."""

    def add(self, new: Break, resumed: float) -> None:
        """`resumed` is the stamp with which the record goes on."""
        kept = []
        for old in self.found:
            touches = old.start - _JOINED_S <= new.end and new.start <= old.end + _JOINED_S
            if touches and old.cause == new.cause:
                new.absorb(old)
            elif abs(old.end - new.end) < _REMEMBERED_S:
                kept.append(old)
        if len(kept) == _MOST_BREAKS:
            kept[1].absorb(kept[0])
            del kept[0]
        self.found = [*kept, new]
        self.resumed, self.watched_until = resumed, resumed + _EDGE_S

    def note_motion(self, end: float, peak: float) -> None:
        """Count the peak of a stretch that starts before `watched_until`."""
        if end > self.resumed:
            self.found[-1].edge = max(self.found[-1].edge, peak)

    def save(self) -> State:
        found = [[int(each.cause), *astuple(each)[1:]] for each in self.found]
        return {"found": found, "times": [self.since, self.resumed, self.watched_until]}

    def restore(self, state: State) -> None:
        self.found = [Break(Cause(cause), *rest) for cause, *rest in state["found"]]
        self.since, self.resumed, self.watched_until = state["times"]
