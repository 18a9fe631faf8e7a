"""Holds an accelerometer's wrapped samples at the rail that they passed.

An overflow turns a crest into a trough, which can give more velocity and intensity than the ground
had. Held at the rail, the record is clipped like any other.
"""

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State

_LONGEST_S = 1.0
"""Acceleration is not beyond a rail for longer, so the wrap back was missed. A judgement."""


class RailHold:
    """One channel's memory of a crest that is still beyond a rail when its packet ends."""

    __slots__ = ("_held", "_rail", "_turns")

    def __init__(self) -> None:
        self._turns = self._held = 0
        """How often the crest has wrapped, upwards if positive, and for how many samples."""
        self._rail = 0.0

    def apply(self, x: Floats, wraps: Bools | None, rate_hz: float, *, restart: bool) -> Floats:
        """`wraps` marks the samples that were reached by a leap from the other rail."""
        if restart:
            self._turns = 0
        if wraps is None and not self._turns:
            return x
        held = x.copy()
        for i, value in enumerate(x.tolist()):
            if wraps is not None and wraps[i]:
                if not self._turns:
                    self._rail, self._held = -value, 0
                self._turns -= int(np.sign(value))
            if self._turns:
                held[i], self._held = self._rail, self._held + 1
                if self._held > _LONGEST_S * rate_hz:
                    self._turns = 0
        return held

    def save(self) -> State:
        return {"turns": self._turns, "held": self._held, "rail": self._rail}

    def restore(self, state: State) -> None:
        self._turns, self._held, self._rail = state["turns"], state["held"], state["rail"]
