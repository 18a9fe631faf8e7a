"""Calibrates the flow monitor on a case."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import tomli_w

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.flow.calibration import Hindcasts, calibrate
from fieldcast.estimators.flow.model import FlowSeries, Rain, RunoffConstants
from fieldcast.stream.config.load import PARAMETERS_FORMAT
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.case import Stamped
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import FlowReading
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.monitors.flow.basin import Drainage, RiverGauges
from fieldcast.stream.monitors.flow.live_filter import given_constants
from fieldcast.stream.monitors.flow.rain_input import BasinRain
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.monitors.rain.basin_rain import RainSource
from fieldcast.stream.monitors.rain.spec import EnsembleSettings, RainSettings

_FEWEST = 12
"""A fit needs this many of the outlet's readings, and of verified forecasts. A judgement."""


@dataclass(frozen=True)
class FlowFit:
    """The fitted constants, and how well they forecast the record that they were fitted to.

    The last three fields are the outlet's RMSE in m³/s at each of `LEADS`.
    """

    runoff: RunoffConstants
    forecasts: int
    persistence: Floats
    before: Floats
    after: Floats

    def toml(self) -> str:
        values = {name: float(f"{value:.4g}") for name, value in self.runoff._asdict().items()}
        title = "Written by `fieldcast fit`. Name it as an area's `parameters`, or with --config."
        return f"# {title}\n" + tomli_w.dumps({"format": PARAMETERS_FORMAT, "flow": values})


def fit_flow(setup: AreaSetup, observations: Iterable[Stamped]) -> FlowFit:
    """Fit the runoff model's constants, with those of the setup as the prior."""
    if setup.basin is None:
        raise BadInput("fit needs basin.json")
    settings = setup.settings.table(FlowSettings)
    drainage, gauges = Drainage(setup.basin, setup.stations), RiverGauges(setup.basin, settings)
    rain, flows = _history(setup, drainage, gauges, observations)
    too_few = BadInput(f"fit needs a day or more of readings from the outlet, {setup.basin.outlet}")
    if np.count_nonzero(flows.gauge == 0) < _FEWEST:
        raise too_few
    if not len(rain.end):
        raise BadInput("fit needs rain too: gauges.csv or radar")
    hindcasts = Hindcasts(drainage.network(), rain, flows)
    if np.count_nonzero(np.isfinite(hindcasts.truth[:, 0, -1])) < _FEWEST:
        raise too_few
    prior = RunoffConstants(**given_constants(settings))
    fitted = calibrate(hindcasts, prior)
    errors = hindcasts.now - hindcasts.truth, hindcasts.errors(prior), hindcasts.errors(fitted)
    rmse = (np.ma.masked_invalid(e[:, 0] ** 2).mean(axis=0).filled(np.nan) ** 0.5 for e in errors)
    return FlowFit(fitted, len(hindcasts.issues), *(each * gauges.m3_s[0] for each in rmse))


def _history(
    setup: AreaSetup, drainage: Drainage, gauges: RiverGauges, observations: Iterable[Stamped]
) -> tuple[Rain, FlowSeries]:
    """The rain that the live field would have given the basin, and the river's readings."""
    rain_only = setup.settings.model_copy(
        update={
            "monitors": ("rain",),
            "rain": setup.settings.table(RainSettings).model_copy(update={"method": "hybrid"}),
            "ensemble": setup.settings.table(EnsembleSettings).model_copy(update={"members": 0}),
        }
    )
    area = Area(replace(setup, settings=rain_only))
    source = BasinRain(cast(RainSource, area.monitors["rain"]), drainage)
    flows: dict[tuple[float, int], float] = {}
    parts = []
    last_flows: dict[int, float] = {}
    read_to = read_at = previous = -math.inf
    for time, observation in observations:
        # Before the source can drop them, read the steps that are complete.
        if time > previous and time > read_at + 3 * 3600:
            rain = source.since(read_to)
            parts.append(rain.only(rain.end <= previous / 3600 + 1e-6))
            read_to, read_at = max([read_to, *parts[-1].end[-1:]]), previous
        previous = time
        # What a replay would reject is of no use here either.
        with suppress(BadInput):
            if isinstance(observation, FlowReading):
                gauges.check(observation, last_flows.get)
                gauge, flow = gauges.flow(observation)
                flows[time / 3600, gauge] = last_flows[gauge] = flow
            else:
                area.update(observation, time)
    parts.append(source.since(read_to))
    rows = sorted((*key, flow) for key, flow in flows.items())
    return Rain(*map(np.concatenate, zip(*parts, strict=True))), FlowSeries.of(rows)
