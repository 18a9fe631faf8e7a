"""Radar frames on the area's grid, kept compressed for as long as the longest window."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import asdict, dataclass
from functools import cache, lru_cache
from operator import attrgetter

import numpy as np
import zstandard

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.rain import lattice
from fieldcast.estimators.rain.radar_drift import DELAY_S, MAX_RADAR_MM_H, Radar
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.regrid import regrid
from fieldcast.stream.monitors.rain.rolling_radar import REVISED_S, SNAPSHOT_S, Period, new_periods
from fieldcast.stream.monitors.rain.steps import JITTER_S, SLACK_S

_HOLD_S = 900.0
_HELD_WEIGHT = 0.4
"""The last frame stands in for a missing one for this long, at this weight. Both are judgements."""
_DRIZZLE_MM_H = 0.3
"""Added to the radar's pattern, so that rain which it missed is split evenly. A judgement."""
_UNPACKED_FRAMES = 16
"""This many frames are also cached uncompressed."""
_end, _order = attrgetter("end"), attrgetter("end", "source")


@dataclass(frozen=True, slots=True, eq=False)
class StoredFrame:
    """A radar frame. `packed` is its rates as float16 (right to 0.05%), compressed by Zstandard."""

    source: str
    begin: float
    end: float
    packed: bytes


Blend = tuple[tuple[StoredFrame, float], ...]
"""Frames, each with the share of a period that it stands for."""


@dataclass(frozen=True, slots=True)
class RadarPeriod:
    """The frames that cover a period, and those of the same period `DELAY_S` earlier."""

    now: Blend
    earlier: Blend


class FrameStore:
    """The frames of every radar, in the order of their ends. Overlapping radars are averaged.

    `_issued` has the frames as they came. In `_frames`, a radar's overlapping totals are replaced
    by the periods between them.
    """

    def __init__(self) -> None:
        self._issued: list[StoredFrame] = []
        self._frames: list[StoredFrame] = []
        self._grid: Grid | None = None
        self._longest_s = 0.0
        self._rates = lru_cache(_UNPACKED_FRAMES)(_unpacked)
        self._sampled = lru_cache(1024)(self._sample)
        self.radar = lru_cache(4)(self._radar)

    def spans(self, after: float) -> Floats:
        """(2, n): the begins and ends of the frames that end after a time.

        Where the same hole comes before two frames in a row, they are snapshots that stand for
        longer than they say, and the second reaches back over its hole.
        """
        begins, ends = [], []
        previous: dict[str, tuple[float, float]] = {}
        first = bisect_right(self._frames, after - _HOLD_S - DELAY_S, key=_end)
        for frame in self._frames[first:]:
            end, last_hole = previous.get(frame.source, (-math.inf, math.inf))
            hole = frame.begin - end
            previous[frame.source] = frame.end, hole
            if frame.end > after:
                usual = 0 < hole <= _HOLD_S and abs(hole - last_hole) < JITTER_S
                begins.append(end if usual else frame.begin)
                ends.append(frame.end)
        return np.array([begins, ends])

    def put(self, source: str, begin: float, end: float, grid: Grid, rate: Floats) -> float:
        """Add or correct a frame. Returns the time from which rain changed: inf for a repeat."""
        first = bisect_left(self._issued, (end, source), key=_order)
        olds = [f for f in self._issued[first : first + 1] if _order(f) == (end, source)]
        news = [] if np.isnan(rate).all() else [StoredFrame(source, begin, end, _packed(rate))]
        if olds and news and (olds[0].begin, olds[0].packed) == (begin, news[0].packed):
            return math.inf
        self._issued[first : first + len(olds)] = news
        self._grid = grid if news else self._grid
        self._longest_s = max(self._longest_s, end - begin)
        begin = min([begin, *(old.begin for old in olds)])
        changed = self._separate(source, max(begin - JITTER_S, end - REVISED_S), grid.shape)
        begin = min((frame.begin for frame in changed), default=begin)
        held = self._within(begin - _HOLD_S - 2 * SLACK_S, begin)
        before = [frame.end for frame in held if frame.source == source]
        return min([begin, *before[-1:]])

    def _separate(self, source: str, since: float, shape: tuple[int, int]) -> list[StoredFrame]:
        """Work out a radar's periods anew, from its frames that end from a time on.

        Returns the periods that came or went.
        """

        @cache
        def unpacked(frame: StoredFrame) -> Period:
            return Period(frame.begin, frame.end, _rates(frame.packed, shape))

        issued = [frame for frame in self._issued if frame.source == source]
        first = bisect_left(issued, since, key=_end)
        done = issued[first - 1].end if first else -math.inf
        periods = [frame for frame in self._frames if frame.source == source]
        kept = bisect_right(periods, done, key=_end)
        stale = {(each.begin, each.end, each.packed): each for each in periods[kept:]}
        del periods[kept:]
        for at, frame in enumerate(issued[first:], first):
            later = [each for each in issued[at + 1 :] if _bears_on(each, frame)]
            overlaps = done > frame.begin + JITTER_S
            is_overlapped = any(each.begin < frame.end - JITTER_S for each in later)
            if frame.end - frame.begin > SNAPSHOT_S and (overlaps or is_overlapped):
                earlier = periods[bisect_right(periods, frame.begin, key=_end) :]
                found = new_periods(
                    unpacked(frame),
                    done if overlaps else frame.begin,
                    [*map(unpacked, earlier)],
                    [*map(unpacked, later)],
                )
                periods += [StoredFrame(source, it.begin, it.end, _packed(it.rate)) for it in found]
            else:
                periods.append(frame)
            done = frame.end
        # Steps and caches know a frame by its identity, so an unchanged one is kept.
        fresh = [
            each
            for each in periods[kept:]
            if not stale.pop((each.begin, each.end, each.packed), None)
        ]
        gone = set(stale.values())
        self._frames = sorted([f for f in self._frames if f not in gone] + fresh, key=_order)
        return [*stale.values(), *fresh]

    def forget(self, until: float) -> None:
        oldest = until - _HOLD_S - DELAY_S
        # A total that may yet be worked out anew needs the periods that it overlaps.
        totals = (f for f in self._issued if f.end > oldest and f.end - f.begin > SNAPSHOT_S)
        oldest = min([oldest, *(frame.begin for frame in totals)])
        for frames in (self._issued, self._frames):
            del frames[: bisect_right(frames, oldest, key=_end)]
        self._sampled.cache_clear()

    def period(self, start: float, end: float) -> RadarPeriod | None:
        now = self._blend(start, end)
        return RadarPeriod(now, self._blend(start - DELAY_S, end - DELAY_S)) if now else None

    def _within(self, start: float, end: float) -> list[StoredFrame]:
        first = bisect_right(self._frames, start + SLACK_S, key=_end)
        last = bisect_right(self._frames, end + self._longest_s, key=_end)
        return [frame for frame in self._frames[first:last] if frame.begin < end - SLACK_S]

    def _blend(self, start: float, end: float) -> Blend:
        """A frame is held until its source's next, at less weight so that variance widens."""
        blend = []
        following: dict[str, float] = {}
        for frame in reversed(self._within(start - _HOLD_S, end)):
            seen = min(frame.end, end) - max(frame.begin, start)
            held_until = min(frame.end + _HOLD_S, following.get(frame.source, end))
            held = held_until - max(frame.end, start)
            following[frame.source] = frame.begin
            if (seconds := max(seen, 0) + _HELD_WEIGHT * max(held, 0)) > SLACK_S:
                blend.append((frame, seconds / (end - start)))
        return tuple(blend)

    def _radar(
        self, period: RadarPeriod, shape: tuple[int, int], cell_m: tuple[float, float]
    ) -> Radar:
        rate, seen = self.mean(period.now, shape)
        earlier, seen_earlier = self.mean(period.earlier, shape)
        return Radar(rate, np.where(seen_earlier > 0, earlier, rate), np.minimum(seen, 1), cell_m)

    def mean(self, blend: Blend, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        """Each cell's mean rate in mm/h, and the share of the period for which it has data."""
        total, weight = np.zeros((2, *shape), np.float32)
        for frame, share in blend:
            rate, seen = self._rates(frame, shape)
            total += np.float32(share) * rate
            weight += np.float32(share) * seen
        return total / np.maximum(weight, 1e-9), weight

    def shares(self, spans: Floats, fractions: Floats, start: float, end: float) -> Floats:
        """Of the rain in each of (2, n) spans, at its place on the grid, the share in a step."""
        inside = np.array([np.maximum(spans[0], start), np.minimum(spans[1], end)])
        begins, ends = np.stack([inside, spans], axis=1)
        rain, seen = sums = np.zeros((2, *begins.shape))
        if self._grid and spans.size:
            for frame in self._within(spans[0].min(), spans[1].max()):
                overlap = np.minimum(ends, frame.end) - np.maximum(begins, frame.begin)
                seconds = np.maximum(overlap, 0)
                met = seconds[1] > 0
                at = self._sampled(frame, self._grid.shape, fractions[met].tobytes())
                sums[..., met] += seconds[:, met] * at[:, None]
        # Time that the radar did not see has the mean rate of the time that it did.
        length, mean = ends - begins, rain[1] / np.maximum(seen[1], SLACK_S)
        depth = (rain + mean * np.maximum(length - seen, 0)) / np.maximum(seen / length, 1)
        depth += _DRIZZLE_MM_H * length
        shares: Floats = np.minimum(depth[0] / depth[1], 1)
        return shares

    def _sample(self, frame: StoredFrame, shape: tuple[int, int], fractions: bytes) -> Floats:
        places = np.frombuffer(fractions).reshape(-1, 2).copy()
        return lattice.sample(self._rates(frame, shape), places)

    def save(self) -> State:
        issued = [(f.source, f.begin, f.end, f.packed) for f in self._issued]
        periods = [(f.source, f.begin, f.end, f.packed) for f in self._frames]
        whole = set(issued)
        return {
            "grid": self._grid and asdict(self._grid),
            "frames": [[*row] for row in issued],
            "periods": [[*row] for row in periods if row not in whole],
        }

    def restore(self, state: State, grid: Grid) -> None:
        """`grid` is not the saved one if sites were added or removed at its edge."""
        saved = Grid(**state["grid"])

        def restored(source: str, begin: float, end: float, packed: bytes) -> StoredFrame:
            if saved != grid:
                packed = _packed(regrid(_rates(packed, saved.shape), saved, grid))
            return StoredFrame(source, begin, end, packed)

        self._issued = [restored(*row) for row in state["frames"]]
        # The last period of a total ends with it, and so takes its place.
        frames = [*self._issued, *(restored(*row) for row in state["periods"])]
        self._frames = sorted({_order(frame): frame for frame in frames}.values(), key=_order)
        self._longest_s = max((frame.end - frame.begin for frame in self._issued), default=0.0)
        self._grid = grid


def _bears_on(later: StoredFrame, frame: StoredFrame) -> bool:
    """Whether a later frame is a total that helps to time the rain of this one."""
    is_total = later.end - later.begin > SNAPSHOT_S
    return is_total and later.begin < frame.end + JITTER_S and later.end <= frame.end + REVISED_S


def _packed(rate: Floats) -> bytes:
    return zstandard.compress(np.clip(rate, 0, MAX_RADAR_MM_H).astype("<f2").tobytes(), 1)


def _rates(packed: bytes, shape: tuple[int, int]) -> Floats:
    return np.frombuffer(zstandard.decompress(packed), "<f2").astype(np.float32).reshape(shape)


def _unpacked(frame: StoredFrame, shape: tuple[int, int]) -> Floats:
    """(2, ny, nx): the rates with 0 for no data, and 1 where there are data."""
    rate = _rates(frame.packed, shape)
    return np.array([np.fmax(rate, 0), ~np.isnan(rate)], np.float32)
