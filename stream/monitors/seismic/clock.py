"""Keeps a seismic network's data time, which no single wrong clock can move.

The constants are judgements, made for packets of one to a few seconds.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State

_TICK_S, _GRACE_S = 0.9, 0.1
"""A tick is due after 0.9 s and overdue after 1 s, since channels whose packets are aligned end a
little either side of the second."""
_LEAD_S = 4.0
"""How far past the network's median a packet may start and still move the time."""
_UP_TO_DATE_S = 1.5
"""The next tick waits for the channels that are within this of the network's time."""
_VOTING_TICKS = 3
"""A channel counts towards the median for this many ticks after its last packet."""
_LEAST_STRAYS = 12
"""This many packets far from the median, and at least two a channel, force a tick."""


class NetworkClock:
    """The data time of numbered channels, which ticks about once a second of data.

    A tick is due when every channel has delivered that second, or else when later data come.
    Call `overdue` before applying a packet and `update` after; if either is true, call `tick`.
    `time` is the newest stamp that agrees with the median channel's. It goes back only if more
    channels say so than ever agreed with it, as when the first station to send had a wrong clock.
    """

    def __init__(self, tolerance_s: float) -> None:
        self.time = -math.inf
        self._tolerance_s = tolerance_s
        self._median = self._due = -math.inf
        self._reached = math.inf
        self._ticks = self._strays = 0
        self._starts: list[float] = []
        self._ends: list[float] = []
        self._last_ticks: list[int] = []
        self._awaited: set[int] = set()

    def add(self) -> int:
        """The number of a new channel."""
        self._starts.append(-math.inf)
        self._ends.append(-math.inf)
        self._last_ticks.append(-_VOTING_TICKS)
        return len(self._ends) - 1

    def forget(self, channel: int) -> None:
        """Disregard the channel's stamps so far: its clock has been set back."""
        self._starts[channel] = self._ends[channel] = -math.inf

    def agrees(self, time: float) -> bool:
        return abs(time - self._median) <= self._tolerance_s

    def overdue(self, start: float, end: float) -> bool:
        return end > self._reached + _GRACE_S and start <= self._median + _LEAD_S

    def update(self, channel: int, start: float, end: float) -> bool:
        if end <= self._ends[channel]:
            return False
        self._starts[channel], self._ends[channel] = start, end
        self._last_ticks[channel] = self._ticks
        if start > self._median + _LEAD_S or end < self._median - self._tolerance_s:
            # Many of these and no tick: it may be the whole network that has jumped.
            self._strays += 1
            return self._strays >= max(2 * len(self._ends), _LEAST_STRAYS) or not self._ticks
        if end > self.time:
            self.time = end
        if end < self._due:
            return False
        self._reached = min(self._reached, self.time)
        self._awaited.discard(channel)
        return not self._awaited

    def tick(self) -> Floats:
        """Each channel's clock error in seconds: 0 within the tolerance, NaN if it was silent."""
        starts, ends, last = map(np.array, (self._starts, self._ends, self._last_ticks))
        recent = (last > self._ticks - _VOTING_TICKS) & np.isfinite(ends)
        self._move_median(starts, ends, recent)
        self.time = float(ends[recent & (starts <= self._median + _LEAD_S)].max(initial=self.time))
        present = (ends >= self.time - _UP_TO_DATE_S) & (ends <= self.time)
        self._awaited = set(np.flatnonzero(present).tolist())
        self._due, self._reached = self.time + _TICK_S, math.inf
        error = np.where(self._agreeing(starts, ends), 0.0, ends - self.time)
        error[(last < self._ticks) | ~recent] = np.nan
        self._ticks, self._strays = self._ticks + 1, 0
        return error

    def save(self) -> State:
        return {
            "times": [self.time, self._median, self._due, self._reached],
            "beats": self._ticks,
            "strays": self._strays,
            "starts": np.array(self._starts, dtype=float),
            "ends": np.array(self._ends, dtype=float),
            "heard": np.array(self._last_ticks, dtype=np.int64),
            "awaited": np.array(sorted(self._awaited), dtype=np.int64),
        }

    def restore(self, state: State) -> None:
        self.time, self._median, self._due, self._reached = state["times"]
        self._ticks, self._strays = state["beats"], state["strays"]
        self._starts, self._ends = state["starts"].tolist(), state["ends"].tolist()
        self._last_ticks, self._awaited = state["heard"].tolist(), set(state["awaited"].tolist())

    def _agreeing(self, starts: Floats, ends: Floats) -> Bools:
        earliest, latest = self._median - self._tolerance_s, self._median + self._tolerance_s
        return (starts <= latest) & (ends >= earliest)

    def _move_median(self, starts: Floats, ends: Floats, recent: Bools) -> None:
        if not recent.any():
            return
        agreeing = self._agreeing(starts, ends)
        if 2 * np.sum(recent & agreeing) < np.sum(recent):
            other = _lower_median(ends[recent])
            support = np.sum(recent & (np.abs(ends - other) <= self._tolerance_s))
            if other > self._median or support > np.sum(agreeing):
                self.time = self._median = other
                return
        if np.any(recent & agreeing):
            self._median = max(self._median, _lower_median(ends[recent & agreeing]))


def _lower_median(values: Floats) -> float:
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
