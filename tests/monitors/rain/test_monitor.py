from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import GaugeReading
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Verification
from fieldcast.stream.monitors.rain.spec import RainSettings
from tests.monitors.rain import town
from tests.monitors.rain.town import CELLS, GRID, START, Given, fed, level, monitor, reading, storm

HOUR = range(1, 13)
TRUTH = sum(town.showers(step) for step in HOUR) / 12


def test_every_quantity_has_its_layers_and_cover_and_the_hour_comes_first():
    given = Given(fed(monitor(), storm(HOUR)))
    assert given.all[0] is given.fields["rain_1h"]
    covered = {quantity: field.covered for quantity, field in given.fields.items()}
    expected = {"rain_1h": 1, "rain_rate": 1, "rain_3h": 1 / 3, "rain_24h": 1 / 24}
    assert covered == pytest.approx(expected, abs=1e-6)
    assert list(given.fields["rain_1h"].layers) == ["mean", "std", "p_gt_10", "p_gt_30"]
    for field in given.fields.values():
        assert field.time == START + 3600
        assert all(a.dtype == np.float32 and a.min() >= 0 for a in field.layers.values())
    assert np.array_equal(given.layer("p_gt_10") > 0.5, given.layer() > 10)


def test_products_are_given_once_for_each_change():
    rain = fed(monitor(), storm(HOUR))
    assert (len(Given(rain, fields=False).sites), len(Given(rain).fields)) == (4, 4)
    assert Given(rain).all == []
    assert Given(monitor()).all == []


def test_gauges_mend_a_radar_that_reads_half():
    given = Given(fed(monitor(), storm(HOUR, radar=0.5)))
    assert given.fields["rain_1h"].grid == GRID
    assert np.abs(given.layer() - TRUTH).mean() < 0.1 * np.abs(0.5 * TRUTH).mean()
    assert given.layer("std")[15, 15] < 0.5 * given.layer("std")[10, 20]


def test_sites_agree_with_their_cells_and_their_intervals_hold_the_truth():
    given = Given(fed(monitor(), storm(HOUR, radar=0.7)))
    sites, cells = given.sites["rain_1h"], ([15, 10], [15, 20])
    assert sites.mean == pytest.approx(given.layer()[cells], rel=0.005)
    assert sites.std == pytest.approx(given.layer("std")[cells], rel=0.02)
    assert ((sites.q05 < TRUTH[cells]) & (TRUTH[cells] < sites.q95)).all()


@pytest.mark.parametrize("radar", [1.0, None])
@pytest.mark.parametrize("gauges", [CELLS, ["G0"]])
@pytest.mark.parametrize("rate", [0.0, 6.0])
def test_dry_or_even_rain_gives_that_rain_with_some_uncertainty(rate, gauges, radar):
    given = Given(fed(monitor(), storm(HOUR, level(rate), radar=radar, gauges=gauges)))
    assert given.layer() == pytest.approx(rate, abs=1e-3)
    assert given.layer("mean", "rain_rate") == pytest.approx(rate, abs=1e-3)
    assert 0 < given.layer("std").min() < given.layer("std").max() < 3


def test_dry_weather_after_a_storm_adds_up_to_nothing():
    rain = fed(monitor(), storm(HOUR, radar=0.5))
    assert Given(fed(rain, storm(range(13, 37), level(0)))).layer().max() < 0.05


def test_radar_alone_is_taken_as_it_is_even_with_no_station():
    given = Given(fed(monitor([], []), storm(HOUR, gauges=())))
    assert given.fields["rain_1h"].grid == GRID
    assert given.layer() == pytest.approx(TRUTH, rel=1e-3, abs=1e-4)
    assert given.layer("mean", "rain_rate") == pytest.approx(town.showers(12), rel=1e-3, abs=1e-4)


def test_one_steady_gauge_teaches_nothing_of_the_rain_elsewhere():
    def spread(steps):
        rain = fed(monitor(), [reading("G0", step, 1.0) for step in range(1, steps + 1)])
        return Given(rain).sites["rain_rate"].std[0]

    assert spread(24) > 0.8 * spread(1)


def test_no_data_is_unknown_until_a_gauge_speaks_for_it():
    rate = np.zeros(GRID.shape)
    rate[:, 20:] = np.nan
    rain = fed(monitor(), [town.frame(1, rate)])
    given = Given(rain)
    assert all(np.isnan(layer[:, 21:]).all() for layer in given.fields["rain_1h"].layers.values())
    assert not given.layer()[:, :20].any()
    outside = fed(monitor(sites=[Site("s", *town.place(10, 28))]), [town.frame(1, rate)])
    assert np.isnan(Given(outside).sites["rain_1h"].exceedance[10]).all()
    given = Given(fed(rain, [reading("G3", 1, 0)]))
    assert not given.layer().any()
    assert given.layer("std")[0, 30] > 1.5 * given.layer("std")[0, 0]


def test_two_gauges_at_one_place_are_both_used():
    stations = [*town.STATIONS, replace(town.STATIONS[4], id="twin")]
    rain = fed(monitor(stations), storm([1], level(12), fault=lambda step, mm: 0.8))
    centre = Given(fed(rain, [reading("twin", 1, 1.6)])).sites["rain_1h"].mean[0]
    assert centre == pytest.approx(1.2, abs=0.03)


def test_hourly_gauges_that_end_at_ten_to_are_honoured_and_split_by_the_radar():
    steps = range(-1, 11)
    totals = sum(town.showers(step) for step in steps) / 12
    rain = fed(monitor(), storm(steps, radar=0.6, gauges=()))
    given = Given(fed(rain, [reading(name, 10, totals[cell], 12) for name, cell in CELLS.items()]))
    assert (given.sites["rain_1h"].time, given.sites["rain_1h"].covered) == (START + 3000, 1)
    assert given.sites["rain_1h"].mean[0] == pytest.approx(totals[15, 15], rel=0.03)
    later = Given(fed(rain, storm(range(11, 17), radar=0.6, gauges=()))).layer()
    truth = sum(town.showers(step) for step in range(5, 17)) / 12
    assert np.abs(later - truth).mean() < 0.5 * np.abs(0.4 * truth).mean()


@pytest.mark.parametrize("radar", [0.7, None])
@pytest.mark.parametrize("interval", [60, 300, 900, 3600])
def test_gauges_each_in_its_own_phase_add_up_right(interval, radar):
    rain = fed(monitor(), storm(range(1, 31), level(6), radar=radar, gauges=()))
    readings = [
        GaugeReading(name, float(time), interval / 600, interval)
        for number, name in enumerate(CELLS)
        for time in np.arange(START + interval * (1 + number / 9), START + 9001, interval)
    ]
    given = Given(fed(rain, sorted(readings, key=lambda each: each.time)[-1200:]))
    assert given.sites["rain_1h"].covered == 1
    assert given.sites["rain_1h"].mean == pytest.approx(6, rel=0.06)


def test_an_hourly_gauge_among_quick_ones_is_honoured():
    quick = [name for name in CELLS if name != "G4"]
    rain = fed(monitor(), storm(HOUR, gauges=quick))
    total = 1.5 * TRUTH[15, 15]
    given = Given(fed(rain, [reading("G4", 12, total, 12)]))
    assert given.sites["rain_1h"].mean[0] == pytest.approx(total, rel=0.06)


def test_daily_gauges_give_the_day_s_total():
    given = Given(fed(monitor(), storm([288, 576], level(2), radar=None, every=288)))
    assert given.layer("mean", "rain_24h") == pytest.approx(48, rel=1e-3)
    assert given.layer() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("rate", [0.5, 6, 60])
def test_gauges_carry_on_with_more_uncertainty_while_the_radar_is_away(rate):
    rain = monitor()
    before = Given(fed(rain, storm(HOUR, level(rate)))).sites["rain_rate"]
    without = Given(fed(rain, storm(range(13, 19), level(rate), radar=None))).sites["rain_rate"]
    after = Given(fed(rain, storm(range(19, 22), level(rate)))).sites["rain_rate"]
    means = [each.mean[1] for each in (before, without, after)]
    assert means == pytest.approx([rate] * 3, rel=0.01)
    assert without.std[1] > 1.3 * max(before.std[1], after.std[1])


def test_a_radar_on_a_new_grid_and_a_second_source_land_on_the_first_grid():
    west, east = (
        Grid(GRID.crs, -15_750, 15_750, 500, -500, 40, 64),
        GRID.window(slice(31), slice(12, 31)),
    )
    rain = fed(monitor(), [town.frame(1, level(6)(1))])
    rain.update(town.frame(2, np.full(west.shape, 4), "west", west))
    given = Given(fed(rain, [town.frame(2, np.full(east.shape, 8), "radar", east)]))
    assert given.fields["rain_rate"].grid == GRID
    assert given.layer("mean", "rain_rate")[15, [2, 15, 28]] == pytest.approx([4, 6, 8], abs=1e-3)


def test_a_frame_from_elsewhere_does_not_choose_the_grid():
    far = replace(GRID, x0=900_000.5, dx=3000)
    rain = fed(monitor(), [town.frame(1, level(6)(1), "far", far), town.frame(1, level(2)(1))])
    assert Given(rain).layer("mean", "rain_rate") == pytest.approx(np.full(GRID.shape, 2))


def test_snapshots_every_ten_minutes_cover_the_whole_hour():
    given = Given(fed(monitor(), storm(range(0, 25, 2), level(6), gauges=())))
    assert given.fields["rain_1h"].covered == 1
    assert given.layer() == pytest.approx(6, rel=1e-3)


def test_a_missing_stretch_shows_in_the_cover():
    given = Given(fed(monitor(), storm([*range(1, 7), *range(10, 13)], level(6))))
    assert given.fields["rain_1h"].covered == 0.75
    assert given.layer() == pytest.approx(4.5, rel=1e-3)


def test_a_moved_station_leaves_its_earlier_rain_where_it_fell():
    rain = fed(monitor(), storm([1], level(0), radar=None, fault=lambda step, mm: 2))
    rain.update(Station("G4", *town.place(10, 20)))
    given = Given(fed(rain, storm([2], level(0), radar=None, fault=lambda step, mm: 4)))
    assert given.sites["rain_1h"].mean == pytest.approx([2, 4], abs=0.9)
    assert given.sites["rain_rate"].mean[1] == pytest.approx(48, rel=0.1)


def test_an_area_whose_stations_all_come_as_messages_gets_a_grid_around_them():
    given = Given(fed(monitor([], []), [*town.STATIONS, *storm([1], level(6), radar=None)]))
    rows, columns = given.fields["rain_rate"].grid.locate(*town.place(25, 25))
    assert given.layer("mean", "rain_rate")[int(rows), int(columns)] == pytest.approx(6, rel=1e-3)


def test_the_first_gauge_to_report_does_not_wet_the_whole_area():
    rain = fed(monitor(), storm(HOUR, level(0), radar=None))
    rate = Given(fed(rain, [reading("G0", 13, 5)])).sites["rain_rate"].mean
    assert rate[1] < 20


def test_each_wet_step_is_verified_once_by_left_out_gauges():
    rain, found = monitor(), []
    for observation in storm(HOUR, level(6)):
        found += Given(fed(rain, [observation]), fields=False).all
    rain.finish()
    found = [p for p in found + Given(rain).all if isinstance(p, Verification)]
    assert [p.time for p in found] == [START + 300 * step for step in HOUR]
    assert found[-1].mean == pytest.approx([6] * 9, rel=1e-3)
    assert found[-1].inside.all()


def test_regions_get_each_step_s_depth_and_a_gap_is_one_unobserved_step():
    area = monitor(sites=[])
    rain = area.monitors["rain"]
    rain.watch([GRID.position([5, 10, 15], [5, 10, 15]), GRID.position([0], [30])])
    fed(area, storm([12, 24, 60], level(3), radar=None, every=12))
    steps = rain.areal_rain(START + 3600)
    assert [(step.time - START, step.interval_s, step.observed) for step in steps] == [
        (7200, 3600, True),
        (14_400, 7200, False),
        (18_000, 3600, True),
    ]
    assert steps[0].mean_mm == pytest.approx([3, 3], rel=1e-4)
    assert 0 < steps[0].covariance[0, 0] < 0.5 * steps[0].covariance[1, 1]
    assert rain.areal_rain(START + 3600)[0] is steps[0]


def test_windows_are_named_by_their_minutes():
    given = Given(fed(monitor(windows_h=[2, 0.25, 2]), storm(HOUR, level(8))))
    assert list(given.fields) == ["rain_rate", "rain_15min", "rain_2h"]
    assert given.layer("mean", "rain_15min") == pytest.approx(2, rel=1e-3)
    with pytest.raises(ValidationError, match="whole number of minutes"):
        RainSettings(windows_h=[0.01])


def test_rain_at_the_gauges_does_not_wet_dry_radar_far_away():
    wide = replace(GRID, nx=300)
    rate = np.where(np.arange(300) < 40, 2.0, 0) * np.ones((31, 1))
    rain = monitor(sites=[Site("far", *town.place(15, 280))])
    fed(rain, [town.frame(step, rate, grid=wide) for step in HOUR])
    given = Given(fed(rain, storm(HOUR, level(9), radar=None)), fields=False)
    assert given.sites["rain_1h"].mean.tolist() == [0]


@pytest.mark.parametrize("method", ["hybrid", "cokriging"])
@pytest.mark.parametrize("radar", [1.0, None])
def test_a_site_far_from_radar_and_gauges_is_unknown(radar, method):
    rain = monitor(sites=[*town.SITES, Site("far", *town.place(15, 90))], method=method)
    hour = Given(fed(rain, storm(HOUR, level(9), radar=radar)), fields=False).sites["rain_1h"]
    assert hour.mean[:2] == pytest.approx(9, rel=0.01)
    assert np.isnan([hour.mean[2], hour.q95[2], hour.exceedance[10][2]]).all()


@pytest.mark.parametrize(("rate", "chance"), [(6, np.nan), (120, 1)])
def test_a_site_seen_for_part_of_a_window_can_raise_an_alert_but_not_clear_one(rate, chance):
    wide = replace(GRID, nx=300)
    rain = monitor(sites=[Site("far", *town.place(15, 280))])
    fed(rain, [town.frame(step, np.full(wide.shape, rate), grid=wide) for step in (1, 2, 3)])
    hour = Given(fed(rain, storm(HOUR, level(rate), radar=None)), fields=False).sites["rain_1h"]
    assert rate / 4 <= hour.mean[0] <= 1.01 * rate / 2  # The last frame stands in for 15 minutes.
    assert hour.exceedance[10][0] == pytest.approx(chance, abs=0.02, nan_ok=True)


def test_a_basin_far_from_every_gauge_still_gets_their_rain():
    area = monitor(sites=[])
    area.monitors["rain"].watch([GRID.position([15], [90]), GRID.position([15], [300])])
    fed(area, storm([12], level(3), radar=None, every=12))
    (step,) = area.monitors["rain"].areal_rain(START)
    assert step.observed
    assert step.mean_mm == pytest.approx([3, 3], rel=1e-3)
