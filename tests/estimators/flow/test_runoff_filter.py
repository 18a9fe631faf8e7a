from dataclasses import replace

import numpy as np
import pytest

from fieldcast.estimators import RunoffFilter
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.observations import FlowReading, GaugeReading
from fieldcast.stream.monitors.area import Area
from tests.support.rivers import at, discharge, forecasts, run, setup, storm

RAIN = np.r_[storm(40), storm(40, peak=6)]
FLOW = np.array([*map(discharge(RAIN, 175, 5), range(1, 81))])


@pytest.mark.parametrize("constants", [{}, {"runoff_share": 0.3, "quick_h": 4}])
def test_it_gives_what_the_monitor_publishes(constants):
    flow = FLOW * np.exp(0.02 * np.random.default_rng(0).standard_normal(80))
    flow[:3] = flow[15:21] = np.nan
    flow[45] *= 30  # A spike.
    valley = setup(Basin("out", 175), horizon_h=9, **constants)
    both = valley.settings.model_copy(update={"monitors": ("rain", "flow")})
    stations = [station for station in valley.stations if station.id != "east"]
    area = Area(replace(valley, settings=both, stations=stations))
    published, depths, stds, is_settled = [], [], [], []
    for hour, (rain, reading) in enumerate(zip(RAIN.tolist(), flow.tolist(), strict=True), 1):
        found = [] if hour in (18, 55, 56) else [GaugeReading("west", at(hour), rain, 3600)]
        found += [] if np.isnan(reading) else [FlowReading("out", at(hour), reading)]
        issued = forecasts(run(found, area))[hour] if found else None
        published.append(issued and (issued.mean, issued.q05, issued.q95))
        # While it waits for a backlog, the monitor puts off learning how wide intervals must be.
        is_settled += [area.monitors["flow"]._closed_hour() == at(hour - 2) / 3600] * bool(found)
        # The monitor's input is the rain field's mean over the basin, with its error.
        steps = [s for s in area.monitors["rain"].areal_rain(at(hour - 1)) if s.observed]
        depths.append(steps[0].mean_mm[0] if steps else np.nan)
        stds.append(steps[0].covariance[0, 0] ** 0.5 if steps else np.nan)

    river = RunoffFilter(175, horizon_h=9, constants=constants)
    ours = np.stack(river.update(depths, flow, rain_std_mm=stds), axis=1)
    assert isinstance(area.monitors["flow"]._filter, RunoffFilter)
    assert np.isnan(depths).sum() == 3 and published.pop(17) is None
    ours, published = np.delete(ours, 17, axis=0), np.array(published)
    assert ours[:, 0] == pytest.approx(published[:, 0], rel=1e-9)
    assert sum(is_settled) == 70
    assert ours[is_settled] == pytest.approx(published[is_settled], rel=1e-9)


def test_a_flood_is_forecast_better_than_by_persistence_and_inside_the_interval():
    mean, low, high = (each[:-3, 3] for each in RunoffFilter(175).update(RAIN, FLOW))
    assert np.linalg.norm(mean - FLOW[3:]) < 0.8 * np.linalg.norm(FLOW[:-3] - FLOW[3:])
    assert np.mean((low <= FLOW[3:]) & (FLOW[3:] <= high)) > 0.85


def test_hour_by_hour_equals_all_at_once_so_no_forecast_uses_later_input():
    river = RunoffFilter(175)
    singly = [river.update(rain, flow) for rain, flow in zip(RAIN, FLOW, strict=True)]
    assert np.array_equal(np.stack(singly, axis=1), RunoffFilter(175).update(RAIN, FLOW))
    assert river.update([], [])[0].shape == (0, 7)


def test_missing_rain_is_not_taken_for_dry_weather():
    dry, unknown = (
        RunoffFilter(175).update(np.full(30, rain), np.full(30, 4.0))[2][-1] for rain in (0, np.nan)
    )
    assert unknown[6] > dry[6]


def test_with_no_input_at_all_the_interval_is_wide():
    mean, low, high = RunoffFilter(175).update([np.nan] * 5, np.ma.masked_all(5))
    assert (high - low > mean).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"area_km2": 0}, "area_km2 must be positive"),
        ({"area_km2": np.nan}, "area_km2 must be positive"),
        ({"horizon_h": 0}, "horizon_h must be a whole number from 1 to 72"),
        ({"horizon_h": 2.5}, "horizon_h must be a whole number"),
        ({"constants": {"quick": 3}}, "'quick', not one of .*quick_h"),
        ({"constants": {"quick_h": 0}}, "quick_h must be positive"),
        ({"constants": {"runoff_share": 1}}, "runoff_share must be under 1"),
        ({"constants": {"share_exponent": 2}}, "share_exponent must be at most 1"),
    ],
)
def test_a_bad_setting_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        RunoffFilter(**{"area_km2": 175} | arguments)


@pytest.mark.parametrize(
    ("rain", "flow", "std", "cause"),
    [
        ([1, 2], [3], 0, r"both have shape \(hours,\), not \(2,\) and \(1,\)"),
        ([[1, 2]], [[3, 4]], 0, "both have shape"),
        ([1, np.inf], [3, 4], 0, "rain_mm must be finite"),
        ([1, -1], [3, 4], 0, "rain_mm must be 0 or more, or NaN"),
        ([1, 9999], [3, 4], 0, "rain_mm reaches 9999"),
        ([1, 2], [3, -9999], 0, "discharge_m3_s must be 0 or more, or NaN"),
        ([1, 2], [3, 4e4], 0, "discharge_m3_s reaches 40000.*check its unit"),
        ([1, 2], [3, 4], -1, "rain_std_mm must be"),
        ([1, 2], [3, 4], [1, np.nan], "rain_std_mm must be"),
        ([1, 2], [3, 4], [1, 1, 1], "rain_std_mm must be"),
    ],
)
def test_a_bad_series_is_named_and_changes_nothing(rain, flow, std, cause):
    river = RunoffFilter(175)
    with pytest.raises(ValueError, match=cause):
        river.update(rain, flow, rain_std_mm=std)
    assert np.array_equal(river.update(1, 4), RunoffFilter(175).update(1, 4))
