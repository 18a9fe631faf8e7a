"""Finds dead and clipped channels from their samples, in any unit.

The limits are judgements, which the tests hold to simulated faults.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.compiled import compiled
from fieldcast.stream.model.observations import Waveform

_DEAD_S = 10.0
"""A channel that holds one value for this long is dead."""
_CLIPPED_S = 30.0
"""How long a channel counts as clipped, and how long its extremes are remembered."""
_FLAT_SAMPLES = 3
"""This many equal samples at an extreme are a flat top."""
_SHARP_STEPS = 8
"""A natural crest is flat only if reached by fewer steps of the sensor's resolution than this."""
_RANGE_STEPS = 250
"""A clipped signal spans more steps than this, even from an 8-bit converter."""

_LAST, _REPEATS, _STEP, _RESOLUTION, _LOW, _HIGH, _SINCE_EXTREME, _SINCE_CLIP = range(8)


class ChannelHealth:
    """Whether a channel is dead or clipped, given its samples in order. Both faults clear again."""

    __slots__ = ("_state", "clipped", "dead")

    def __init__(self) -> None:
        inf = math.inf
        self._state = np.array([math.nan, 0, 0, inf, inf, -inf, 0, inf])
        self.dead = False
        """It has held one value for `_DEAD_S`."""
        self.clipped = False
        """It has lately run into a flat top."""

    @property
    def last(self) -> float:
        """The newest sample."""
        return float(self._state[_LAST])

    def update(self, waveform: Waveform) -> None:
        samples = np.ascontiguousarray(waveform.samples, dtype=float)
        self.dead, self.clipped = _scan(samples, float(waveform.rate_hz), self._state)

    def save(self) -> State:
        return {"scan": self._state.tolist(), "dead": self.dead, "clipped": self.clipped}

    def restore(self, state: State) -> None:
        self._state = np.array(state["scan"], dtype=float)
        self.dead, self.clipped = state["dead"], state["clipped"]


@compiled
def _scan(samples: Floats, rate: float, s: Floats) -> tuple[bool, bool]:
    for x in samples:
        s[_SINCE_CLIP] += 1
        s[_SINCE_EXTREME] += 1
        if x == s[_LAST]:
            s[_REPEATS] += 1
            at_extreme = x == s[_LOW] or x == s[_HIGH]
            sharp = (
                min(s[_STEP] / _SHARP_STEPS, (s[_HIGH] - s[_LOW]) / _RANGE_STEPS) > s[_RESOLUTION]
            )
            if s[_REPEATS] == _FLAT_SAMPLES and at_extreme and sharp:
                s[_SINCE_CLIP] = 0
            continue
        s[_REPEATS], s[_STEP], s[_LAST] = 1, abs(x - s[_LAST]), x
        if s[_STEP] < s[_RESOLUTION]:
            s[_RESOLUTION] = s[_STEP]
        if s[_SINCE_EXTREME] > _CLIPPED_S * rate:
            s[_LOW], s[_HIGH] = np.inf, -np.inf
        if x <= s[_LOW] or x >= s[_HIGH]:
            s[_LOW], s[_HIGH], s[_SINCE_EXTREME] = min(s[_LOW], x), max(s[_HIGH], x), 0
    return s[_REPEATS] >= _DEAD_S * rate, s[_SINCE_CLIP] < _CLIPPED_S * rate
