"""The one data clock of shaking and waves: a vote of the channels, which arrival time referees.

A packet is punctual if it ends near its own arrival. While any channels are punctual only they
vote, so no number of wrong clocks or backlogs can displace them. Otherwise, as in a recording, all
channels that are sending vote. How long to wait for a slow channel is each monitor's own matter.

The constants are judgements, made for packets of one to a few seconds.
"""

import math
from array import array

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State

LEAD_S = 4.0
"""How far past the network's median a packet may start and still be of the present."""
_DELAY_S, _AHEAD_S = 10.0, 2.0
"""A punctual packet ends at most this long before its arrival, or this long after."""
_SILENT_S = 1.0
"""A channel votes for this long after a packet, plus the length of two of its packets."""
_REFEREED_S = 30.0
"""For this long after a punctual packet, no majority can set the time back or into the future."""
_LENGTH_MEMORY = 0.9
"""The share of a channel's longest packet length that is remembered at each new packet, because
compressed records vary in length."""
_VOTES_A_ROUND = 4
"""`vote_if_due` votes about this often in one round of all channels' packets."""
_COLUMNS = "starts", "ends", "lengths", "heard", "arrivals"


class SeismicClock:
    """The time that a network's channels agree on.

    `median` is the median end of their latest packets. It only grows, except at one of its `jumps`.
    Without a punctual packet, it goes back only if more channels say so than ever agreed with it,
    as when the first station to send had a wrong clock. Both monitors save it, and either restores.
    """

    def __init__(self, tolerance_s: float) -> None:
        self.tolerance_s = tolerance_s
        self.received = math.inf
        """The present packet's arrival, which the area sets; infinite where it says nothing."""
        self.median = self.median_start = -math.inf
        self.longest_packet_s = 0.0
        self.jumps = 0
        self._delay_s = min(_DELAY_S, tolerance_s)
        self._numbers: dict[tuple[str, str], int] = {}
        # Silence is timed by a stopwatch that runs on the data delivered, whatever their stamps.
        self._stopwatch = self._voted_at = 0.0
        self._unvoted = 0
        self._last_punctual = self._punctual_until = -math.inf
        # For each channel: its latest packet's times, its packets' length, the stopwatch then, and
        # the arrival if it was punctual. These arrays are quick for Python and for NumPy alike.
        self._starts, self._ends, self._lengths = array("d"), array("d"), array("d")
        self._heard, self._arrivals = array("d"), array("d")

    @property
    def is_refereed(self) -> bool:
        """Whether a punctual packet has lately borne the time out."""
        return abs(self.received - self._last_punctual) <= _REFEREED_S

    @property
    def packet_lengths(self) -> Floats:
        """In seconds, by channel number."""
        return np.array(self._lengths)

    def number(self, station: str, axis: str) -> int:
        """A station has one vote on each axis, however many monitors use it."""
        number = self._numbers.setdefault((station, axis), len(self._numbers))
        if number == len(self._ends):
            for column in self._table():
                column.append(-math.inf)
            self._lengths[number] = 0.0
        return number

    def forget(self, channel: int) -> None:
        """Disregard the channel's stamps so far: its clock has been set back."""
        self._starts[channel] = self._ends[channel] = self._heard[channel] = -math.inf
        self._arrivals[channel] = -math.inf

    def agrees(self, time: float) -> bool:
        return abs(time - self.median) <= self.tolerance_s

    def agreeing(self, starts: Floats, ends: Floats) -> Bools:
        return (starts <= self.median + self.tolerance_s) & (ends >= self.median - self.tolerance_s)

    def is_punctual(self, end: float) -> bool:
        return -_AHEAD_S <= self.received - end <= self._delay_s

    def is_set_right(self, before: float, end: float) -> bool:
        """Whether a channel's packet is punctual, and the one before it was plainly ahead."""
        return before > self.received + LEAD_S and self.is_punctual(end)

    def is_overruled(self, end: float) -> bool:
        """Whether punctual stations show that the network's time cannot move to this stamp."""
        return self.is_refereed and not self.median <= end <= self.received + _AHEAD_S

    def record(self, channel: int, start: float, end: float) -> None:
        """Note a packet's times. A repeat, or one a little out of order, changes nothing."""
        before, length, received = self._ends[channel], self._lengths[channel], self.received
        if end <= before <= end + self.tolerance_s and not self.is_set_right(before, end):
            return
        # This runs for every packet, and so compares where `max` and `min` would read better.
        step = abs(start - self._starts[channel])
        heard = self._heard[channel] + (step if step < length else length)
        if heard > self._stopwatch:
            self._stopwatch = heard
        if end - start != length:
            self._lengths[channel] = length = max(end - start, _LENGTH_MEMORY * length)
            self.longest_packet_s = max(self.longest_packet_s, length)
        self._starts[channel], self._ends[channel] = start, end
        self._heard[channel], self._arrivals[channel] = self._stopwatch, -math.inf
        self._unvoted += 1
        if -_AHEAD_S <= received - end <= self._delay_s:
            if received > self._punctual_until or received < self._last_punctual - _REFEREED_S:
                self._follow(start, end)
            self._arrivals[channel] = self._last_punctual = received
            if (until := received + _SILENT_S + 2 * length) > self._punctual_until:
                self._punctual_until = until

    def vote_if_due(self) -> None:
        """Vote often enough to follow the data, at a cost for each packet that does not grow."""
        is_stale = self._stopwatch >= self._voted_at + _SILENT_S
        if is_stale or _VOTES_A_ROUND * self._unvoted >= len(self._ends):
            self.vote()

    def vote(self) -> None:
        self._voted_at, self._unvoted = self._stopwatch, 0
        starts, ends, lengths, heard, arrivals = map(np.array, self._table())
        patience = _SILENT_S + 2 * lengths
        voters = sending = self._stopwatch - heard <= patience
        if is_refereed := self.is_refereed:
            voters = np.abs(self.received - arrivals) <= patience
            if not voters.any():
                is_ahead = (ends > self.received + _AHEAD_S) & (starts > self.median + LEAD_S)
                voters = sending & ~is_ahead
        if not voters.any():
            return
        self.longest_packet_s = float(lengths[sending | voters].max())
        agreeing = self.agreeing(starts, ends)
        if 2 * np.count_nonzero(voters & agreeing) < np.count_nonzero(voters):
            other = _lower_median(ends[voters])
            support = voters & (np.abs(ends - other) <= self.tolerance_s)
            if other > self.median or (support.sum() > agreeing.sum() and not is_refereed):
                self._jump(_lower_median(starts[support]), other)
                return
        if (voters := voters & agreeing).any():
            self.median = max(self.median, _lower_median(ends[voters]))
            self.median_start = _lower_median(starts[voters])

    def save(self) -> State:
        return {
            "received": self.received,
            "medians": [self.median_start, self.median],
            "longest_packet_s": self.longest_packet_s,
            "jumps": self.jumps,
            "stopwatch": self._stopwatch,
            "last_vote": [self._voted_at, self._unvoted],
            "punctual": [self._last_punctual, self._punctual_until],
            "channels": [list(key) for key in self._numbers],
        } | dict(zip(_COLUMNS, map(np.array, self._table()), strict=True))

    def restore(self, state: State) -> None:
        self.received, self.jumps = state["received"], state["jumps"]
        self.median_start, self.median = state["medians"]
        self.longest_packet_s, self._stopwatch = state["longest_packet_s"], state["stopwatch"]
        self._voted_at, self._unvoted = state["last_vote"]
        self._last_punctual, self._punctual_until = state["punctual"]
        self._numbers = {(name, axis): i for i, (name, axis) in enumerate(state["channels"])}
        for name, column in zip(_COLUMNS, self._table(), strict=True):
            column[:] = array("d", state[name])

    def _table(self) -> "tuple[array[float], ...]":
        return self._starts, self._ends, self._lengths, self._heard, self._arrivals

    def _follow(self, start: float, end: float) -> None:
        """The first punctual packet after a spell with none needs no vote to set the time."""
        if start > self.median + LEAD_S or (end < self.median - LEAD_S and not self.is_refereed):
            self._jump(start, end)
        self._punctual_until = -math.inf

    def _jump(self, start: float, end: float) -> None:
        self.median_start, self.median, self.jumps = start, end, self.jumps + 1


def _lower_median(values: Floats) -> float:
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
