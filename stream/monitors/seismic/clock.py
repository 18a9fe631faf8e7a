"""A network's data time, which no single wrong clock can move."""

import math

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State

_BEAT_S = 0.9
_GRACE_S = 0.1
"""Together a second: channels whose packets are aligned end a little either side of it."""
_LEAD_S = 4.0
"""How far past the network's median a packet may start and still move the time."""
_VOTING_BEATS = 3


class NetworkClock:
    """Follows the stamps of numbered channels, and beats about once a second of data.

    A beat is due when every channel has delivered that second, or else when later data come.
    Call `overdue` before applying a packet and `see` after; if either is true, call `beat`.
    `time` is the newest stamp that agrees with the median channel's. It goes back only if more
    channels say so than ever agreed with it, as when the first station heard was the wrong one.
    """

    def __init__(self, tolerance_s: float) -> None:
        self.time = -math.inf
        self._tolerance_s = tolerance_s
        self._median = self._due = -math.inf
        self._crossed = math.inf
        self._beats = self._strays = 0
        self._starts: list[float] = []
        self._ends: list[float] = []
        self._heard: list[int] = []
        self._awaited: set[int] = set()

    def add(self) -> int:
        """The number of a new channel."""
        self._starts.append(-math.inf)
        self._ends.append(-math.inf)
        self._heard.append(-_VOTING_BEATS)
        return len(self._ends) - 1

    def forget(self, channel: int) -> None:
        """Disregard the channel's stamps so far: its clock has been set back."""
        self._starts[channel] = self._ends[channel] = -math.inf

    def agrees(self, time: float) -> bool:
        return abs(time - self._median) <= self._tolerance_s

    def overdue(self, start: float, end: float) -> bool:
        return end > self._crossed + _GRACE_S and start <= self._median + _LEAD_S

    def see(self, channel: int, start: float, end: float) -> bool:
        if end <= self._ends[channel]:
            return False
        self._starts[channel], self._ends[channel], self._heard[channel] = start, end, self._beats
        if start > self._median + _LEAD_S or end < self._median - self._tolerance_s:
            # Many of these and no beat: it may be the whole network that has jumped.
            self._strays += 1
            return self._strays >= max(2 * len(self._ends), 12) or not self._beats
        if end > self.time:
            self.time = end
        if end < self._due:
            return False
        self._crossed = min(self._crossed, self.time)
        self._awaited.discard(channel)
        return not self._awaited

    def beat(self) -> Floats:
        """Each channel's clock error in seconds: 0 within the tolerance, NaN if it was silent."""
        starts, ends, heard = np.array(self._starts), np.array(self._ends), np.array(self._heard)
        voters = (heard > self._beats - _VOTING_BEATS) & np.isfinite(ends)
        self._vote(starts, ends, voters)
        self.time = float(ends[voters & (starts <= self._median + _LEAD_S)].max(initial=self.time))
        present = (ends >= self.time - 1.5) & (ends <= self.time)
        self._awaited = set(np.flatnonzero(present).tolist())
        self._due, self._crossed = self.time + _BEAT_S, math.inf
        error = np.where(self._agreeing(starts, ends), 0.0, ends - self.time)
        error[(heard < self._beats) | ~voters] = np.nan
        self._beats, self._strays = self._beats + 1, 0
        return error

    def save(self) -> State:
        return {
            "times": [self.time, self._median, self._due, self._crossed],
            "beats": self._beats,
            "strays": self._strays,
            "starts": np.array(self._starts, dtype=float),
            "ends": np.array(self._ends, dtype=float),
            "heard": np.array(self._heard, dtype=np.int64),
            "awaited": np.array(sorted(self._awaited), dtype=np.int64),
        }

    def restore(self, state: State) -> None:
        self.time, self._median, self._due, self._crossed = state["times"]
        self._beats, self._strays = state["beats"], state["strays"]
        self._starts, self._ends = state["starts"].tolist(), state["ends"].tolist()
        self._heard, self._awaited = state["heard"].tolist(), set(state["awaited"].tolist())

    def _agreeing(self, starts: Floats, ends: Floats) -> Bools:
        return (starts <= self._median + self._tolerance_s) & (
            ends >= self._median - self._tolerance_s
        )

    def _vote(self, starts: Floats, ends: Floats, voters: Bools) -> None:
        if not voters.any():
            return
        agreeing = self._agreeing(starts, ends)
        if 2 * np.sum(voters & agreeing) < np.sum(voters):
            other = _lower_median(ends[voters])
            support = np.sum(voters & (np.abs(ends - other) <= self._tolerance_s))
            if other > self._median or support > np.sum(agreeing):
                self.time = self._median = other
                return
        if np.any(voters & agreeing):
            self._median = max(self._median, _lower_median(ends[voters & agreeing]))


def _lower_median(values: Floats) -> float:
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
