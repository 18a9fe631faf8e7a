"""Decides when a second of the network's data is complete, so that shaking can be worked out.

The constants are judgements, made for packets of one to a few seconds.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.stream.monitors.seismic.clock import LEAD_S, SeismicClock

_TICK_S, _GRACE_S = 0.9, 0.1
"""A tick is due after 0.9 s and overdue after 1 s, since channels whose packets are aligned end a
little either side of the second."""
_UP_TO_DATE_S = 1.5
"""The next tick waits for the channels that are within this of the network's time."""
_RECENT_TICKS = 3
"""A channel's stamp can set the time for this many ticks after its last packet."""
_LEAST_STRAYS = 12
"""This many packets far from the median, and at least two a channel, force a tick."""


class Ticks:
    """The shaking monitor's wait for its numbered channels. It ticks about once a second of data.

    A tick is due when every channel has delivered that second, or else when later data come.
    Call `overdue` before applying a packet and `update` after; if either is true, call `tick`.
    `time` is the newest stamp that agrees with the clock, and goes back only when the clock does.
    """

    def __init__(self, clock: SeismicClock) -> None:
        self.time = self._due = -math.inf
        self._clock = clock
        self._reached = math.inf
        self._ticks = self._strays = self._jumps = 0
        self._voters: list[int] = []
        """Each channel's number in the clock."""
        self._starts: list[float] = []
        self._ends: list[float] = []
        self._last_ticks: list[int] = []
        self._awaited: set[int] = set()

    def add(self, station: str, axis: str) -> int:
        """The number of a new channel."""
        self._voters.append(self._clock.number(station, axis))
        self._starts.append(-math.inf)
        self._ends.append(-math.inf)
        self._last_ticks.append(-_RECENT_TICKS)
        return len(self._ends) - 1

    def forget(self, channel: int) -> None:
        """Disregard the channel's stamps so far: its clock has been set back."""
        self._starts[channel] = self._ends[channel] = -math.inf
        self._clock.forget(self._voters[channel])

    def overdue(self, start: float, end: float) -> bool:
        return end > self._reached + _GRACE_S and start <= self._clock.median + LEAD_S

    def update(self, channel: int, start: float, end: float) -> bool:
        if end <= self._ends[channel]:
            return False
        self._starts[channel], self._ends[channel] = start, end
        self._last_ticks[channel] = self._ticks
        clock = self._clock
        clock.record(self._voters[channel], start, end)
        if clock.jumps != self._jumps:
            return True
        if start > clock.median + LEAD_S or end < clock.median - clock.tolerance_s:
            # Many of these and no tick: it may be the whole network that has jumped.
            self._strays += not clock.is_overruled(end)
            return self._strays >= max(2 * len(self._ends), _LEAST_STRAYS) or not self._ticks
        if end > self.time:
            self.time = end
        if end < self._due:
            return False
        if self.time < self._reached:
            self._reached = self.time
        self._awaited.discard(channel)
        return not self._awaited

    def tick(self) -> Floats:
        """Each channel's clock error in seconds: 0 within the tolerance, NaN if it was silent."""
        clock = self._clock
        clock.vote()
        if clock.jumps != self._jumps:
            self.time, self._jumps = clock.median, clock.jumps
        starts, ends, last = map(np.array, (self._starts, self._ends, self._last_ticks))
        recent = (last > self._ticks - _RECENT_TICKS) & np.isfinite(ends)
        self.time = float(ends[recent & (starts <= clock.median + LEAD_S)].max(initial=self.time))
        present = (ends >= self.time - _UP_TO_DATE_S) & (ends <= self.time)
        self._awaited = set(np.flatnonzero(present).tolist())
        self._due, self._reached = self.time + _TICK_S, math.inf
        error = np.where(clock.agreeing(starts, ends), 0.0, ends - self.time)
        error[(last < self._ticks) | ~recent] = np.nan
        self._ticks, self._strays = self._ticks + 1, 0
        return error

    def save(self) -> State:
        return {
            "times": [self.time, self._due, self._reached],
            "beats": self._ticks,
            "strays": self._strays,
            "jumps": self._jumps,
            "starts": np.array(self._starts, dtype=float),
            "ends": np.array(self._ends, dtype=float),
            "heard": np.array(self._last_ticks, dtype=np.int64),
            "awaited": np.array(sorted(self._awaited), dtype=np.int64),
        }

    def restore(self, state: State) -> None:
        """The channels must have been added again, in the same order."""
        self.time, self._due, self._reached = state["times"]
        self._ticks, self._strays, self._jumps = state["beats"], state["strays"], state["jumps"]
        self._starts, self._ends = state["starts"].tolist(), state["ends"].tolist()
        self._last_ticks, self._awaited = state["heard"].tolist(), set(state["awaited"].tolist())
