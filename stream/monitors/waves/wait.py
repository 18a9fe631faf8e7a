"""Which channels the waves monitor still waits for, and which stamps it can use."""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.stream.monitors.seismic.clock import SeismicClock

_CLOCK_ERROR_S = 10.0
"""How far a stamp may be from the network's time, beyond the wait for a packet. A judgement."""


class BlockWait:
    """The wait of one recording. `now` follows the start of the clock's median packet, forwards."""

    def __init__(self, clock: SeismicClock, late_s: float) -> None:
        self.now = -math.inf
        self._clock, self._late_s = clock, late_s
        self._complete: Floats = np.empty(0)
        """By the clock's channel numbers, the time up to which samples can be read."""

    @property
    def tolerance_s(self) -> float:
        return _CLOCK_ERROR_S + self._late_s + 2 * self._clock.longest_packet_s

    @property
    def first_wait_s(self) -> float:
        """How long every working channel may take to send its first packet."""
        return self._late_s + self._clock.longest_packet_s

    def set_complete(self, channel: int, until: float) -> None:
        """The channel's samples can now be read up to this time."""
        if (short := channel + 1 - len(self._complete)) > 0:
            self._complete = np.append(self._complete, np.full(short, -math.inf))
        self._complete[channel] = until

    def complete_until(self) -> float:
        """The time up to which every channel has delivered, but for those that are overdue."""
        waits = self._late_s + 2 * self._clock.packet_lengths[: len(self._complete)]
        awaited = self._complete[self._complete + waits >= self.now]
        return float(awaited.min()) if len(awaited) else self.now

    def is_far(self, start: float, end: float) -> bool:
        """Whether a packet is stamped too far from `now` to be used."""
        tolerance_s = self.tolerance_s
        return start > self.now + tolerance_s or end < self.now - tolerance_s

    def save(self) -> State:
        return {"now": self.now, "complete": self._complete.copy()}

    def restore(self, state: State) -> None:
        self.now, self._complete = state["now"], state["complete"].copy()
