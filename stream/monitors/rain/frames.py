"""Radar frames on the area's grid, kept compressed for as long as the longest window."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import asdict, dataclass
from functools import lru_cache
from operator import attrgetter

import numpy as np
import zstandard

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.rain import lattice
from fieldcast.estimators.rain.radar_drift import DELAY_S, MAX_RADAR_MM_H, Radar
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.regrid import regrid
from fieldcast.stream.monitors.rain.steps import JITTER_S, SLACK_S

_HOLD_S = 900.0
_HELD_WEIGHT = 0.4
"""The last frame stands in for a missing one for this long, at this weight. Both are judgements."""
_DRIZZLE_MM_H = 0.3
"""Added to the radar's pattern, so that rain which it missed is split evenly. A judgement."""
_UNPACKED_FRAMES = 16
"""This many frames are also cached uncompressed."""
_end = attrgetter("end")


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
    """The frames of every radar, in the order of their ends. Overlapping radars are averaged."""

    def __init__(self) -> None:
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
        first = bisect_left(self._frames, (end, source), key=lambda f: (f.end, f.source))
        olds = [f for f in self._frames[first : first + 1] if (f.end, f.source) == (end, source)]
        news = [] if np.isnan(rate).all() else [StoredFrame(source, begin, end, _packed(rate))]
        if olds and news and (olds[0].begin, olds[0].packed) == (begin, news[0].packed):
            return math.inf
        self._frames[first : first + len(olds)] = news
        self._grid = grid if news else self._grid
        self._longest_s = max(self._longest_s, end - begin)
        held = self._within(begin - _HOLD_S - 2 * SLACK_S, begin)
        before = [frame.end for frame in held if frame.source == source]
        return min([begin, *before[-1:], *(old.begin for old in olds)])

    def forget(self, until: float) -> None:
        del self._frames[: bisect_right(self._frames, until - _HOLD_S - DELAY_S, key=_end)]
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
        frames = [[f.source, f.begin, f.end, f.packed] for f in self._frames]
        return {"grid": self._grid and asdict(self._grid), "frames": frames}

    def restore(self, state: State, grid: Grid) -> None:
        """`grid` is not the saved one if sites were added or removed at its edge."""
        saved = Grid(**state["grid"])
        for source, begin, end, packed in state["frames"]:
            if saved != grid:
                packed = _packed(regrid(_rates(packed, saved.shape), saved, grid))
            self._frames.append(StoredFrame(source, begin, end, packed))
            self._longest_s = max(self._longest_s, end - begin)
        self._grid = grid


def _packed(rate: Floats) -> bytes:
    return zstandard.compress(np.clip(rate, 0, MAX_RADAR_MM_H).astype("<f2").tobytes(), 1)


def _rates(packed: bytes, shape: tuple[int, int]) -> Floats:
    return np.frombuffer(zstandard.decompress(packed), "<f2").astype(np.float32).reshape(shape)


def _unpacked(frame: StoredFrame, shape: tuple[int, int]) -> Floats:
    """(2, ny, nx): the rates with 0 for no data, and 1 where there are data."""
    rate = _rates(frame.packed, shape)
    return np.array([np.fmax(rate, 0), ~np.isnan(rate)], np.float32)
