"""The flow monitor: rain and river readings in, hydrographs out."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from fieldcast.estimators.arrays import State
from fieldcast.estimators.flow import gauge_qc as checks
from fieldcast.estimators.flow.filter import Outlook, RunoffFilter
from fieldcast.estimators.flow.intervals import (
    Hydrographs,
    exceedance,
    hydrographs,
    lead_correlation,
)
from fieldcast.estimators.flow.model import Rain, River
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
from fieldcast.stream.monitors.flow.basin import Drainage, Gauges, runoff
from fieldcast.stream.monitors.flow.clock import Clock
from fieldcast.stream.monitors.flow.rain_input import BasinRain, Members
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.monitors.flow.state import Judged, Record, Verifier
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.rain.basin_rain import RainSource
from fieldcast.stream.monitors.rain.spec import RainSettings

# JOINED: The filter's verdicts on readings, as flags.

_CHECKS: dict[int, tuple[Check, str]] = {
    checks.RANGE: ("range", "is negative, or beyond any flood of a basin this size"),
    checks.SPIKE: ("spike", "is a jump that neither the rain nor a later reading bears out"),
    checks.STUCK: ("stuck", "has not changed for hours while the river should have"),
    checks.UNEXPLAINED: ("neighbours", "is a change that neither rain nor another gauge explains"),
    checks.GAIN: ("gain", "is out of proportion to the rain or the other gauges: check its unit"),
}


class Quality:
    """Flags follow from the verdicts, which follow from the state, so nothing here is saved."""

    def __init__(self, gauges: Gauges) -> None:
        self._gauges = gauges
        self._flags = Flags("flow")
        self._told: dict[tuple[float, int], int] = {}
        self._failing: dict[int, int] = {}

    def see(self, judged: Judged) -> None:
        """Raise what these readings fail, unless that was told before."""
        for (hour, i, flow), verdict in judged:
            if verdict and (fresh := verdict & ~self._told.get((hour, i), 0)):
                self._told[hour, i] = verdict | self._told.get((hour, i), 0)
                self._raise(i, hour, flow, fresh)

    def forget(self, settled: Judged) -> None:
        for (hour, i, _), _ in settled:
            self._told.pop((hour, i), None)

    def changes(self, recent: Judged, last_settled: Judged) -> list[Flag]:
        """What stays raised is what each gauge's latest reading fails."""
        self.see(recent)
        latest = {i: (hour, flow, verdict) for (hour, i, flow), verdict in last_settled + recent}
        for i, (hour, flow, verdict) in latest.items():
            if verdict or self._failing.get(i):
                self._raise(i, hour, flow, verdict)
                for bit, (check, _) in _CHECKS.items():
                    if not verdict & bit:
                        self._flags.clear(self._gauges.names[i], check, hour * 3600)
                self._failing[i] = verdict
        return self._flags.changes()

    def _raise(self, i: int, hour: float, flow: float, verdict: int) -> None:
        self._failing[i] = self._failing.get(i, 0) | verdict
        for bit, (check, reason) in _CHECKS.items():
            if verdict & bit:
                text = f"{flow * self._gauges.m3_s[i]:.4g} m³/s {reason}"
                self._flags.fail(self._gauges.names[i], check, hour * 3600, text)


class FlowMonitor(Monitor):
    """Forecasts are issued at the newest stamp of any input, so rain alone keeps them coming."""

    def __init__(self, setup: AreaSetup, executor: Executor, rain: RainSource) -> None:
        if setup.basin is None:
            raise BadInput("basin: the flow monitor needs a basin file")
        settings = setup.settings.table(FlowSettings)
        drainage = Drainage(setup.basin, setup.stations)
        self._leads = np.arange(settings.horizon_h + 1.0)
        self._late_s = settings.late_s
        self._open_s = max(settings.late_s, setup.settings.table(RainSettings).late_s)
        self._thresholds = setup.thresholds("discharge")
        self._gauges = Gauges(setup.basin, settings)
        self._rain = BasinRain(rain, drainage)
        model = RunoffFilter(drainage.network(), runoff(settings), self._leads)
        self._record = Record(model, fitted=settings.runoff_share is not None)
        self._clock = Clock()
        self._quality = Quality(self._gauges)
        self._members = Members(self._record, self._rain)
        self._verifier = Verifier(self._gauges, self._leads)
        self._last_settled: Judged = []
        self._rain_step_h = 1.0
        self._rain_step_at = self._caught_up = -math.inf
        self._changed = False

    def check(self, observation: Observation) -> None:
        if isinstance(observation, FlowReading):
            self._gauges.flow(observation)

    def update(self, observation: Observation) -> Outcome:
        if isinstance(observation, FlowReading):
            gauge, flow = self._gauges.flow(observation)
            self._keep_rain(every_h=1)
            hour, oldest = observation.time / 3600, self._clock.trusted - self._late_s
            if observation.time < oldest or hour <= self._record.settled:
                self._clock.missed(observation.station)
                return Outcome.LATE
            self._clock.advance(observation.station, observation.time)
            if not self._clock.is_ahead(observation.station):
                self._record.add(hour, gauge, flow)
            self._keep_rain(every_h=1)
        elif isinstance(observation, GaugeReading | RadarFrame):
            self._allow_for(min(max(observation.interval_s / 3600, 1.0), 24.0))
            sender = observation.station if isinstance(observation, GaugeReading) else ""
            self._clock.advance(f"rain/{sender}", observation.time)
            # Asking for the rain has it solved, which is wasted while its gauges are coming in.
            self._keep_rain(every_h=2)
        self._changed = True
        return Outcome.ACCEPTED

    def on_product(self, product: Product) -> None:
        if isinstance(product, Ensemble) and product.quantity == "rain_rate":
            self._members.hear(product)
            self._changed = True

    def products(self, *, fields: bool) -> Iterator[Product]:
        if self._changed and self._clock.now > -math.inf:
            self._changed = False
            self._settle()
            now, rain = self._clock.now / 3600, self._rain.since(self._record.settled)
            river, outlook, judged = self._record.forecast(rain, now)
            forecast = hydrographs(outlook, 0, self._leads, self._record.offsets)
            yield from self._forecasts(river, rain, outlook, forecast)
            yield from self._quality.changes(judged, self._last_settled)
            yield from self._verifier.see(judged, now, forecast)
        yield from (f for f in self._clock.flags.changes() if f.station in self._gauges.names)

    def save(self) -> State:
        self._settle()
        return {
            "rain_step_h": self._rain_step_h,
            "rain_step_at_h": self._rain_step_at,
            "clock": self._clock.save(),
            "record": self._record.save(),
            "rain": self._rain.save(),
            "last_settled": [[*row, verdict] for row, verdict in self._last_settled],
        }

    def restore(self, state: State) -> None:
        self._clock.restore(state["clock"])
        self._record.restore(state["record"])
        self._rain.restore(state["rain"])
        self._rain_step_h, self._rain_step_at = state["rain_step_h"], state["rain_step_at_h"]
        self._caught_up = self._clock.hour
        self._last_settled = [
            ((h, i, flow), verdict) for h, i, flow, verdict in state["last_settled"]
        ]
        self._changed = True

    def _allow_for(self, step_h: float) -> None:
        """Hours stay open for the longest interval of rain that was seen in the last three days."""
        if step_h >= self._rain_step_h or self._clock.hour > self._rain_step_at + 72:
            if step_h != self._rain_step_h:
                self._settle()
            self._rain_step_h, self._rain_step_at = step_h, self._clock.hour

    def _keep_rain(self, every_h: int) -> None:
        """Copy the rain before its source drops it, and settle the hours that are now closed."""
        if self._clock.hour > self._rain.kept_at + every_h - 1:
            self._settle(self._rain.keep(self._record.settled, self._clock.hour))

    def _settle(self, rain: Rain | None = None) -> None:
        """Catch up an hour at a time, so that it cannot matter when this is done."""
        if self._caught_up == self._clock.hour:
            return
        self._caught_up = self._clock.hour
        rain = rain or self._rain.since(self._record.settled)
        # A rain reading that is just in time still changes the step before its stamp.
        last = self._clock.hour - self._open_s / 3600 - self._rain_step_h + 1e-6
        while (end := self._record.next_hour(rain)) <= last:
            self._members.settle(rain, end)
            judged = self._record.settle(rain, end)
            self._quality.see(judged)
            self._quality.forget(judged)
            latest = {each[0][1]: each for each in self._last_settled + judged}
            self._last_settled = list(latest.values())

    def _forecasts(
        self, river: River, rain: Rain, outlook: Outlook, forecast: Hydrographs
    ) -> Iterator[Forecast]:
        unit = self._gauges.m3_s[:, None]
        mean, std = forecast.mean * unit, forecast.std * unit
        q05, median, q95 = (forecast.quantile(z) * unit for z in (-Z95, 0.0, Z95))
        rain_std = self._members.spread(rain, self._clock.now / 3600)
        upstream = self._upstream_rain(river, rain)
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

    def _upstream_rain(self, river: River, rain: Rain) -> list[tuple[float, float] | None]:
        """The last step's depth over all the land above each gauge, corrected by the river."""
        step = int(rain.start.searchsorted(self._clock.now / 3600 - 1e-6)) - 1
        if step < 0:
            return [None] * len(river.memory)
        hours = rain.end[step] - rain.start[step]
        age_h = max(self._clock.now / 3600 - rain.end[step], 0.0)
        mean, std = self._record.model.upstream_rain(river, rain, step, age_h)
        return list(zip((mean * hours).tolist(), (std * hours).tolist(), strict=True))
