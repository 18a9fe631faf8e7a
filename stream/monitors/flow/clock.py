"""Keeps the flow monitor's data time, so that one sender's wrong clock cannot move it."""

import math

from fieldcast.estimators.arrays import State
from fieldcast.stream.monitors.flags import Flags

_LEAP_S = 6 * 3600
"""A stamp this far ahead of the trusted time needs confirming. A judgement."""
_LATE_READINGS = 3
"""This many late readings in a row flag a station's clock as slow. A judgement."""


class FlowClock:
    """The time that the stamps of rain and river readings agree on, in epoch seconds.

    `now` is the newest stamp, and `trusted` the newest that may make other readings late.
    A sender that leaps ahead may have ended a gap, or may have a wrong clock. It is trusted once
    another joins it, or once it has gone on alone for as long again; if another goes on from the
    old time instead, it is flagged.
    """

    def __init__(self) -> None:
        self.now = self.trusted = -math.inf
        self.flags = Flags("flow")
        self._leap: tuple[str, float] | None = None
        self._ahead: set[str] = set()
        self._late: dict[str, int] = {}

    @property
    def hour(self) -> float:
        """The whole epoch hours of `trusted`."""
        return self.trusted // 3600 if self.trusted > -math.inf else -math.inf

    def is_ahead(self, sender: str) -> bool:
        return sender in self._ahead

    def advance(self, sender: str, time: float) -> None:
        self._late.pop(sender, None)
        if time <= self.trusted + _LEAP_S or self.trusted == -math.inf:
            self._accept(sender, time)
        elif self._leap is None:
            self._leap = sender, time
        elif sender != self._leap[0] or time > self._leap[1] + _LEAP_S:
            first, self._leap = self._leap, None
            self.trusted = min(time, first[1])
            if time < first[1] - _LEAP_S:
                self._leap = first
            self.advance(sender, time)
        if sender not in self._ahead:
            self.now = max(self.now, time)
            self.flags.clear(sender, "clock", time)

    def count_late(self, station: str) -> None:
        """A reading came too late. One may have been delayed; a run of them is a slow clock."""
        self._late[station] = self._late.get(station, 0) + 1
        if self._late[station] >= _LATE_READINGS:
            self.flags.fail(
                station, "clock", self.now, "its readings are stamped too far in the past"
            )

    def save(self) -> State:
        return {
            "now": self.now,
            "trusted": self.trusted,
            "leap": self._leap and list(self._leap),
            "ahead": sorted(self._ahead),
            "late": dict(self._late),
            "flags": self.flags.save(),
        }

    def restore(self, state: State) -> None:
        self.now, self.trusted = state["now"], state["trusted"]
        self._leap = state["leap"] and (state["leap"][0], state["leap"][1])
        self._ahead, self._late = set(state["ahead"]), dict(state["late"])
        self.flags.restore(state["flags"])

    def _accept(self, sender: str, time: float) -> None:
        self._ahead.discard(sender)
        if self._leap and time > self.trusted:
            leaper, leapt = self._leap
            self._leap, self.now = None, time
            if leaper != sender and leapt > time + _LEAP_S / 2:
                self._ahead.add(leaper)
                self.flags.fail(
                    leaper, "clock", time, "its stamps are hours ahead of all other input"
                )
        self.trusted = max(self.trusted, time)
