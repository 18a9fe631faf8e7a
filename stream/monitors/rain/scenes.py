"""A span of the rain monitor's timeline as a scene: its radar, and the gauges that passed QC."""

from bisect import bisect_right
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.merging.scene import HOUR_S, Scene, join_gauges, split_gauges
from fieldcast.stream.model.projection import unproject
from fieldcast.stream.monitors.rain.frames import RadarPeriod
from fieldcast.stream.monitors.rain.grid import RainLayout
from fieldcast.stream.monitors.rain.steps import SLACK_S
from fieldcast.stream.monitors.rain.timeline import RainStep, Timeline


class SceneSource:
    """What a span's `Scene` is built from. It is cheap to make, and any thread may use it."""

    def __init__(self, timeline: Timeline, layout: RainLayout, start: float, end: float) -> None:
        self.layout, self.start, self.end = layout, start, end
        self._mean = timeline.frames.mean
        self._period = timeline.frames.period(start, end)
        steps = timeline.steps()
        first = bisect_right(steps, start + SLACK_S, key=lambda step: step.end)
        last = bisect_right(steps, end - SLACK_S, key=lambda step: step.start)
        self._steps = steps[first:last]
        self.gauged = [step for step in self._steps if len(step.whole.analysis.rate)]
        """The steps in it that have gauge readings."""
        self._cut = {
            step: timeline.frames.period(*self._within(step))
            for step in self.gauged
            if step.start < start - SLACK_S or step.end > end + SLACK_S
        }

    @property
    def is_empty(self) -> bool:
        return not (self._period or self.gauged)

    def hour(self, timeline: Timeline) -> "SceneSource":
        """What covariances are fitted to: the hour that ends with its last gauge readings.

        It is shorter if the input began within it.
        """
        steps = self.gauged or self._steps
        start, end = (steps[-1].start, steps[-1].end) if steps else (self.start, self.end)
        kept = timeline.steps()
        first = bisect_right(kept, end - HOUR_S + SLACK_S, key=lambda step: step.end)
        begun = kept[first].start if first < len(kept) else start
        return SceneSource(timeline, self.layout, min(max(end - HOUR_S, begun), start), end)

    def scene(self) -> Scene:
        whole, parts = self._radar(self._period, self.start, self.end), []
        for step in self.gauged:
            piece = step.whole
            cells = cells_at(self.layout, piece.analysis.points)
            part = replace(
                whole, cells=cells, gauges=piece.analysis.rate, interval_s=piece.interval_s
            )
            if step in self._cut:
                part = replace(part, radar=self._radar(piece.period, step.start, step.end).radar)
                part = split_gauges(part, self._radar(self._cut[step], *self._within(step)))
            parts.append(part)
        return join_gauges(parts, whole)

    def _within(self, step: RainStep) -> tuple[float, float]:
        return max(step.start, self.start), min(step.end, self.end)

    def _radar(self, period: RadarPeriod | None, start: float, end: float) -> Scene:
        rate, seen = self._mean(period.now if period else (), self.layout.grid.shape)
        rate = np.where(seen > 0, rate, np.float32(np.nan))
        return Scene(rate, self.layout.cell_m, np.empty((0, 2), int), np.empty(0), end, end - start)


def cells_at(layout: RainLayout, points: Floats) -> Ints:
    """(n, 2): the rows and columns of places on the area's plane. They may lie off the grid."""
    return _cells_at(layout, np.asarray(points, np.float32).tobytes())


@lru_cache(16)
def _cells_at(layout: RainLayout, points: bytes) -> Ints:
    x, y = np.frombuffer(points, np.float32).reshape(-1, 2).T
    cells = np.column_stack(layout.grid.locate(*unproject(layout.projection.crs, x, y)))
    return np.array(np.rint(np.nan_to_num(cells, nan=1e6).clip(-1e6, 1e6)), np.int64)
