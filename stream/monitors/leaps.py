"""Holds back flood readings whose stamps leap far ahead, until it is clear whether they are right.

Only backlogs and recordings wait here, since a stamp near its own arrival is right. A leap is borne
out when more senders share it than have gone on at the old time, or when its sender carries on for
hours and nobody else does. The first sender of all has nothing to be compared with, so its
readings are applied at once, and are kept here in case the next sender disagrees.
"""

import math
from dataclasses import asdict, dataclass, field
from operator import attrgetter

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import (
    CounterReading,
    FloodReading,
    FlowReading,
    GaugeReading,
    RadarFrame,
    sender_of,
)

_MOST_READINGS = 1500
"""Held for one sender: a day of its minutes. Past this, the first to have come are dropped."""
_MOST_CELLS, _LEAST_FRAMES = 8_000_000, 26
"""A radar's frames are also limited to 32 MB. But however large they are, enough are held for
five-minute frames to go on alone for longer than the default `late_s`."""
_LONGEST_INTERVAL_S = 86400.0
"""A reading whose interval reaches back to the clock is no leap, if it is daily or shorter."""
_JOINED_S = 60.0
"""Two intervals join up if one ends this near to where the other begins."""
_KINDS = {kind.__name__: kind for kind in (GaugeReading, CounterReading, FlowReading, RadarFrame)}


@dataclass
class _Leap:
    """One sender's readings at a time that nobody has yet confirmed."""

    readings: list[FloodReading] = field(default_factory=list)
    against: list[str] = field(default_factory=list)
    """The senders that have gone on at the old time since it leapt."""
    alone_since: float = math.inf
    """Its first stamp since any of those last reported."""

    @property
    def time(self) -> float:
        """The stamp that came last."""
        return self.readings[-1].time

    def add(self, reading: FloodReading) -> None:
        self.readings.append(reading)
        self.alone_since = min(self.alone_since, reading.time)
        del self.readings[:-_MOST_READINGS]
        if isinstance(reading, RadarFrame):
            del self.readings[: -max(_MOST_CELLS // reading.rate.size, _LEAST_FRAMES)]


class Leaps:
    """The held readings of each sender. Stamps further apart than `leap_s` disagree."""

    def __init__(self, leap_s: float) -> None:
        self._leap_s = leap_s
        self._held: dict[str, _Leap] = {}
        self._first: _Leap | None = _Leap()
        """What the first sender has sent, until another sender or an arrival time agrees."""

    def doubts_first_sender(self, reading: FloodReading, now: float) -> bool:
        """Whether this is far behind an unconfirmed first sender, whose readings are then held."""
        if not (self._first and self._first.readings and reading.time < now - self._leap_s):
            return False
        self._held[sender_of(self._first.readings[0])], self._first = self._first, None
        return True

    def admit(
        self, reading: FloodReading, now: float, *, is_near_arrival: bool
    ) -> list[FloodReading]:
        """The readings that are to be applied now that this one has come, in order of time."""
        sender = sender_of(reading)
        if sender in self._held and self._was_clock_set(self._held[sender], reading):
            del self._held[sender]

        if now > -math.inf and _start(reading) > now + self._leap_s:
            leap = self._held.setdefault(sender, _Leap())
            if leap.readings and reading.time > leap.time + _LONGEST_INTERVAL_S + self._leap_s:
                leap = self._held[sender] = _Leap()  # Two wild stamps do not bear each other out.
            leap.add(reading)
            # It is borne out by its arrival, by other senders, or by going on alone.
            agreeing = [s for s, it in self._held.items() if self._agree(it, leap)]
            against = {other for each in agreeing for other in self._held[each].against}
            is_shared = len(agreeing) > max(len(against - {*agreeing}), 1)
            if not (is_near_arrival or is_shared or leap.time > leap.alone_since + self._leap_s):
                return []
            self._first = None
            return self._release(agreeing)

        self._follow_first_sender(reading, is_near_arrival=is_near_arrival)
        earlier = self._release([sender]) if sender in self._held else []
        if reading.time >= now:  # It goes on at the old time, which speaks against every leap.
            for leap in self._held.values():
                leap.alone_since = math.inf
                if sender not in leap.against:
                    leap.against.append(sender)
        return sorted([*earlier, reading], key=attrgetter("time"))

    def contradicted(self) -> list[FloodReading]:
        """The latest held reading of each sender that others have gone on without."""
        return [leap.readings[-1] for leap in self._held.values() if leap.against]

    def release_uncontradicted(self) -> list[FloodReading]:
        return self._release([sender for sender, leap in self._held.items() if not leap.against])

    def save(self) -> State:
        held = {sender: _saved(leap) for sender, leap in self._held.items()}
        return {"held": held, "first": self._first and _saved(self._first)}

    def restore(self, state: State) -> None:
        self._held = {sender: _restored(leap) for sender, leap in state["held"].items()}
        self._first = state["first"] and _restored(state["first"])

    def _was_clock_set(self, leap: _Leap, reading: FloodReading) -> bool:
        """Whether the sender's stamps went back, so that those which are held were wrong.

        In a backlog that is sent newest first they also go back, but the intervals join up.
        """
        joins_up = abs(reading.time - _start(leap.readings[-1])) <= _JOINED_S
        return reading.time < leap.time - self._leap_s / 2 and not joins_up

    def _agree(self, one: _Leap, other: _Leap) -> bool:
        """Whether the times that they span overlap, or nearly so."""
        apart = max(one.readings[0].time - other.time, other.readings[0].time - one.time)
        return one is other or apart <= self._leap_s

    def _release(self, senders: list[str]) -> list[FloodReading]:
        readings = [each for sender in senders for each in self._held.pop(sender).readings]
        return sorted(readings, key=attrgetter("time"))

    def _follow_first_sender(self, reading: FloodReading, *, is_near_arrival: bool) -> None:
        if first := self._first:
            first.add(reading)
            is_another = sender_of(reading) != sender_of(first.readings[0])
            if is_near_arrival or is_another or first.time > first.alone_since + self._leap_s:
                self._first = None


def _start(reading: FloodReading) -> float:
    """When its interval began. A counter's total and a river reading have none."""
    interval_s = reading.interval_s if isinstance(reading, GaugeReading | RadarFrame) else 0
    return reading.time - min(interval_s, _LONGEST_INTERVAL_S)


def _saved(leap: _Leap) -> State:
    readings = [[type(each).__name__, asdict(each)] for each in leap.readings]
    return {"readings": readings, "against": [*leap.against], "alone_since": leap.alone_since}


def _restored(state: State) -> _Leap:
    readings = [
        _KINDS[kind](**fields | ({"grid": Grid(**fields["grid"])} if "grid" in fields else {}))
        for kind, fields in state["readings"]
    ]
    return _Leap(readings, list(state["against"]), state["alone_since"])
