"""Turns gauges' running totals into the rain of each interval.

A total may reset, wrap round, or be garbled for a packet or two. These cases are told apart by how
much rain each would imply, and a later reading may show that an earlier one was wrong. So a gauge's
recent totals are interpreted afresh at every arrival, and any interval whose rain has changed is
given out again as a correction. The order of arrival then does not matter.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import CounterReading, GaugeReading, Outcome
from fieldcast.stream.monitors.flags import Flags

_JITTER_MM = 0.05
"""A fall this small is rounding."""
_REPEAT_S = 30.0
"""Radio gauges send each packet several times, so one this soon after confirms nothing."""
_SHORTEST_S = 55.0
"""A reading this soon after an interval's end adds to that interval, since one tip in a few seconds
would look like a cloudburst. It is just under a minute, for gauges that report once a minute."""
_FIRST_INTERVAL_S = 60.0
"""The length given to a gauge's first interval, whose start is not known."""
_LONGEST_S = 2 * 86400.0
"""A rise over a longer silence is not counted, as the total may have been reset meanwhile."""
_MOST_READINGS = 1000
"""Kept for each gauge, which bounds the work of one arrival."""
_FALL_TO_SHARE = 0.9
"""A total must fall below this share of its old value to count as a reset. A judgement."""
_BACK_SHARE = 0.25
"""A total is back if it exceeds its old value by under this share of its leap. A judgement."""
_CLOSE_SHARE, _CLOSE_LEAP_MM = 0.1, 1.0
"""Under this share it is back even if a shower could explain the leap, unless that is as small as
a tip or two. Both are judgements."""
_STORM_GOES_ON_SHARE = 1 / 3
"""A leap was a storm and no return, if rain goes on at this share of its rate. A judgement."""
_UNTIMED_MM = 10.0
"""Of the rise during a long absence, this much may be counted later than it fell. More could raise
an alert for a storm that is long over. A judgement."""
_SPIKE_FACTOR = 3
"""A rise of this many heavy showers, then a fall to zero, is a spike and no reset. A judgement."""
_DOWNPOUR_FACTOR = 5
"""Rain across a reset is believed up to this many times the rate that followed. A judgement."""


def _heavy_mm(seconds: float) -> float:
    """A heavy shower, as a rough depth-duration curve: 3 mm in a minute, 26 in an hour."""
    return float(1 + 25 * (max(seconds, 60) / 3600) ** 0.6)


def _possible_mm(seconds: float) -> float:
    """Near the world's records: 26 mm in a minute, 61 in five, 255 in an hour."""
    return 10 * _heavy_mm(seconds) - 5


class _Increments:
    """The rain between one gauge's successive totals.

    `rain[i]` fell between readings i - 1 and i, or is None if that is not known. `bad` holds the
    readings that are left out; the rain across them is spread evenly.

    `old_total` is the [time, total] before a fall or a leap, since which the counter has stood
    still up to the first of these readings. `old_totals` has the same for each reading, by time.
    """

    def __init__(
        self,
        times: Sequence[float],
        totals: Sequence[float],
        old_total: Sequence[float] | None,
        wrap: float | None,
        horizon_s: float,
    ) -> None:
        self._t, self._total = list(times), list(totals)
        self._wrap, self._horizon_s = wrap, horizon_s
        self._accepted = [0]
        self._before_break: int | None = None
        """The last accepted reading before the total last fell or leapt."""
        self._has_old_total = bool(old_total)
        if old_total:
            self._t.insert(0, old_total[0])
            self._total.insert(0, old_total[1])
            self._accepted, self._before_break = [0, 1], 0
        first = self._accepted[-1]
        self.rain: list[float | None] = [None] * len(self._t)
        self.bad: set[int] = set()
        self.old_totals: dict[float, list[float]] = {}
        for i in range(first + 1, len(self._t)):
            self._interpret(i)
            if (before := self._before_break) is not None and self._has_stood_still(before):
                self.old_totals[self._t[i]] = [self._t[before], self._total[before]]
        self.rain, self.bad = self.rain[first:], {i - first for i in self.bad}

    def _interpret(self, i: int) -> None:
        last = self._accepted[-1]
        for k in (last, self._before_break):
            if k is not None and 0 < self._total[k] - self._total[i] <= _JITTER_MM:
                self._total[i] = self._total[k]
                break
        if self._before_break is not None and self._is_back(self._before_break, last, i):
            self._resume(self._before_break, i)
            self._before_break = None
        elif self._is_possible_rise(last, i):
            self._accept(i, self._total[i] - self._total[last])
        elif (before := self._before_spike(last, i)) is not None:
            self._resume(before, i)
        elif (rain := self._across_restart(last, i)) is not None:
            self._before_break = last
            self._accept(i, rain)
        elif (first := self._start_of_new_level(i)) is not None:
            self._before_break = last
            self._accept(first, self._into_new_level(last, first, i))
            self._accept(i, self._total[i] - self._total[first])
        else:
            self.bad.add(i)

    def _accept(self, i: int, rain: float | None) -> None:
        last = self._accepted[-1]
        for a, b in pairwise(range(last, i + 1)):
            share = (self._t[b] - self._t[a]) / (self._t[i] - self._t[last])
            self.rain[b] = None if rain is None else rain * share
        self._accepted.append(i)

    def _resume(self, before: int, i: int) -> None:
        """Go on from `before`, as if nothing since had come."""
        while self._accepted[-1] != before:
            self.bad.add(self._accepted.pop())
        rise, seconds = self._total[i] - self._total[before], self._t[i] - self._t[before]
        self._accept(i, rise)
        if seconds > self._horizon_s:
            self._spread_over_horizon(before, i, rise if seconds <= _LONGEST_S else 0.0)

    def _spread_over_horizon(self, before: int, i: int, rise: float) -> None:
        """Put the rise of a long absence in the intervals that can still be corrected."""
        share = self._horizon_s / (self._t[i] - self._t[before])
        rain, start = max(rise * share, min(rise, _UNTIMED_MM)), self._t[i] - self._horizon_s
        for a, b in pairwise(range(before, i + 1)):
            self.rain[b] = rain * max(self._t[b] - max(self._t[a], start), 0) / self._horizon_s

    def _is_possible_rise(self, a: int, b: int) -> bool:
        rise = self._total[b] - self._total[a]
        return rise == 0 or 0 < rise <= _possible_mm(self._t[b] - self._t[a])

    def _is_back(self, before: int, last: int, i: int) -> bool:
        """Whether the total has returned to where it was, so that the break was no reset."""
        if not self._is_possible_rise(before, i):
            return False
        if self._total[last] > self._total[before]:
            return self._total[i] < self._total[last]
        if not self._is_possible_rise(last, i):
            return True
        leap = self._total[i] - self._total[last]
        excess = self._total[i] - self._total[before]
        if not self._has_stood_still(before) or excess > _BACK_SHARE * leap:
            return False
        is_long_ago = self._has_old_total and before == 0
        if not is_long_ago and self._t[last] - self._t[self._first_after(before)] < _REPEAT_S:
            return True
        is_close = excess <= _CLOSE_SHARE * leap and leap > _CLOSE_LEAP_MM
        is_sudden = leap > _heavy_mm(self._t[i] - self._t[last])
        return (is_close or is_sudden) and not self._storm_goes_on(last, i)

    def _first_after(self, before: int) -> int:
        return self._accepted[bisect_right(self._accepted, before)]

    def _has_stood_still(self, before: int) -> bool:
        """Whether the total is still where the break after `before` left it."""
        return self._total[self._first_after(before)] == self._total[self._accepted[-1]]

    def _storm_goes_on(self, last: int, i: int) -> bool:
        """Whether the rise that follows `i` is like the one that led to it."""
        following = bisect_left(self._t, self._t[i] + _SHORTEST_S)
        if following == len(self._t) or not self._is_possible_rise(i, following):
            return False
        longer = max((self._t[following] - self._t[i]) / (self._t[i] - self._t[last]), 1)
        leap, rise = self._total[i] - self._total[last], self._total[following] - self._total[i]
        return rise >= _STORM_GOES_ON_SHARE * leap * longer

    def _before_spike(self, last: int, i: int) -> int | None:
        """The reading before `last`, if `last` was a rise that has been taken back."""
        earlier = (k for k in reversed(self._accepted) if self._t[last] - self._t[k] >= _REPEAT_S)
        lower = (k for k in reversed(self._accepted) if self._total[k] != self._total[last])
        before = next(lower, None)
        if before is None or before < next(earlier, 0) or not self._is_possible_rise(before, i):
            return None
        if self._before_break is not None and before <= self._before_break:
            return None
        if self._total[i] > self._total[last]:
            return None
        if self._across_restart(last, i) is None:
            return before
        # It could be a reset after real rain, unless it lands just where it was.
        rise, seconds = self._total[last] - self._total[before], self._t[last] - self._t[before]
        is_odd = self._total[i] > 0 or rise > _SPIKE_FACTOR * _heavy_mm(seconds)
        return before if self._total[i] == self._total[before] and is_odd else None

    def _across_restart(self, last: int, i: int) -> float | None:
        """The rain, if the total has plainly wrapped round or started again from zero."""
        old, new, seconds = self._total[last], self._total[i], self._t[i] - self._t[last]
        if new > _FALL_TO_SHARE * old:
            return None
        if self._wrap and self._wrap - old <= _heavy_mm(seconds):
            rain = self._wrap - old + new
            return rain if rain <= _possible_mm(seconds) else None
        return new if new <= _heavy_mm(seconds) else None

    def _start_of_new_level(self, i: int) -> int | None:
        """The first of the rejected readings just before `i`, if they and `i` agree for long."""
        first = i
        while first - 1 > self._accepted[-1] and self._is_possible_rise(first - 1, first):
            first -= 1
        return first if self._t[i] - self._t[first] >= _REPEAT_S else None

    def _into_new_level(self, last: int, first: int, i: int) -> float | None:
        """The rain across a reset in a downpour; None if this is more likely another gauge."""
        old, new = self._total[last], self._total[first]
        rain = new + (self._wrap - old if self._wrap else 0)
        seconds = self._t[first] - self._t[last]
        rate_since = (self._total[i] - new) / (self._t[i] - self._t[first])
        pours = new < old and rain <= min(
            _possible_mm(seconds), _DOWNPOUR_FACTOR * rate_since * seconds
        )
        return rain if pours else None


@dataclass(slots=True)
class _Counter:
    """One gauge's recent totals, and the intervals that have been made of them.

    `ends` are the times at which intervals end, and `given` has the [rain_mm, interval_s] that was
    last given out for each. `doubted` has the times of the readings that are left out. With
    `is_cut`, earlier readings have been dropped, so the first interval can no longer change.
    `old_total` is a dropped [time, total] to which the counter may yet return.
    """

    times: list[float] = field(default_factory=list)
    totals: list[float] = field(default_factory=list)
    ends: list[float] = field(default_factory=list)
    given: list[list[float] | None] = field(default_factory=list)
    doubted: list[float] = field(default_factory=list)
    is_cut: bool = False
    old_total: list[float] | None = None

    def put(self, time: float, total: float) -> bool:
        """Add or correct a total, and say whether that changed anything."""
        at = bisect_left(self.times, time)
        if self.times[at : at + 1] == [time]:
            is_new, self.totals[at] = self.totals[at] != total, total
            return is_new
        self.times.insert(at, time)
        self.totals.insert(at, total)
        at = bisect_left(self.ends, time)
        if all(abs(time - end) >= _SHORTEST_S for end in self.ends[max(at - 1, 0) : at + 1]):
            self.ends.insert(at, time)
            self.given.insert(at, None)
        return True

    def changes(self, station: str, increments: _Increments) -> list[GaugeReading]:
        sums: dict[int, float] = {}
        for time, rain in zip(self.times, increments.rain, strict=True):
            if rain is not None:
                at = max(bisect_right(self.ends, time) - 1, 0)
                sums[at] = sums.get(at, 0.0) + rain
        found = []
        for at in range(self.is_cut, len(self.ends)):
            interval_s = self.ends[at] - self.ends[at - 1] if at else _FIRST_INTERVAL_S
            is_known = at in sums and interval_s <= _LONGEST_S
            # An interval that was given out cannot be withdrawn, only corrected to zero.
            now = [round(sums[at], 6) if is_known else 0.0, interval_s]
            if (is_known or self.given[at]) and now != self.given[at]:
                self.given[at] = now
                found.append(GaugeReading(station, self.ends[at], now[0], interval_s))
        return found

    def forget(self, before: float, increments: _Increments) -> None:
        """Drop what later readings cannot change, and the middle of a run of equal totals."""
        if self.totals[-3:] == self.totals[-1:] * 3 and self.times[-2] not in self.ends[-2:]:
            del self.times[-2], self.totals[-2]
        before = max(before, self.times[-_MOST_READINGS:][0])
        at = bisect_right(self.ends, before) - 2
        if at > 0 and (self.ends[at] not in self.doubted or len(self.times) > _MOST_READINGS):
            first = bisect_left(self.times, self.ends[at])
            del self.times[:first], self.totals[:first], self.ends[:at], self.given[:at]
            self.is_cut, self.old_total = True, increments.old_totals.get(self.times[0])


class Counters:
    """The running totals of all of an area's gauges."""

    def __init__(self, horizon_s: float = 7200.0) -> None:
        self._horizon_s = horizon_s
        self._counters: dict[str, _Counter] = {}
        self.flags = Flags("counter")

    @staticmethod
    def check(reading: CounterReading) -> None:
        if reading.total_mm < 0 or reading.total_mm > (reading.wrap_mm or reading.total_mm):
            raise BadInput(f"a total of {reading.total_mm:g} mm is below 0 or past the wrap")

    def update(self, reading: CounterReading) -> tuple[Outcome, list[GaugeReading]]:
        """The intervals that are new or changed, in order of time."""
        self.check(reading)
        counter = self._counters.setdefault(reading.station, _Counter())
        if counter.times and (
            reading.time < counter.times[-1] - self._horizon_s
            or (counter.is_cut and reading.time < counter.times[0])
        ):
            return Outcome.LATE, []
        if not counter.put(reading.time, reading.total_mm):
            return Outcome.DUPLICATE, []
        increments = _Increments(
            counter.times, counter.totals, counter.old_total, reading.wrap_mm, self._horizon_s
        )
        self._flag(reading.station, counter, increments)
        changes = counter.changes(reading.station, increments)
        counter.forget(counter.times[-1] - self._horizon_s, increments)
        return Outcome.ACCEPTED, changes

    def save(self) -> State:
        stations = {
            station: {
                "times": [*counter.times],
                "totals": [*counter.totals],
                "ends": [*counter.ends],
                "given": [*counter.given],
                "doubted": [*counter.doubted],
                "is_cut": counter.is_cut,
                "old_total": counter.old_total,
            }
            for station, counter in self._counters.items()
        }
        return {"stations": stations, "flags": self.flags.save()}

    def restore(self, state: State) -> None:
        for station, saved in state["stations"].items():
            lists = {name: list(saved[name]) for name in ("times", "totals", "ends", "doubted")}
            given = [list(pair) if pair else None for pair in saved["given"]]
            self._counters[station] = _Counter(
                **lists, given=given, is_cut=saved["is_cut"], old_total=saved["old_total"]
            )
        self.flags.restore(state["flags"])

    def _flag(self, station: str, counter: _Counter, increments: _Increments) -> None:
        for at in sorted(increments.bad):
            if at - 1 not in increments.bad and counter.times[at] not in counter.doubted:
                old, new = counter.totals[at - 1], counter.totals[at]
                if at == 0 and counter.old_total:
                    old = counter.old_total[1]
                reason = f"the total went from {old:g} to {new:g} mm, which is not counted as rain"
                self.flags.fail(station, "spike", counter.times[at], reason)
        counter.doubted = [counter.times[at] for at in sorted(increments.bad)]
        if len(counter.times) - 1 not in increments.bad:
            self.flags.clear(station, "spike", counter.times[-1])
