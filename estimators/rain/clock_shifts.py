"""The check of rain gauges' clocks against the radar. Its thresholds are judgements."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, padded

_LAGS = np.array([0, 1, 2, 3, 4, 6, 9, 12, 18, 24])
_MIN_SHIFT_S = 1700.0
"""Clock shifts are tried at these numbers of steps each way, and count from about half an hour."""
_SHIFT_MEMORY_S = 12 * 3600.0
"""The time in which past rain's weight in the clock check falls to 1/e."""
_RAISE_SHIFT_MM = 8.0
_KEEP_SHIFT_MM = 1.0
_TRACE_MM = 0.05
"""The recent rain needed to raise a clock fault, to keep one raised, and to keep any sums."""
_SHIFT_CORRELATION = 0.9
_SHIFT_IMPROVEMENT = 0.3
"""A shifted gauge must correlate this well with the radar, and by this much more than unshifted."""


@dataclass(frozen=True, slots=True, eq=False)
class ClockShifts:
    """Finds gauges whose rain matches the radar's only when it is moved in time.

    `recent` (2, steps, stations) has the roots of the gauge's and the radar's depths, newest first.
    `products` (2, lags, stations) has their lagged products, for the gauge running behind and
    ahead, and `totals` (2, stations) the depths in mm. Both are sums that fade with time.
    """

    recent: Floats
    products: Floats
    totals: Floats

    @classmethod
    def fresh(cls) -> Self:
        return cls(np.zeros((2, _LAGS[-1] + 1, 0)), np.zeros((2, len(_LAGS), 0)), np.zeros((2, 0)))

    def after(self, depths: Floats, elapsed_s: float) -> "ClockShifts":
        """With the next step's (2, stations) depths, 0 where either is missing."""
        fading, size = math.exp(-elapsed_s / _SHIFT_MEMORY_S), depths.shape[1]
        if not depths.any() and self.totals.max(initial=0) < _TRACE_MM:
            return ClockShifts.fresh()
        roots = np.sqrt(depths)[:, None]
        recent = np.concatenate([roots, padded(self.recent, size)[:, :-1]], axis=1)
        products = fading * padded(self.products, size) + roots * recent[::-1, _LAGS]
        return ClockShifts(recent, products, fading * padded(self.totals, size) + depths)

    def shifted(self, already: Bools, step_s: float) -> Bools:
        """Which stations' clocks are off. It takes less to stay flagged than to become so."""
        least = padded(self.totals, len(already)).min(axis=0)
        wet_enough: Bools = least > np.where(already, _KEEP_SHIFT_MM, _RAISE_SHIFT_MM)
        if not wet_enough.any():
            return wet_enough
        match = self.products / np.sqrt(np.maximum(self.totals[0] * self.totals[1], 1e-9))
        best = match[:, _LAGS * step_s >= _MIN_SHIFT_S].max(axis=(0, 1), initial=0)
        better = best - match[0, 0]
        shifted: Bools = wet_enough & np.where(
            already, better > 0, (best > _SHIFT_CORRELATION) & (better > _SHIFT_IMPROVEMENT)
        )
        return shifted
