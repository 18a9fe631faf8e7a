"""The seismic network's present time, and which channels are still worth waiting for."""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, State

_CLOCK_ERROR_S = 10.0
"""How far a stamp may be from the network's time, beyond the wait for a packet. A judgement."""
_LENGTH_MEMORY = 0.9
"""The share of a channel's longest packet length that is remembered at each new packet, because
compressed records vary in length. A judgement."""

_START, _LENGTH, _LAST_PACKET, _COMPLETE = range(4)
"""Rows of the table of channels, in seconds: the latest packet's start, the packets' length, the
stopwatch at that packet, and the time up to which samples can be read."""


class WavesClock:
    """The network's time, `now`, which follows the `median` of the channels' latest packet starts.

    So no single wrong clock moves it. Silent channels are left out of the median. Silence is timed
    by a stopwatch that runs on the length of the data delivered, whatever their stamps.
    """

    def __init__(self, late_s: float) -> None:
        self.now = self.median = -math.inf
        self.tolerance_s = _CLOCK_ERROR_S + late_s
        self._late_s = late_s
        self._stopwatch = 0.0
        self._table: Floats = np.empty((4, 0))

    def add_channel(self) -> int:
        """Returns the new channel's number."""
        self._table = np.column_stack([self._table, [-math.inf, 0, -math.inf, -math.inf]])
        return len(self._table.T) - 1

    def record_packet(self, channel: int, start: float, end: float) -> None:
        """Update `median` and `tolerance_s` with a packet's times."""
        row = self._table[:, channel]
        previous, length, last_packet, _ = row.tolist()
        if previous - self.tolerance_s <= start <= previous:
            return
        self._stopwatch = max(self._stopwatch, last_packet + min(abs(start - previous), length))
        row[:_COMPLETE] = start, max(end - start, _LENGTH_MEMORY * length), self._stopwatch
        waits = self._waits_s()
        sending = self._stopwatch - self._table[_LAST_PACKET] <= waits
        starts = np.sort(self._table[_START, sending])
        self.median = float(starts[(len(starts) - 1) // 2])
        self.tolerance_s = _CLOCK_ERROR_S + float(waits[sending].max())

    def set_complete(self, channel: int, until: float) -> None:
        """The channel's samples can now be read up to this time."""
        self._table[_COMPLETE, channel] = until

    def complete_until(self) -> float:
        """The time up to which every channel has delivered, but for those that are overdue."""
        complete = self._table[_COMPLETE]
        awaited = complete[complete + self._waits_s() >= self.now]
        return float(awaited.min()) if len(awaited) else self.now

    def is_far(self, start: float, end: float) -> bool:
        """Whether a packet is stamped too far from `now` to be used."""
        return start > self.now + self.tolerance_s or end < self.now - self.tolerance_s

    def first_wait_s(self) -> float:
        """How long every working channel may take to send its first packet."""
        return self._late_s + float(self._table[_LENGTH].max())

    def most_follow_median(self) -> bool:
        """Whether more channels are with the median than with `now`, silent ones included."""
        near = np.abs(self._table[_START] - [[self.median], [self.now]]) <= self.tolerance_s
        return bool(near[0].sum() > near[1].sum())

    def save(self) -> State:
        names = "start", "length_s", "heard", "complete"
        return {
            "now": self.now,
            "median": self.median,
            "tolerance_s": self.tolerance_s,
            "stopwatch": self._stopwatch,
            "channels": dict(zip(names, self._table.copy(), strict=True)),
        }

    def restore(self, state: State) -> None:
        self.now, self.median = state["now"], state["median"]
        self.tolerance_s, self._stopwatch = state["tolerance_s"], state["stopwatch"]
        self._table = np.array(list(state["channels"].values()))

    def _waits_s(self) -> Floats:
        """How long each channel is waited for."""
        return np.asarray(self._late_s + 2 * self._table[_LENGTH])
