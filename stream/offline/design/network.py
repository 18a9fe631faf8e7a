"""What a basin's gauges are worth to the forecast of a flood, and where to add more."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.design.gauges import Catchment, GaugeOperator
from fieldcast.estimators.design.network import PeakForecast
from fieldcast.estimators.design.prior import StormPrior
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.projection import LocalProjection


@dataclass(frozen=True, eq=False)
class Gauge:
    """A gauge that stands or could stand at `point`, in km. A flow gauge has a `catchment`."""

    name: str
    point: Floats
    catchment: Catchment | None = None

    @property
    def kind(self) -> Literal["rain", "flow"]:
        return "flow" if self.catchment else "rain"


@dataclass(frozen=True, eq=False)
class GaugeLayout:
    """The basin, its gauges and the places open to new ones. The paper's line has no `plane`."""

    basin: Catchment
    existing: Sequence[Gauge]
    candidates: Sequence[Gauge]
    plane: LocalProjection | None = None
    rings: Sequence[Floats] = ()


@dataclass(frozen=True)
class Sampling:
    """How gauges read, and how far ahead of the peak the forecast is made."""

    rain_interval_s: float = 300
    flow_interval_s: float = 300
    rain_error_mm: float = 0.0
    flow_error: float = 0.05
    lead_s: float | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """A design's result: variances of the peak's forecast, in (m³/s)².

    `added` has the variance after each addition, and `alone` that with each candidate by itself.
    """

    layout: GaugeLayout
    peak_h: float
    peak_m3_s: float
    issue_h: float
    ungauged: float
    existing: float
    added: Sequence[tuple[Gauge, float]]
    alone: Floats


def design_network(
    layout: GaugeLayout, prior: StormPrior, sampling: Sampling, count: int
) -> Design:
    lead_h = None if sampling.lead_s is None else sampling.lead_s / 3600
    forecast = PeakForecast(prior, layout.basin, lead_h)
    if forecast.issue_h <= 0:
        raise BadInput(
            f"--lead-s must be under {forecast.peak_h * 3600:.0f}, the storm's time to peak"
        )
    if count > len(layout.candidates):
        raise BadInput(f"--add is {count}, but there are {len(layout.candidates)} candidate places")

    def operator(gauge: Gauge) -> GaugeOperator:
        if gauge.catchment:
            return forecast.flow_gauge(
                gauge.catchment, sampling.flow_interval_s / 3600, sampling.flow_error
            )
        return forecast.rain_gauge(
            gauge.point, sampling.rain_interval_s / 3600, sampling.rain_error_mm
        )

    network = [operator(gauge) for gauge in layout.existing]
    candidates = [operator(gauge) for gauge in layout.candidates]
    if count and not any(len(candidate.history) for candidate in candidates):
        raise BadInput(
            f"no gauge would report before the forecast, {forecast.issue_h * 3600:.0f} s into the "
            "storm: shorten the intervals or --lead-s"
        )
    existing, alone = forecast.variance(network), forecast.variances(network, candidates)
    added = []
    for n in forecast.choose(network, candidates, count):
        network.append(candidates[n])
        added.append((layout.candidates[n], forecast.variance(network)))
    times = forecast.peak_h, forecast.peak_m3_s, forecast.issue_h
    return Design(layout, *times, forecast.variance(), existing, added, np.asarray(alone))
