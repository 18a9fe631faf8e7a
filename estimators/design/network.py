"""The variance of the flood peak's forecast for a network of gauges, and the best additions."""

from collections.abc import Sequence

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.design.field_filter import FieldFilter
from fieldcast.estimators.design.gauges import (
    Catchment,
    GaugeOperator,
    flow_gauge,
    rain_gauge,
    reading_times,
)
from fieldcast.estimators.design.prior import StormPrior

_TIMES = 301
"""The field is held at this many times up to the peak, a compromise between accuracy and work."""
_EXCHANGES, _EXCHANGED_UP_TO = 2, 6
"""Rounds of exchange in the search, and the most gauges that get them. They bound the work."""


def line(
    length_km: float, speed_m_s: float, above_km: float = 0.0, storage_h: float = 0.0
) -> Catchment:
    """Takasao et al.'s basin, 1 km wide along the x axis, from `above_km` up."""
    x = above_km + (np.arange(100) + 0.5) / 100 * (length_km - above_km)
    delay = (x - above_km) / (3.6 * speed_m_s)
    return Catchment(np.column_stack([x, 0 * x]), length_km - above_km, delay, storage_h)


def mean_peak(prior: StormPrior, catchment: Catchment) -> tuple[float, float]:
    """The hour and the size in m³/s of the mean discharge's peak."""
    longest = catchment.delay_h.max() + 1 / min(prior.alpha, prior.beta) + 2 * catchment.storage_h
    times = np.linspace(0, 1.5 * longest, 2001)
    flow = prior.mean(times[:, None] - catchment.delay_h).mean(axis=1) * catchment.area_km2 / 3.6
    kept = catchment.storage_h / (catchment.storage_h + times[1])
    flow = np.convolve(flow, (1 - kept) * kept ** np.arange(len(times)))[: len(times)]
    k = int(np.argmax(flow[1:-1])) + 1
    before, top, after = flow[k - 1 : k + 2]
    return float(times[1] * (k + (before - after) / (2 * (before - 2 * top + after)))), float(top)


class PeakForecast:
    """A forecast of the outlet's discharge at the mean flood's peak, from all readings until then.

    It is issued `lead_h` before the peak, or with None at two thirds of the time to the peak.
    """

    def __init__(self, prior: StormPrior, basin: Catchment, lead_h: float | None = None) -> None:
        self.prior = prior
        self.peak_h, self.peak_m3_s = mean_peak(prior, basin)
        self.issue_h = max(self.peak_h * 2 / 3 if lead_h is None else self.peak_h - lead_h, 0.0)
        self._times = np.linspace(0, self.peak_h, _TIMES)
        self._target = flow_gauge(basin, np.array([self.peak_h]), self._times)
        self._gauges: tuple[GaugeOperator, ...] = ()
        self._filters = [FieldFilter(prior, self._times)]

    def rain_gauge(self, point: Floats, interval_h: float, noise_mm: float = 0.0) -> GaugeOperator:
        return rain_gauge(point, reading_times(interval_h, self.issue_h), self._times, noise_mm)

    def flow_gauge(
        self, catchment: Catchment, interval_h: float, error: float = 0.0
    ) -> GaugeOperator:
        """`error` is relative to the gauge's own mean peak."""
        at = reading_times(interval_h, self.issue_h)[1:]
        return flow_gauge(catchment, at, self._times, error * mean_peak(self.prior, catchment)[1])

    def variance(self, gauges: Sequence[GaugeOperator] = ()) -> float:
        """The forecast's variance with these gauges, in (m³/s)²."""
        return max(float(self._filter(tuple(gauges)).covariance(self._target)[0, 0]), 0.0)

    def variances(
        self, gauges: Sequence[GaugeOperator], candidates: Sequence[GaugeOperator]
    ) -> Floats:
        """The variance with each of the candidates added alone."""
        known = self._filter(tuple(gauges))
        before = self.variance(gauges)
        gains = [known.gain(self._target, candidate) for candidate in candidates]
        return np.array([max(before - gain, 0.0) for gain in gains])

    def choose(
        self, gauges: Sequence[GaugeOperator], candidates: Sequence[GaugeOperator], count: int
    ) -> list[int]:
        """The best `count` candidates that a search finds, the most useful first.

        They are first chosen one at a time. That puts the first in the middle of the basin, which
        may not suit the whole set, so each is then exchanged for a better one while that helps.
        """

        def best(among: Sequence[int], others: Sequence[int]) -> int:
            free = [n for n in among if n not in others]
            network = [*gauges, *(candidates[n] for n in others)]
            return free[int(np.argmin(self.variances(network, [candidates[n] for n in free])))]

        def in_turn(among: Sequence[int]) -> list[int]:
            chosen: list[int] = []
            while len(chosen) < min(count, len(among)):
                chosen.append(best(among, chosen))
            return chosen

        everyone = range(len(candidates))
        chosen = in_turn(everyone)
        for _ in range(_EXCHANGES if 1 < len(chosen) <= _EXCHANGED_UP_TO else 0):
            before = set(chosen)
            for _ in before:
                chosen = [*chosen[1:], best(everyone, chosen[1:])]
            if set(chosen) == before:
                break
        return in_turn(sorted(chosen))

    def _filter(self, gauges: tuple[GaugeOperator, ...]) -> FieldFilter:
        """The filter given these gauges. It reuses the work on those that led the last call too."""
        shared = 0
        for kept, gauge in zip(self._gauges, gauges, strict=False):
            if kept is not gauge:
                break
            shared += 1
        if shared < len(gauges):
            self._gauges, self._filters = gauges, self._filters[: shared + 1]
            for gauge in gauges[shared:]:
                self._filters.append(self._filters[-1].given(gauge))
        return self._filters[len(gauges)]
