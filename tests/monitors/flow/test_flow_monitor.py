from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import FlowReading, GaugeReading, Outcome, RadarFrame
from fieldcast.stream.model.products import Ensemble, Verification
from fieldcast.stream.monitors.area import Area
from tests.support.rivers import (
    BASIN,
    altered,
    at,
    discharge,
    forecasts,
    last_forecast,
    observations,
    run,
    setup,
    storm,
)

GRID = Grid("EPSG:4326", 4.95, 44.95, 0.01, 0.01, 30, 20)


def numbers(forecast):
    return np.array([forecast.mean, forecast.std, forecast.q05, forecast.q95])


def until(found, hour):
    return [each for each in found if each.time <= at(hour)]


def test_each_gauge_gets_a_hydrograph_that_starts_from_its_reading():
    found = observations(storm(30))
    products = run(found, Area(setup(horizon_h=9)))
    for reading in (each for each in found if isinstance(each, FlowReading)):
        forecast = forecasts(products, reading.station)[(reading.time - at(0)) / 3600]
        assert forecast.lead_s.tolist() == [3600 * k for k in range(10)]
        assert forecast.observed == pytest.approx((reading.time, reading.discharge_m3_s), rel=1e-11)
        assert forecast.mean[0] == pytest.approx(reading.discharge_m3_s, rel=0.03)
        assert (forecast.q05 >= 0).all() and (forecast.q05 < forecast.median).all()
        assert (forecast.median <= forecast.mean).all() and (forecast.mean < forecast.q95).all()


def test_the_defaults_forecast_a_flood_better_than_persistence():
    rain = storm(40)
    issued, truth = forecasts(run(observations(rain))), discharge(rain, 175, 5)
    ours = [issued[hour].mean[3] - truth(hour + 3) for hour in range(13, 35)]
    persistence = [truth(hour) - truth(hour + 3) for hour in range(13, 35)]
    assert np.linalg.norm(ours) < 0.8 * np.linalg.norm(persistence)


def test_a_rise_at_the_upper_gauge_raises_the_outlet_s_forecast_and_the_rain():
    found = until(observations(storm(30)), 15)
    higher = altered(found, "up", 15, 15, lambda flow: 1.5 * flow)
    assert last_forecast(higher).mean[3] > 1.03 * last_forecast(found).mean[3]
    plain, raised = (last_forecast(each, station="up").rain_mm for each in (found, higher))
    rain_alone = last_forecast([e for e in found if isinstance(e, GaugeReading)], station="up")
    assert rain_alone.rain_mm[0] == pytest.approx(12, rel=0.05)
    assert raised[0] > plain[0]
    assert 0 < plain[1] < rain_alone.rain_mm[1]


def test_radar_alone_drives_the_river_and_rain_near_the_outlet_arrives_first():
    def after_rain_on(columns):
        rate = np.zeros(GRID.shape, np.float32)
        rate[:, columns] = 40
        frames = [RadarFrame("r", at(1 + k / 12), 300, GRID, rate) for k in range(1, 7)]
        lumped = Area(setup(replace(BASIN, interior=())))
        return last_forecast([FlowReading("out", at(1), 10.0), *frames], lumped).mean

    near, far = after_rain_on(slice(18, None)), after_rain_on(slice(12))
    assert near[1] - 10 > 2 * (far[1] - 10) > 0
    assert far[4] > 15


def test_a_silent_gauge_is_forecast_with_growing_variance():
    found = [
        e for e in observations(np.zeros(40)) if isinstance(e, GaugeReading) or e.time <= at(20)
    ]
    issued = forecasts(run(found))
    spreads = [issued[hour].std[0] for hour in range(20, 41)]
    assert (np.diff(spreads) > 0).all()
    assert spreads[-1] > 5 * spreads[0]
    assert issued[40].observed[0] == at(20)


def test_without_rain_input_the_interval_is_wider_than_in_known_dry_weather():
    found = observations(np.zeros(40))
    blind = last_forecast([each for each in found if isinstance(each, FlowReading)])
    assert blind.rain_mm is None
    assert blind.mean[0] == pytest.approx(0.08 * 175 / 3.6, rel=0.03)
    assert blind.std[6] > last_forecast(found).std[6]


def test_gauges_may_have_their_own_intervals_and_phases():
    rain = storm(30)
    found = observations(rain, every_h=(0.25, 2), phase_h=(0.1, 0.7))
    products = run(found)
    for reading in (each for each in found if isinstance(each, FlowReading)):
        forecast = forecasts(products, reading.station)[round((reading.time - at(0)) / 3600, 4)]
        assert forecast.mean[0] == pytest.approx(reading.discharge_m3_s, rel=0.08)


@pytest.mark.parametrize("station", ["out", "up", "west"])
def test_late_readings_and_corrections_give_the_result_of_timely_ones(station):
    found = observations(storm(24), every_h=(0.5, 1))
    (reading,) = (e for e in found if e.station == station and e.time == at(15))
    value = "rain_mm" if station == "west" else "discharge_m3_s"
    wrong = replace(reading, **{value: 3.0})
    cut = len(until(found, 17))
    late = [e for e in found[:cut] if e is not reading] + [reading]
    corrected = [wrong if e is reading else e for e in found[:cut]] + [reading]
    for rest in ([], found[cut:]):
        timely = numbers(last_forecast(found[:cut] + rest))
        assert numbers(last_forecast(late + rest)) == pytest.approx(timely, rel=1e-6)
        assert numbers(last_forecast(corrected + rest)) == pytest.approx(timely, rel=1e-6)


def test_a_reading_past_the_horizon_is_not_applied():
    found, area = observations(storm(20)), Area(setup())
    run(found, area)
    assert area.update(FlowReading("out", at(17.9), 500.0)) is Outcome.LATE
    after = FlowReading("out", at(21), 60.0)
    assert (numbers(last_forecast([after], area)) == numbers(last_forecast([*found, after]))).all()


@pytest.mark.parametrize("cut", [0, 1, 3, 57, 58, 59, 90])
def test_neither_a_restart_nor_asking_for_products_changes_the_result(cut):
    found = observations(storm(30))
    first, second = Area(setup()), Area(setup())
    for each in found[:cut]:
        first.update(each)
    second.restore(unpack(pack(first.save())))
    assert (numbers(forecasts(run(found[cut:], second))[30]) == numbers(last_forecast(found))).all()


def test_after_a_gap_of_years_the_forecast_follows_the_river_again():
    found = observations(storm(20))
    later = [replace(each, time=each.time + 3600 * 24_000) for each in observations(np.zeros(8))]
    issued = forecasts(run(found + later))
    assert issued[24_001].mean[0] == pytest.approx(later[2].discharge_m3_s, rel=0.05)
    assert issued[24_008].mean[3] == pytest.approx(0.08 * 175 / 3.6, rel=0.1)
    assert numbers(last_forecast(found + later)) == pytest.approx(numbers(issued[24_008]), rel=1e-9)


def test_the_state_does_not_grow():
    found, area, sizes = observations(np.tile(storm(24), 4)), Area(setup()), []
    for day in np.array_split(np.array(found), 4):
        run(list(day), area)
        sizes.append(len(pack(area.monitors["flow"].save())))
    assert sizes[3] <= 1.02 * sizes[1]


def test_a_dry_bed_stays_dry():
    found = altered(observations(np.zeros(30)), "up", 0, 30, lambda _: 0.0)
    forecast = last_forecast(altered(found, "out", 0, 30, lambda _: 0.0))
    assert forecast.mean == pytest.approx(0, abs=0.05)
    assert (forecast.q05 == 0).all() and (forecast.q95 < 1).all()


def test_a_dry_river_whose_gauge_falls_silent_floods_after_a_cloudburst():
    dry = altered(observations(storm(16, peak=35)), "up", 0, 16, lambda _: 0.0)
    dry = altered(dry, "out", 0, 16, lambda _: 0.0)
    forecast = last_forecast([e for e in dry if isinstance(e, GaugeReading) or e.time <= at(12)])
    assert forecast.mean[3] > 50


def test_levels_and_thresholds_have_their_chance_of_being_passed():
    area = Area(
        setup(
            thresholds=[1, 5000], levels_m3_s={"out": {"red": 90}}, levels_m={"out": {"amber": 1.5}}
        )
    )
    issued = forecasts(run(observations(storm(30)), area))
    assert issued[5].levels == {"amber": 25, "red": 90}
    assert issued[5].exceedance == pytest.approx({1: 1, 25: 0, 90: 0, 5000: 0}, abs=0.01)
    assert issued[15].mean[0] < 90 and issued[15].exceedance[90] > 0.5


def test_stage_goes_through_the_rating():
    assert last_forecast([FlowReading("out", at(1), stage_m=1.5)]).observed == (at(1), 25)
    with pytest.raises(BadInput, match="stage at 'up' needs a table"):
        Area(setup()).update(FlowReading("up", at(1), stage_m=1.5))


def test_stations_outside_the_basin_file_are_named():
    with pytest.raises(BadInput, match="'up' is not in the basin file"):
        Area(setup(Basin("out", 175))).update(FlowReading("up", at(1), 3.0))
    with pytest.raises(BadInput, match=r"warning level.*'elsewhere'"):
        Area(setup(levels_m3_s={"elsewhere": {"red": 1}}))


def test_a_basin_given_only_as_areas_gets_the_gauges_rain():
    basin = Basin("out", 175, interior=(Basin("up", 58),))
    found = until(observations(storm(30)), 16)
    assert last_forecast(found, Area(setup(basin))).mean == pytest.approx(
        last_forecast(found).mean, rel=0.05
    )


def test_each_reading_is_verified_once_at_each_lead():
    found = observations(storm(30))
    products = run(found)
    at_3h = [
        p
        for p in products
        if isinstance(p, Verification) and p.quantity == "discharge" and p.lead_s == 10_800
    ]
    assert [p.time for p in at_3h] == [at(hour) for hour in range(4, 31)]
    issued, verified = forecasts(products)[14], at_3h[13]
    (reading,) = (e.discharge_m3_s for e in found if e.station == "out" and e.time == at(17))
    assert (verified.observed[0], verified.mean[0]) == pytest.approx((reading, issued.mean[3]))
    assert verified.inside[0] == (issued.q05[3] <= reading <= issued.q95[3])


def test_the_ensemble_s_spread_is_routed_and_changes_no_estimate():
    found = until(observations(storm(30)), 14)

    def with_members(spread):
        area = Area(setup())
        run(found, area)
        members = np.float32([np.full(GRID.shape, 9.6 + k * spread) for k in (-1, 0, 1)])
        area.on_product(Ensemble("rain_rate", at(14), 3600, GRID, members, seed=0))
        return forecasts(area.products(fields=False))[14]

    plain, same, narrow, wide = last_forecast(found), *map(with_members, (0, 1, 2))
    assert plain.rain_std is None
    assert same.rain_std == pytest.approx(0, abs=1e-9)
    assert wide.rain_std[3] == pytest.approx(2 * narrow.rain_std[3], rel=0.1)
    assert 0.1 < wide.rain_std[3] < wide.std[3]
    assert (numbers(wide) == numbers(plain)).all()


def test_rain_that_comes_as_six_hour_sums_is_not_lost():
    rain = np.repeat([0, 0, 4.0, 0], 6)
    sums = [
        GaugeReading(name, at(h), 6 * rain[h - 1], 21_600)
        for h in (6, 12, 18, 24)
        for name in ("west", "east")
    ]
    hourly = [
        GaugeReading(name, at(h), rain[h - 1], 3600)
        for h in range(1, 25)
        for name in ("west", "east")
    ]
    upper = [FlowReading("up", at(h), -1.0) for h in range(1, 25)]  # They only move the clock.
    coarse, fine = (
        last_forecast(sorted(each + upper, key=lambda e: e.time)) for each in (sums, hourly)
    )
    assert coarse.mean == pytest.approx(fine.mean, rel=0.1)
    assert fine.mean[0] > 4


def test_default_constants_start_with_wider_intervals_than_fitted_ones():
    found = until(observations(storm(30)), 15)
    default, fitted = (
        last_forecast(found, Area(each)) for each in (setup(), setup(runoff_share=0.55))
    )
    assert (default.mean == fitted.mean).all()
    assert default.std[3] > 2 * fitted.std[3]


def test_frequent_readings_do_not_hide_that_the_model_is_wrong():
    def spread(every_h):
        found = observations(storm(30), every_h=(every_h, every_h), lag_h=3, noise=0.002)
        forecast = last_forecast(until(found, 19))
        return forecast.std[3] / forecast.mean[3]

    assert spread(1 / 6) > 0.7 * spread(1)
