"""Turns one radar's overlapping totals, such as a rolling hour, into periods that do not overlap.

The rain since the previous total is the new total, less what is known to have fallen in the rest of
its period. At the start, and after a missing total, that leaves a longer period. Later totals time
its rain, since each falls by at least the rain that has left it.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.monitors.rain.steps import JITTER_S

SNAPSHOT_S = 900.0 + JITTER_S
"""A frame up to this long may be a snapshot, and the difference of two snapshots is only noise."""
REVISED_S = 7200.0
"""A total changes no period that ended this long before it, since that step may be frozen."""
_ROUNDING = 1e-3
"""A remainder under this share of a total comes from storing the frames as float16."""


class Period(NamedTuple):
    """A radar's mean rate in each cell, in mm/h, with NaN for no data."""

    begin: float
    end: float
    rate: Floats

    @property
    def rain(self) -> Floats:
        """The rate times the seconds, in which unit this module counts all rain."""
        return self.rate * np.float32(self.end - self.begin)


def new_periods(
    total: Period, start: float, earlier: Sequence[Period], later: Sequence[Period]
) -> Iterator[Period]:
    """The periods from `start` to the end of `total`.

    `earlier` are the periods up to `start`, and `later` the totals that begin by the end of this.
    """
    rain = _rain_since(start, total, earlier)
    covering = [each for each in later if each.begin < start + JITTER_S]
    if covering and (wet := rain > 0).any():
        # Later totals hold this rain too, so they bound it. With the median, one bad one cannot.
        bounds = np.array([_remainder(start, each, earlier)[0][wet] for each in covering])
        bounds = np.vstack([rain[wet], np.where(np.isnan(bounds), np.inf, bounds)])
        rain[wet] = np.minimum(rain[wet], np.sort(bounds, axis=0)[len(bounds) // 2])
    edges, least = [start], []
    for before, after in pairwise([total, *later]):
        if after.begin > edges[-1] + JITTER_S and edges[-1] < total.end:
            left, unknown_s = _remainder(start, before, earlier)
            least.append(np.where(unknown_s > JITTER_S, 0, np.fmax(left - after.rain, 0)))
            edges.append(after.begin if after.begin < total.end - JITTER_S else total.end)
    if edges[-1] < total.end:
        least.append(np.zeros_like(rain))
        edges.append(total.end)
    rates = _most_even_rates(rain, np.array(least), np.diff(edges).astype(np.float32))
    return (Period(*span, rate) for span, rate in zip(pairwise(edges), rates, strict=True))


def _rain_since(start: float, total: Period, earlier: Sequence[Period]) -> Floats:
    """Where earlier periods have no data, the remainder is shared evenly with them."""
    remainder, unknown_s = _remainder(start, total, earlier)
    seconds = np.float32(total.end - start)
    return remainder * seconds / (seconds + unknown_s)


def _remainder(start: float, total: Period, earlier: Sequence[Period]) -> tuple[Floats, Floats]:
    """A total less its known rain before `start`, and the seconds before it with no data."""
    known, known_s = np.zeros((2, *total.rate.shape), np.float32)
    for period in earlier:
        if (seconds := np.float32(period.end - max(period.begin, total.begin))) > 0:
            known += seconds * np.fmax(period.rate, 0)
            known_s += seconds * ~np.isnan(period.rate)
    before_s = np.float32(max(start - total.begin, 0))
    # Snapshots among the earlier periods may overlap, and are then averaged.
    remainder = total.rain - known * np.minimum(before_s / np.maximum(known_s, 1), 1)
    remainder[remainder < _ROUNDING * total.rain] = 0
    return remainder, np.maximum(before_s - known_s, 0)


def _most_even_rates(rain: Floats, least: Floats, seconds: Floats) -> Floats:
    """(periods, ny, nx): rates that sum to `rain`, and give each period its `least` if they can."""
    seconds = seconds[:, None, None]
    least = least * np.minimum(rain / np.maximum(least.sum(axis=0), 1e-9), 1)
    level = rain / seconds.sum()
    for _ in range(len(seconds) - 1):
        above = least > level * seconds
        spare = np.maximum(rain - (least * above).sum(axis=0), 0)
        level = spare / np.maximum((seconds * ~above).sum(axis=0), 1)
    rates: Floats = np.maximum(least / seconds, level)
    return rates
