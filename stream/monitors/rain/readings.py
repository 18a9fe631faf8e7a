"""The gauge readings that may still be revised, and their shares of a step."""

from collections.abc import Callable

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.rain.model import GaugeRates
from fieldcast.stream.model.times import LAST_TIME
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
_EVEN_MM = 0.3
"""This much is added evenly to their pattern, for rain that they all missed. A judgement."""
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
        """[time, depth]: the gauges' mean rain as a running total, at each time of freezing."""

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
        inside = np.array([np.maximum(spans[0], start), np.minimum(spans[1], end)])
        lengths = spans[1] - spans[0]
        depths = _EVEN_MM * np.array([inside[1] - inside[0], lengths]) / lengths
        # Readings of up to half a span's length count, rounded down to whole quarter hours.
        longest_s = np.minimum(lengths / 2 // 900 * 900, LONG_S) + SLACK_S
        for length in np.unique(longest_s):
            used = longest_s == length
            totals = np.interp(np.array([inside, spans])[..., used], *self._running_total(length))
            depths[:, used] += totals[:, 1] - totals[:, 0]
        return np.asarray(depths[0] / depths[1])

    def _running_total(self, longest_s: float) -> Floats:
        """(2, n): times, and the gauges' mean rain up to each, from readings up to this long."""
        begins, ends, depths = self._table[:3, : self._size]
        used = ends - begins <= longest_s
        rates = depths[used] / (ends - begins)[used]
        history = self._history or [[begins.min(initial=LAST_TIME), 0.0]]
        frozen, before = history[-1]
        # Each reading adds a gauge and its rate where it begins, and takes them away where it ends.
        edges = np.maximum(np.concatenate([begins[used], ends[used], [frozen]]), frozen)
        times, at = np.unique(edges, return_inverse=True)
        signs = np.repeat([1, -1, 0], [len(rates), len(rates), 1])
        gauges = np.bincount(at, signs).cumsum()
        rate = np.bincount(at, signs * np.concatenate([rates, rates, [0]])).cumsum()
        mean = np.maximum(rate, 0) * (gauges > 0) / np.maximum(gauges, 1)
        totals = before + (mean[:-1] * np.diff(times)).cumsum()
        return np.concatenate([np.transpose(history), [times[1:], totals]], axis=1)

    def forget(self, until: float) -> None:
        total = float(np.interp(until, *self._running_total(LONG_S)))
        history = self._history or [[float(self.spans[_BEGIN].min(initial=until)), 0.0]]
        self._history = [each for each in history if until - _HISTORY_S < each[0] < until]
        self._history.append([until, total])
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
