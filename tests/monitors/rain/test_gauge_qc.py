import numpy as np
import pytest

from fieldcast.stream.model.errors import BadInput
from tests.monitors.rain import town
from tests.monitors.rain.town import CELLS, GRID, Given, fed, level, monitor, reading, storm


def follow(rain, observations):
    """The flags that come, in order, and the last products."""
    given = Given(fed(rain, observations), fields=False)
    return given.flags, given.sites["rain_1h"].mean[0]


def hour_at_centre(last):
    return sum(town.showers(step)[15, 15] for step in range(last - 11, last + 1)) / 12


def cell(step):
    """About 60 mm/h over the middle gauge, and nothing at its neighbours."""
    rows, columns = np.indices(GRID.shape) - 15
    return np.float32(
        (60 + 6 * np.sin(step * np.pi / 6) + step / 100) * np.exp(-(rows**2 + columns**2) / 12)
    )


@pytest.mark.parametrize("rain_mm", [-1.0, 9999.0, np.nan])
def test_an_impossible_reading_is_refused_and_flagged_until_the_next_good_one(rain_mm):
    rain = fed(monitor(), storm([1], level(6)))
    with pytest.raises(BadInput, match="not possible rain"):
        rain.update(reading("G4", 2, rain_mm))
    flags, total = follow(rain, storm([2], level(6)))
    assert flags == [("G4", "range", True), ("G4", "range", False)]
    assert total == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("radar", [1.0, None])
def test_a_spike_is_left_out_from_the_moment_it_arrives(radar):
    rain = fed(monitor(), storm(range(1, 7), level(1), radar=radar))
    flags, total = follow(rain, [reading("G4", 7, 50)])
    assert (flags, total) == ([("G4", "spike", True)], pytest.approx(0.55, abs=0.06))
    others = [name for name in CELLS if name != "G4"]
    fed(rain, storm([7], level(1), radar=radar, gauges=others))
    flags, total = follow(rain, storm(range(8, 13), level(1), radar=radar))
    assert (flags, total) == ([("G4", "spike", False)], pytest.approx(1, rel=1e-3))


@pytest.mark.parametrize("every", [1, 12])
@pytest.mark.parametrize("radar", [1.0, 0.3, None])
def test_a_lone_storm_of_60_mm_an_hour_is_kept_for_hours(radar, every):
    flags, total = follow(monitor(), storm(range(1, 49), cell, radar=radar, every=every))
    assert flags == []
    assert total == pytest.approx(60, rel=0.07)


@pytest.mark.parametrize("every", [1, 12])
@pytest.mark.parametrize("radar", [1.0, None])
def test_a_blocked_gauge_is_left_out_until_it_recovers(radar, every):
    rain, kind = monitor(), {"radar": radar, "every": every}
    flags, total = follow(rain, storm(range(1, 49), level(10), fault=lambda *_: 0, **kind))
    assert flags == [("G4", "stuck", True)]
    assert total == pytest.approx(10, rel=0.15)
    assert follow(rain, storm(range(49, 61), level(10), **kind))[0] == [("G4", "stuck", False)]


def test_a_gauge_that_repeats_itself_in_dry_weather_is_stuck():
    rain = monitor()
    flags, total = follow(rain, storm(range(1, 49), level(0), fault=lambda *_: 0.4))
    assert ("G4", "stuck", True) in flags
    assert total < 0.5
    cleared, _ = follow(rain, storm(range(49, 200), level(0)))
    assert sorted(cleared) == sorted((name, check, False) for name, check, _ in flags)


@pytest.mark.parametrize("gain", [1 / 25.4, 0.1, 10, 25.4])
def test_a_wrong_unit_is_flagged_on_that_gauge_alone_and_clears(gain):
    def drizzle(step):
        return town.showers(step) / 5 + 2

    rain = monitor()
    flags, total = follow(rain, storm(range(1, 49), drizzle, fault=lambda step, mm: gain * mm))
    assert ("G4", "gain", True) in flags
    assert {name for name, *_ in flags} == {"G4"}
    assert total == pytest.approx(hour_at_centre(48) / 5 + 2, rel=0.3)
    flags += follow(rain, storm(range(49, 73), drizzle))[0]
    assert not any({check: raised for _, check, raised in flags}.values())


def test_a_gauge_that_tips_at_random_disagrees_with_neighbours_and_radar():
    random = np.random.default_rng(0)
    tips = storm(range(1, 61), level(0), fault=lambda *_: random.uniform(0.5, 2))
    flags, total = follow(monitor(), tips)
    assert sorted(flags) == [("G4", "neighbours", True), ("G4", "radar", True)]
    assert total < 1.5


def test_a_gauge_an_hour_off_is_flagged_and_left_out():
    def passing(step):
        return level(12 * max(np.sin(step / 7.6) - 0.4, 0) / 0.6)(step)

    rain = monitor()
    late = storm(range(1, 121), passing, fault=lambda step, mm: passing(step - 12)[0, 0] / 12)
    flags, total = follow(rain, late)
    assert ("G4", "clock", True) in flags
    assert {name for name, *_ in flags} == {"G4"}
    assert total == pytest.approx(sum(passing(s)[0, 0] for s in range(109, 121)) / 12, abs=0.4)
    assert ("G4", "clock", False) in follow(rain, storm(range(121, 300), passing))[0]


@pytest.mark.parametrize("radar", [0.0, 0.15, 5.0, None])
def test_a_wrong_radar_takes_no_gauge_out(radar):
    flags, total = follow(monitor(), storm(range(1, 61), radar=radar))
    assert flags == []
    assert total == pytest.approx(hour_at_centre(60), rel=0.07)
