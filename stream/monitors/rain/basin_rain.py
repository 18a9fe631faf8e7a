"""How the flow monitor gets its rain: the mean depth over each of its regions, step by step."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.rain.posterior import KNOWN
from fieldcast.estimators.rain.totals import Regions
from fieldcast.stream.monitors.rain.grid import RainLayout
from fieldcast.stream.monitors.rain.timeline import RainStep, Timeline
from fieldcast.stream.monitors.rain.totals import PieceEstimator

_GAP_VARIANCE = 1.0
"""The variance, in mm², that each hour with no input adds to a region's depth. A judgement."""


@dataclass(frozen=True, slots=True, eq=False)
class ArealRain:
    """Mean depth over each region in the step that ends at `time`.

    `mean_mm` is (regions,), and `covariance` is its (regions, regions) error covariance in mm².
    A step with no input at all is not `observed`, and holds the prior.
    """

    time: float
    interval_s: float
    mean_mm: Floats
    covariance: Floats
    observed: bool = True


class RainSource(Protocol):
    """Gives the flow monitor its rain. It gets each reading or frame before that monitor does."""

    def watch(self, regions: Sequence[tuple[Floats, Floats]]) -> None:
        """Name the regions, once and first, as the (lat, lon) of points of equal weight."""

    def areal_rain(self, after: float) -> Sequence[ArealRain]:
        """The steps that end later than `after`, in order, as they are now known.

        Steps stay available, and may be revised, until they pass the rain's late horizon by at
        least three hours.
        """


class BasinAverager:
    """Averages the timeline's steps over regions. An unrevised step gives the same object again."""

    def __init__(
        self, regions: Sequence[tuple[Floats, Floats]], layout: RainLayout, timeline: Timeline
    ) -> None:
        self.layout, self._timeline = layout, timeline
        self._regions = Regions([layout.projection.points(lat, lon) for lat, lon in regions])
        lat, lon = (np.concatenate(values) for values in zip(*regions, strict=True))
        self._estimator = PieceEstimator(layout.points(lat, lon), layout, timeline)
        self._rains: WeakKeyDictionary[RainStep, ArealRain] = WeakKeyDictionary()

    def since(self, after: float) -> list[ArealRain]:
        """The steps that end after this time. A gap is one unobserved step, however long."""
        steps = self._timeline.steps()
        rains = []
        for index in range(bisect_right(steps, after, key=lambda step: step.end), len(steps)):
            step = steps[index]
            if step not in self._rains:
                self._rains[step] = self._rain(step)
            rain = self._rains[step]
            if index and step.start > max(steps[index - 1].end, after):
                gap_s = step.start - steps[index - 1].end
                prior = np.full_like(rain.covariance, _GAP_VARIANCE * gap_s / 3600)
                rains.append(ArealRain(step.start, gap_s, 0 * rain.mean_mm, prior, observed=False))
            rains.append(rain)
        return rains

    def _rain(self, step: RainStep) -> ArealRain:
        piece, hours = step.whole, step.whole.interval_s / 3600
        estimate = self._estimator(piece)
        mean, covariance = self._regions.mean_rate(estimate, piece.analysis.knots)
        # For a river, even distant gauges are a better guess than no rain.
        observed = bool(len(piece.analysis.rate) or estimate[KNOWN].any())
        return ArealRain(step.end, piece.interval_s, mean * hours, covariance * hours**2, observed)
