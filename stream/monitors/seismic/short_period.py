"""Restores the long periods that a short-period seismometer cuts off, from its poles.

A pair of poles p, q passes s² / (s - p)(s - q) of the ground's velocity. So if y is the record,

    velocity = y - (p + q) ∫y + p q ∫∫y,

and a single pole is the case q = 0. The record's offset and the two constants of integration are
unknown, and add a quadratic in time. It is fitted by recursive least squares, and taken away. The
fit's memory grows until it is a third-order Butterworth high-pass, so a start or a gap in the
middle of an earthquake leaves no transient to ring on.
"""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.compiled import compiled
from fieldcast.stream.model.places import Gain, sensed_by

_HIGH_PASS_HZ = 0.02
"""A fifth of the corner that velocity is given later, so that it shifts the peaks little."""
_COUNT, _RECORD, _RESIDUAL, _SLOPE, _CURVATURE = range(5)
_SHORT_PERIOD_BANDS = "GDES"
"""SEED's band codes for a sensor whose corner is at a period under 10 s."""

UNCORRECTED = "is short-period, and misses slow motion: give its poles in StationXML"


def is_uncorrected(code: str, gain: Gain) -> bool:
    """Whether the code is a short-period seismometer's, and its poles are not known.

    Samples that come in m/s, with a gain of 1, are taken to be the ground's velocity already.
    """
    if gain.unit != "m/s" or abs(gain.counts) == 1 or gain.poles or sensed_by(code) != "m/s":
        return False
    return code[0] in _SHORT_PERIOD_BANDS or code[1] == "P"


class PoleCorrection:
    """The memory of one channel's correction: a row for each pair of poles, or single pole."""

    __slots__ = ("_memory",)

    def __init__(self) -> None:
        self._memory: Floats | None = None

    def apply(self, steps: Floats, gain: Gain, rate_hz: float, *, restart: bool) -> Floats:
        """Turn the steps from sample to sample into those of a sensor with a flat response."""
        # Conjugates sort side by side, and so do real poles after them.
        poles = sorted((complex(*pole) / rate_hz for pole in gain.poles), key=_conjugates_first)
        pairs = list(zip(poles[::2], [*poles[1::2], 0j], strict=False))
        if restart or self._memory is None or len(self._memory) != len(pairs):
            self._memory = np.zeros((len(pairs), 5))
        corner = 2 * math.pi * _HIGH_PASS_HZ / rate_hz
        for (p, q), memory in zip(pairs, self._memory, strict=True):
            steps = _undo_poles(steps, -(p + q).real, (p * q).real, corner, memory)
        return steps * gain.share_of_passband

    def save(self) -> State:
        return {"memory": None if self._memory is None else self._memory.copy()}

    def restore(self, state: State) -> None:
        self._memory = None if state["memory"] is None else state["memory"].copy()


def _conjugates_first(pole: complex) -> tuple[bool, float]:
    return not pole.imag, abs(pole)


@compiled
def _undo_poles(steps: Floats, once: float, twice: float, corner: float, m: Floats) -> Floats:
    """Time is in samples. Only differences from the fit are kept, so no sum grows without end."""
    out = np.empty(len(steps))
    for i, step in enumerate(steps):
        middle = m[_RECORD] + step / 2
        bend = twice * middle - m[_CURVATURE]
        residual = m[_RESIDUAL] + step + once * middle + m[_SLOPE] + bend / 2
        n = m[_COUNT]
        scale = (n + 1) * (n + 2) * (n + 3)
        m[_SLOPE] += bend - residual * max(18 * (2 * n + 1) / scale, 2 * corner**2)
        m[_CURVATURE] += residual * max(60 / scale, corner**3)
        residual -= residual * max(3 * (3 * n * n + 3 * n + 2) / scale, 2 * corner)
        out[i] = residual - m[_RESIDUAL]
        m[_COUNT], m[_RECORD], m[_RESIDUAL] = n + 1, m[_RECORD] + step, residual
    return out
