"""The gauge readings that may still be revised, and their shares of a step."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.rain.model import GaugeRates
from fieldcast.stream.monitors.rain.frames import DRIZZLE_MM_H
from fieldcast.stream.monitors.rain.steps import LONG_S, SLACK_S

_COLUMNS = ("begin", "end", "rain_mm", "station", "lat", "lon", "x", "y")
_BEGIN, _END, _RAIN, _STATION, _LAT, _LON, _X, _Y = range(len(_COLUMNS))

_SPLIT_VARIANCE = 0.15
"""The extra variance, in units of s², of a rate split from a far longer reading. A judgement: it is
small because these errors cancel in a total."""
_GAP_VARIANCE = 0.5
"""The extra variance of a gauge that read half of the step; it grows as unread over read time. A
judgement."""

PATTERNED_S = 1800.0 + SLACK_S
"""With no radar, a longer reading is shared out in time as the quicker gauges' rain fell."""
_HISTORY_S = 2 * 86400.0
"""The network's mean rain is remembered for as long as a counter's reading can reach back."""

Pattern = Callable[[Floats, Floats, float, float], Floats]
"""For (2, n) spans and (2, n) latitudes and longitudes: the share of rain from start to end."""


class ReadingTable:
    """The gauge readings of the open steps. Each keeps the place that its station had then."""

    def __init__(self) -> None:
        self._table = np.empty((len(_COLUMNS), 64))
        self._size = 0
        self._latest: dict[float, float] = {}
        self._history: list[list[float]] = []
        """[begin, end, depth] for stretches of frozen time: the mean of the short readings."""

    @property
    def spans(self) -> Floats:
        """(2, n): when each begins and ends."""
        return self._table[:2, : self._size]

    def put(self, begin: float, end: float, rain_mm: float, place: tuple[float, ...]) -> float:
        """Add or correct a reading. Returns the time from which rain changed: inf for a repeat."""
        station = place[0]
        if end <= self._latest.get(station, -np.inf):
            rows = self._table[:, : self._size]
            for row in np.flatnonzero((rows[_END] == end) & (rows[_STATION] == station)):
                old_begin, old_mm = rows[_BEGIN, row], rows[_RAIN, row]
                rows[_BEGIN, row], rows[_RAIN, row] = begin, rain_mm
                return np.inf if (old_begin, old_mm) == (begin, rain_mm) else min(begin, old_begin)
        else:
            self._latest[station] = end
        if self._size == self._table.shape[1]:
            self._table = np.concatenate([self._table, np.empty_like(self._table)], axis=1)
        self._table[:, self._size] = begin, end, rain_mm, *place
        self._size += 1
        return begin

    def reach(self, changed: float) -> float:
        """How far back a change from this time on matters, through the shares of long readings."""
        begins, ends = self.spans
        is_shared = (
            (ends - begins > PATTERNED_S)
            & (ends > changed)
            & (self._table[_RAIN, : self._size] > 0)
        )
        return float(begins[is_shared].min(initial=changed))

    def network_shares(self, spans: Floats, start: float, end: float) -> Floats:
        """Of the rain in each of (2, n) spans, the share in a step, going by quicker readings."""

        @cache
        def depth(since: float, until: float, longest_s: float) -> float:
            frozen = self._history[-1][1] if self._history else -np.inf
            parts = [*self._history, self._mean_depth(max(since, frozen), until, longest_s)]
            begins, ends, depths = np.array(parts).T
            overlap = np.maximum(np.minimum(ends, until) - np.maximum(begins, since), 0)
            known = depths @ (overlap / np.maximum(ends - begins, SLACK_S))
            return float(known + DRIZZLE_MM_H * (until - since) / 3600)

        shares = []
        for begin, finish in spans.T.tolist():
            longest_s = min((finish - begin) / 2, LONG_S)
            inside = depth(max(begin, start), min(finish, end), longest_s)
            shares.append(min(inside / depth(begin, finish, longest_s), 1))
        return np.array(shares)

    def _mean_depth(self, since: float, until: float, longest_s: float) -> list[float]:
        """[begin, end, depth] of the part of this time that readings up to `longest_s` cover."""
        begins, ends, depths = self._table[:3, : self._size]
        overlap = np.minimum(ends, until) - np.maximum(begins, since)
        used = (overlap > 0) & (ends - begins <= longest_s)
        if not used.any():
            return [until, until, 0.0]
        begins, ends, depths, overlap = begins[used], ends[used], depths[used], overlap[used]
        begin, end = max(float(begins.min()), since), min(float(ends.max()), until)
        rate = np.average(depths / (ends - begins), weights=overlap)
        return [begin, end, float(rate) * (end - begin)]

    def forget(self, until: float) -> None:
        since = self._history[-1][1] if self._history else -np.inf
        self._history = [part for part in self._history if part[1] > until - _HISTORY_S]
        self._history.append(self._mean_depth(since, until, LONG_S))
        kept = self._table[:, : self._size][:, self.spans[_END] > until]
        self._size = kept.shape[1]
        self._table[:, : self._size] = kept

    def gauges(self, start: float, end: float, pattern: Pattern) -> tuple[GaugeRates, Floats]:
        """Each station's mean rate in the step, and their (2, n) latitudes and longitudes."""
        begins, ends = self.spans
        (met,) = ((ends > start + SLACK_S) & (begins < end - SLACK_S)).nonzero()
        rows = self._table.take(met, axis=1)
        rows = rows.take(np.lexsort((rows[_END], rows[_STATION])), axis=1)
        last = np.ones(len(met), bool)
        last[:-1] = rows[_STATION, 1:] != rows[_STATION, :-1]
        extra_variance: Floats
        if (rows[_BEGIN] == start).all() and (rows[_END] == end).all():
            rate, extra_variance = rows[_RAIN] * (3600 / (end - start)), np.zeros(len(met))
        else:
            rate, extra_variance = _split(rows, last.cumsum() - last, start, end, pattern)
            rows = rows[:, last]
        numbers, points = rows[_STATION].astype(np.int64), rows[_X:].T.copy()
        return GaugeRates(numbers, points, rate, extra_variance), rows[_LAT:_X]

    def save(self) -> State:
        columns = dict(zip(_COLUMNS, self._table[:, : self._size].copy(), strict=True))
        return columns | {"history": list(self._history)}

    def restore(self, state: State) -> None:
        self._history = list(state["history"])
        for begin, end, rain_mm, *place in zip(*(state[c].tolist() for c in _COLUMNS), strict=True):
            self.put(begin, end, rain_mm, tuple(place))


def _split(
    rows: Floats, gauge: Ints, start: float, end: float, pattern: Pattern
) -> tuple[Floats, Floats]:
    """The rate and extra variance of each gauge, from readings that do not fit the step."""
    length = rows[_END] - rows[_BEGIN]
    overlap = np.minimum(rows[_END], end) - np.maximum(rows[_BEGIN], start)
    depth = rows[_RAIN].copy()
    split = (overlap < length - SLACK_S) & (depth > 0)
    depth[split] *= pattern(rows[:2, split], rows[_LAT:_X, split], start, end)
    read = np.bincount(gauge, overlap)
    fit = np.bincount(gauge, overlap**2 / length) / read
    unread = np.maximum((end - start) / read - 1, 0)
    extra_variance = _SPLIT_VARIANCE * (1 - fit) + _GAP_VARIANCE * unread
    return np.bincount(gauge, depth) * 3600 / read, extra_variance
