"""The flow monitor: rain and river readings in, hydrographs out."""

import math
from collections.abc import Iterator

import numpy as np

from fieldcast.estimators.arrays import State
from fieldcast.estimators.flow import gauge_qc
from fieldcast.estimators.flow.filter import Checked
from fieldcast.estimators.flow.intervals import Hydrographs, exceedance, lead_correlation
from fieldcast.estimators.flow.kalman import Outlook
from fieldcast.estimators.flow.model import Rain, RiverState
from fieldcast.estimators.scores import Z95
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import (
    FlowReading,
    GaugeReading,
    Observation,
    Outcome,
    RadarFrame,
)
from fieldcast.stream.model.products import Check, Ensemble, Flag, Forecast, Product
from fieldcast.stream.monitors.flags import Flags
from fieldcast.stream.monitors.flood_clock import FloodClock
from fieldcast.stream.monitors.flow.basin import Drainage, RiverGauges
from fieldcast.stream.monitors.flow.live_filter import LiveRunoffFilter
from fieldcast.stream.monitors.flow.rain_input import BasinRain
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.monitors.flow.verification import FlowVerifier
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.rain.basin_rain import RainSource

_CHECKS: dict[int, tuple[Check, str]] = {
    gauge_qc.RANGE: ("range", "is negative, or beyond any flood of a basin this size"),
    gauge_qc.SPIKE: ("spike", "is a jump that neither the rain nor a later reading bears out"),
    gauge_qc.STUCK: ("stuck", "has not changed for hours while the river should have"),
    gauge_qc.UNEXPLAINED: (
        "neighbours",
        "is a change that neither rain nor another gauge explains",
    ),
    gauge_qc.GAIN: ("gain", "is out of proportion to the rain or the other gauges: check its unit"),
}

_LONGEST_RAIN_STEP_H, _RAIN_STEP_KEPT_H = 24.0, 72
"""Hours stay open for rain sums up to this long, until none came for this long. Judgements."""


class FlowFlags:
    """Turns the filter's verdicts on readings into flags.

    `last_settled` has each gauge's latest settled reading, and is all that needs saving.
    """

    def __init__(self, gauges: RiverGauges) -> None:
        self.last_settled: Checked = []
        self._gauges = gauges
        self._flags = Flags("flow")
        self._reported: dict[tuple[float, int], int] = {}
        self._failing: dict[int, int] = {}

    def settle(self, settled: Checked) -> None:
        """Report these final verdicts, which will not come again."""
        self._report(settled)
        for (hour, i, _), _ in settled:
            self._reported.pop((hour, i), None)
        latest = {row[1]: (row, verdict) for row, verdict in self.last_settled + settled}
        self.last_settled = list(latest.values())

    def changes(self, recent: Checked) -> list[Flag]:
        """A flag stays raised while its gauge's latest reading fails that check."""
        self._report(recent)
        latest = {row[1]: (row, verdict) for row, verdict in self.last_settled + recent}
        for (hour, i, flow), verdict in latest.values():
            if verdict or self._failing.get(i):
                self._raise(i, hour, flow, verdict)
                for bit, (check, _) in _CHECKS.items():
                    if not verdict & bit:
                        self._flags.clear(self._gauges.names[i], check, hour * 3600)
                self._failing[i] = verdict
        return self._flags.changes()

    def _report(self, checked: Checked) -> None:
        """Raise a flag for each failure that has not been reported yet."""
        for (hour, i, flow), verdict in checked:
            if verdict and (fresh := verdict & ~self._reported.get((hour, i), 0)):
                self._reported[hour, i] = verdict | self._reported.get((hour, i), 0)
                self._raise(i, hour, flow, fresh)

    def _raise(self, i: int, hour: float, flow: float, verdict: int) -> None:
        self._failing[i] = self._failing.get(i, 0) | verdict
        for bit, (check, reason) in _CHECKS.items():
            if verdict & bit:
                text = f"{flow * self._gauges.m3_s[i]:.4g} m³/s {reason}"
                self._flags.fail(self._gauges.names[i], check, hour * 3600, text)


class FlowMonitor(Monitor):
    """Forecasts the discharge at each river gauge of a basin.

    Forecasts are issued at the newest stamp of any input, so rain alone keeps them coming.
    """

    def __init__(self, setup: AreaSetup, clock: FloodClock, rain: RainSource) -> None:
        if setup.basin is None:
            raise BadInput("basin: the flow monitor needs a basin file")
        settings = setup.settings.table(FlowSettings)
        drainage = Drainage(setup.basin, setup.stations)
        self._leads = np.arange(settings.horizon_h + 1.0)
        self._thresholds = setup.thresholds("discharge")
        self._gauges = RiverGauges(setup.basin, settings)
        self._rain = BasinRain(rain, drainage)
        self._filter = LiveRunoffFilter(drainage.network(), settings)
        self._clock = clock
        self._flags = FlowFlags(self._gauges)
        self._verifier = FlowVerifier(self._gauges, self._leads)
        self._rain_step_h = 1.0
        self._rain_step_at = self._caught_up = -math.inf
        self._changed = False

    def check(self, observation: Observation) -> None:
        if isinstance(observation, FlowReading):
            self._gauges.check(observation, self._last_flow)

    def update(self, observation: Observation) -> Outcome:
        if isinstance(observation, FlowReading):
            gauge, flow = self._gauges.flow(observation)
            self._filter.add_reading(observation.time / 3600, gauge, flow)
            self._keep_rain(every_h=1)
        elif isinstance(observation, GaugeReading | RadarFrame):
            self._track_rain_step(
                min(max(observation.interval_s / 3600, 1.0), _LONGEST_RAIN_STEP_H)
            )
            # Asking for rain makes its monitor solve, which is wasted while gauges still come in.
            self._keep_rain(every_h=2)
        self._changed = True
        return Outcome.ACCEPTED

    def on_product(self, product: Product) -> None:
        if isinstance(product, Ensemble) and product.quantity == "rain_rate":
            start, end = (product.time - product.interval_s) / 3600, product.time / 3600
            self._filter.add_ensemble(start, end, self._rain.departures(product))
            self._changed = True

    def products(self, *, fields: bool) -> Iterator[Product]:
        if self._changed and self._clock.now > -math.inf:
            self._changed = False
            self._settle()
            now, rain = self._clock.now / 3600, self._rain.since(self._filter.settled)
            forecast, outlook, river, checked = self._filter.forecast(rain, now)
            yield from self._forecasts(river, rain, outlook, forecast)
            yield from self._flags.changes(checked)
            yield from self._verifier.verify(checked, now, forecast)

    def save(self) -> State:
        self._settle()
        return {
            "rain_step_h": self._rain_step_h,
            "rain_step_at_h": self._rain_step_at,
            "record": self._filter.save(),
            "rain": self._rain.save(),
            "last_settled": [[*row, verdict] for row, verdict in self._flags.last_settled],
        }

    def restore(self, state: State) -> None:
        self._filter.restore(state["record"])
        self._rain.restore(state["rain"])
        self._rain_step_h, self._rain_step_at = state["rain_step_h"], state["rain_step_at_h"]
        self._caught_up = self._closed_hour()
        self._flags.last_settled = [
            ((h, i, flow), verdict) for h, i, flow, verdict in state["last_settled"]
        ]
        self._changed = True

    def _last_flow(self, gauge: int) -> float | None:
        rows = [*(row for row, _ in self._flags.last_settled), *self._filter.open_readings()]
        return max(((hour, flow) for hour, i, flow in rows if i == gauge), default=(0, None))[1]

    def _track_rain_step(self, step_h: float) -> None:
        """Track the longest recent interval of a rain reading, for which hours must stay open."""
        hour = self._clock.now // 3600
        if step_h >= self._rain_step_h or hour > self._rain_step_at + _RAIN_STEP_KEPT_H:
            if step_h != self._rain_step_h:
                self._settle()
            self._rain_step_h, self._rain_step_at = step_h, hour

    def _keep_rain(self, every_h: int) -> None:
        """Copy the rain before its source drops it, and settle the hours that are now closed."""
        hour = self._clock.now // 3600
        if hour >= self._rain.kept_at + every_h or self._closed_hour() >= self._caught_up + every_h:
            self._settle(self._rain.keep(self._filter.settled, hour))

    def _closed_hour(self) -> float:
        """The last whole hour before which neither rain nor river readings are accepted."""
        horizon = min(self._clock.rain.horizon, self._clock.flow.horizon)
        return horizon // 3600 if horizon > -math.inf else horizon

    def _settle(self, rain: Rain | None = None) -> None:
        """Apply for good the hours that no late input can change. When this runs cannot matter."""
        if self._caught_up == self._closed_hour():
            return
        self._caught_up = self._closed_hour()
        rain = rain or self._rain.since(self._filter.settled)
        # A rain reading that is just in time still changes the step before its stamp.
        self._flags.settle(self._filter.settle(rain, self._caught_up - self._rain_step_h + 1e-6))

    def _forecasts(
        self, river: RiverState, rain: Rain, outlook: Outlook, forecast: Hydrographs
    ) -> Iterator[Forecast]:
        unit = self._gauges.m3_s[:, None]
        mean, std = forecast.mean * unit, forecast.std * unit
        q05, median, q95 = (forecast.quantile(z) * unit for z in (-Z95, 0.0, Z95))
        rain_std = self._filter.ensemble_spread(rain, self._clock.now / 3600)
        upstream = self._filter.upstream_rain(river, rain, self._clock.now / 3600)
        latest = river.memory[["used", "used_time", "used_flow"]].tolist()
        for i, (name, (used, hour, flow)) in enumerate(
            zip(self._gauges.names, latest, strict=True)
        ):
            yield Forecast(
                name,
                self._clock.now,
                self._leads * 3600,
                mean[i],
                median[i],
                std[i],
                q05[i],
                q95[i],
                levels=self._gauges.levels[i],
                exceedance=self._exceedance(i, outlook, forecast),
                observed=(round(hour * 3600, 3), float(f"{flow * unit[i, 0]:.12g}"))
                if used
                else None,
                rain_mm=upstream[i],
                rain_std=None if rain_std is None else rain_std[i] * unit[i],
            )

    def _exceedance(self, i: int, outlook: Outlook, forecast: Hydrographs) -> dict[float, float]:
        if not (levels := sorted({*self._thresholds, *self._gauges.levels[i].values()})):
            return {}
        flows = np.array(levels) / self._gauges.m3_s[i]
        chances = exceedance(
            forecast.mu[i], forecast.sigma[i], lead_correlation(outlook, 0)[i], flows
        )
        return dict(zip(levels, np.minimum.accumulate(chances).tolist(), strict=True))
