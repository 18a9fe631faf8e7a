"""River forecasts from rain and discharge: the public filter, which the flow monitor extends."""

import math
from bisect import bisect_right
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.estimators import checks
from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.flow.gauge_qc import LEFT_OUT
from fieldcast.estimators.flow.intervals import (
    REGIMES,
    UNFITTED,
    Hydrographs,
    PendingForecasts,
    hydrographs,
    learn,
    standardised,
)
from fieldcast.estimators.flow.kalman import Outlook, RunoffModel
from fieldcast.estimators.flow.model import (
    ZONES,
    FlowSeries,
    Rain,
    RiverNetwork,
    RiverState,
    Row,
    RunoffConstants,
    rain_error_scale,
)
from fieldcast.estimators.scores import Z95

Checked = list[tuple[Row, int]]
"""Readings, each with the verdict of the quality checks."""

_OPEN_H = 3
"""How long `update` leaves an hour unsettled: as long as the monitor does by default."""
_MOST_RAIN_MM = 500
"""More than any gauge has recorded in an hour, so it is taken for a wrong unit or a code."""
_FIRST_HOUR = 1000.0
"""Where `update` starts to count. A gauge that never reported seems to have done so at hour 0."""


class RunoffFilter:
    """Forecasts a river's discharge from hourly rain and discharge, with 90% intervals.

    `area_km2` is the area above the gauge, and `horizon_h` the longest lead, from 1 to 72 hours.
    `constants` replaces any of the model's defaults by name, such as with the `flow` table that
    `fieldcast fit` writes. Unless it has `runoff_share`, the model counts as not fitted to this
    river, and its intervals start wider.
    """

    def __init__(
        self, area_km2: float, *, horizon_h: int = 6, constants: Mapping[str, float] | None = None
    ) -> None:
        area = np.array([checks.positive("area_km2", area_km2)])
        if horizon_h not in range(1, 73):
            raise ValueError(f"horizon_h must be a whole number from 1 to 72, not {horizon_h!r}")
        self._set_up(
            RiverNetwork.of(np.array([-1]), area), horizon_h, _valid_constants(constants or {})
        )
        self._hour = _FIRST_HOUR
        self._open_rain = np.empty((0, 3))  # The end, rate and error of each unsettled hour.

    def update(
        self, rain_mm: ArrayLike, discharge_m3_s: ArrayLike, *, rain_std_mm: ArrayLike = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Filter the next hours, and give the forecast that is issued at the end of each.

        `rain_mm` is the basin's mean depth in each hour, and `discharge_m3_s` the reading at that
        hour's end. Both are (hours,), or numbers for one hour, with NaN where missing.
        `rain_std_mm` is the depth's standard error, for all hours or for each, to which the model
        adds an error of its own.

        Gives the mean, the 5% quantile and the 95% quantile of what the gauge will read, in m³/s.
        Each is (hours, horizon_h + 1), or (horizon_h + 1,) for numbers. `mean[t, k]` is for k hours
        after hour t, and uses no later input. A reading that the quality checks find to be a
        spike or stuck is left out. Until the first reading, forecasts start from a guessed base
        flow and say little about this river. A `ValueError` leaves the filter as it was.
        """
        network = self._model.network
        m3_s = network.area_km2[0] / 3.6
        largest = network.largest_flow[0] * m3_s
        series = _hourly_series(rain_mm, rain_std_mm, discharge_m3_s, largest)
        results = np.empty((3, *series.shape[:-1], len(self._model.leads)))
        for t in np.ndindex(series.shape[:-1]):
            depth, std, discharge = series[t]
            self._hour += 1
            rain = self._with_rain(depth, std)
            self._settle(rain, self._hour - _OPEN_H)
            if not math.isnan(discharge):
                self._open_flows[self._hour, 0] = discharge / m3_s
            forecast = self._forecast(rain, self._hour)[0]
            results[:, *t] = np.vstack([forecast.mean, *map(forecast.quantile, (-Z95, Z95))])
        mean, q05, q95 = results * m3_s
        return mean, q05, q95

    def _with_rain(self, depth: float, std: float) -> Rain:
        """The rain of the unsettled hours, once the present hour's is added."""
        rows = np.vstack([self._open_rain, (self._hour, depth, std)])
        self._open_rain = rows[(rows[:, 0] > self._settled) & ~np.isnan(rows[:, 1])]
        end, rate, error = self._open_rain.T.copy()
        variance = (error * rain_error_scale(rate, error)) ** 2
        return Rain(end - 1, end, rate.repeat(ZONES).reshape(-1, 1, ZONES), variance[:, None, None])

    # The rest serves any network of gauges, read at any times, in hours and mm/h. The state is
    # kept as of the last settled hour, and each forecast filters the later input afresh. So the
    # order of arrival cannot matter, and a correction needs nothing undone.

    def _set_up(self, network: RiverNetwork, horizon_h: int, given: Mapping[str, float]) -> None:
        gauges, leads = len(network.below), np.arange(horizon_h + 1.0)
        self._model = RunoffModel(network, RunoffConstants(**given), leads)
        self._river = RiverState.unknown(gauges)
        self._settled = -math.inf
        self._open_flows: dict[tuple[float, int], float] = {}  # By hour and gauge.
        self._pending = PendingForecasts(gauges)
        self._offsets = np.zeros((gauges, len(leads), REGIMES))
        self._offsets += 0 if "runoff_share" in given else UNFITTED

    def _forecast(self, rain: Rain, now: float) -> tuple[Hydrographs, Outlook, RiverState, Checked]:
        """The forecast from `now`, its moments, the state then, and the unsettled readings."""
        river = self._river.copy()
        outlook, checked = self._run(river, rain, now, [now])
        return hydrographs(outlook, 0, self._model.leads, self._offsets), outlook, river, checked

    def _settle(self, rain: Rain, until: float) -> Checked:
        """Apply for good each whole hour up to `until` that holds any input, one at a time."""
        checked: Checked = []
        while True:
            step = rain.end.searchsorted(self._settled, "right")
            times = [*(hour for hour, _ in self._open_flows), *rain.end[step : step + 1], math.inf]
            if (end := float(np.ceil(min(times)))) > until:
                return checked
            checked += self._settle_hour(rain, end)

    def _settle_hour(self, rain: Rain, end: float) -> Checked:
        """Also learns from this hour's readings how wide the intervals must be."""
        last = {gauge: hour for hour, gauge, _ in self._open_rows() if hour <= end}
        issues = sorted(set(last.values()))
        outlook, checked = self._run(self._river, rain, end, issues, hindcast=True)
        for (hour, gauge, flow), verdict in checked:
            del self._open_flows[hour, gauge]
            due = self._pending.pop_due(gauge, hour)
            if due and not verdict & LEFT_OUT:
                self._learn(gauge, flow, np.array(due))
        for n, hour in enumerate(issues):
            forecast = hydrographs(outlook, n, self._model.leads, self._offsets)
            gauges = [gauge for gauge in last if last[gauge] == hour]
            self._pending.add(gauges, hour, self._model.leads, forecast)
        self._settled = end
        return checked

    def _run(
        self, river: RiverState, rain: Rain, end: float, issues: list[float], **options: bool
    ) -> tuple[Outlook, Checked]:
        """Move `river` from the last settled hour, or else from the first input, to `end`."""
        rows, start = self._open_rows(), self._settled
        if start == -math.inf:
            start = min([*(row[0] for row in rows[:1]), *rain.start[:1], end])
        outlook, verdicts = self._model.run(
            river, rain, FlowSeries.of(rows), min(start, end), end, np.array(issues), **options
        )
        count = bisect_right(rows, (end, math.inf))
        return outlook, list(zip(rows[:count], verdicts.tolist(), strict=False))

    def _open_rows(self) -> list[Row]:
        return sorted((*key, flow) for key, flow in self._open_flows.items())

    def _learn(self, gauge: int, flow: float, due: Floats) -> None:
        leads = due[:, 1].astype(int)
        z = np.array([standardised(flow, mu, sigma) for mu, sigma in due[:, 4:6].tolist()])
        self._offsets[gauge, leads] = learn(self._offsets[gauge, leads], due[:, 6:], z)
        self._offsets[gauge, 0] = self._offsets[gauge, 1]


def _valid_constants(constants: Mapping[str, float]) -> dict[str, float]:
    for name, value in constants.items():
        if name not in RunoffConstants._fields:
            raise ValueError(f"constants has {name!r}, not one of {RunoffConstants._fields}")
        exponent, weight = name.endswith("_exponent"), name == "upstream_weight"
        checks.positive(name, value, or_zero=exponent or weight)
        if exponent and value > 1:
            raise ValueError(f"{name} must be at most 1, not {value}")
        if (weight or name.endswith("_share")) and value >= 1:
            raise ValueError(f"{name} must be under 1, not {value}")
    return {name: float(value) for name, value in constants.items()}


def _hourly_series(
    rain_mm: ArrayLike, rain_std_mm: ArrayLike, discharge_m3_s: ArrayLike, largest_m3_s: float
) -> Floats:
    """The three arguments, checked, as the columns of (hours, 3), or as (3,) for one hour."""
    rain, std = checks.readings("rain_mm", rain_mm), checks.readings("rain_std_mm", rain_std_mm)
    flow = checks.readings("discharge_m3_s", discharge_m3_s)
    if rain.ndim > 1 or flow.shape != rain.shape:
        raise ValueError(
            f"rain_mm and discharge_m3_s must both have shape (hours,), not {rain.shape} and "
            f"{flow.shape}"
        )
    if std.shape not in ((), rain.shape) or (~(std >= 0) & ~np.isnan(rain)).any():
        raise ValueError("rain_std_mm must be one number of 0 or more, or one for each hour")
    for name, values in (("rain_mm", rain), ("discharge_m3_s", flow)):
        if (values < 0).any():
            raise ValueError(f"{name} must be 0 or more, or NaN where missing")
    if (rain > _MOST_RAIN_MM).any():
        raise ValueError(f"rain_mm reaches {np.nanmax(rain):g}, beyond any hour's rain")
    if (flow > largest_m3_s).any():
        raise ValueError(
            f"discharge_m3_s reaches {np.nanmax(flow):g}, beyond any flood of a basin this size: "
            "check its unit, and area_km2"
        )
    return np.stack(np.broadcast_arrays(rain, std, flow), axis=-1)
