"""Results depend on what arrived: not on its order, on restarts, or on who asked for products."""

from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import GaugeReading, Outcome
from fieldcast.stream.model.places import Site
from fieldcast.stream.monitors.rain import timeline, totals
from tests.monitors.rain import town
from tests.monitors.rain.town import START, Given, fed, level, monitor, reading, restored, storm

YEAR = 105_120


def mixed(hours=7):
    """Radar, and gauges of 5, 15 and 60 minutes, one of them off the others' phase."""
    steps, random = range(1, 12 * hours + 1), np.random.default_rng(0)
    observations = [
        *storm(steps, radar=0.7, gauges=["G0", "G2", "G4", "G6", "G8"]),
        *storm(steps, radar=None, gauges=["G1", "G3"], every=3),
        *storm(steps, radar=None, gauges=["G5"], every=12),
        *(replace(each, time=each.time - 77) for each in storm(steps, radar=None, gauges=["G7"])),
    ]
    for index, each in enumerate(observations):
        if isinstance(each, GaugeReading):
            observations[index] = replace(each, rain_mm=each.rain_mm * random.lognormal(0, 0.3))
    return sorted(observations, key=lambda each: each.time)


def delayed(observations, seed):
    random = np.random.default_rng(seed)
    return sorted(observations, key=lambda each: each.time + 7200 * random.random() ** 3)


@pytest.fixture(scope="module")
def on_time():
    return Given(fed(monitor(), mixed()))


@pytest.mark.parametrize("seed", range(2))
def test_input_up_to_two_hours_late_gives_the_on_time_result(seed, on_time):
    rain = monitor()
    for count, observation in enumerate(delayed(mixed(), seed)):
        assert rain.update(observation) is Outcome.ACCEPTED
        if count % 60 == 0:
            Given(rain)
    assert Given(rain).difference(on_time) < 1e-5


def test_hourly_gauges_late_behind_the_radar_give_the_on_time_result():
    observations = list(storm(range(1, 97), radar=0.7, every=12))
    rain = monitor()
    for count, observation in enumerate(delayed(observations, 0)):
        rain.update(observation)
        if count % 9 == 0:
            Given(rain, fields=False)
    assert Given(rain).difference(Given(fed(monitor(), observations))) < 1e-5


def test_corrections_replace_readings_and_frames():
    right = list(storm(range(1, 13), radar=0.7))
    rain = fed(monitor(), [*right, reading("G4", 3, 4.0), town.frame(5, level(30)(5))])
    expected = Given(fed(monitor(), right))
    assert Given(rain).difference(expected) > 0.05
    # The area would take the first values, sent again, for repeats.
    outcomes = [rain.monitors["rain"].update(observation) for observation in right]
    assert (outcomes.count(Outcome.ACCEPTED), outcomes.count(Outcome.DUPLICATE)) == (2, 118)
    assert Given(rain).difference(expected) == 0


def test_input_past_the_horizon_is_late_and_changes_nothing():
    rain = fed(monitor(), storm(range(1, 31)))
    Given(rain)
    assert rain.update(reading("G4", 5, 3.0)) is Outcome.LATE
    assert rain.update(town.frame(5, level(9)(5))) is Outcome.LATE
    assert Given(rain).all == []
    assert rain.update(reading("G4", 6, 3.0)) is Outcome.ACCEPTED


def test_restarts_and_readers_leave_the_same_bits():
    observations, rain = delayed(mixed(), 3), monitor()
    for count, observation in enumerate(observations):
        rain.update(observation)
        if count % 170 == 0:
            rain = restored(rain)
        if count % 45 == 0:
            Given(rain)
    undisturbed = fed(monitor(), observations)
    assert pack(rain.save()) == pack(undisturbed.save())
    expected = Given(undisturbed)
    assert Given(rain).difference(expected) == Given(restored(rain)).difference(expected) == 0


def test_a_large_network_s_thinned_caches_change_nothing(monkeypatch, on_time):
    monkeypatch.setattr(timeline, "_CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(totals, "_KEPT_BYTES", 40_000)
    rain = monitor()
    for count, observation in enumerate(delayed(mixed(), 4)):
        rain.update(observation)
        if count % 70 == 0:
            Given(rain)
    assert Given(rain).difference(on_time) < 1e-5


def test_a_site_added_at_a_restart_has_the_whole_window():
    rain = fed(monitor(), storm(range(1, 73), level(6)))
    wider = restored(rain, sites=[Site("new", *town.place(20, 8)), Site("far", *town.place(45, 8))])
    assert Given(wider).sites["rain_24h"].mean == pytest.approx([36, 36], rel=1e-3)


def test_the_state_levels_off():
    rain, sizes = monitor(windows_h=[1]), []
    for half_day in range(7):
        fed(rain, storm(range(144 * half_day, 144 * half_day + 144), level(6), every=3))
        sizes.append(len(pack(rain.save())))
    assert sizes[6] == pytest.approx(sizes[4], rel=0.01)


@pytest.mark.parametrize("gap", [1000, 30 * YEAR])
def test_after_a_long_gap_the_windows_start_again(gap):
    rain = fed(monitor(), storm(range(1, 13), level(6)))
    Given(rain)
    given = Given(fed(rain, storm(range(gap, gap + 6), level(2))))
    assert given.fields["rain_24h"].time == START + 300 * (gap + 5)
    assert given.layer("mean", "rain_24h") == pytest.approx(1, rel=1e-3)
    assert rain.update(reading("G4", 13, 1.0)) is Outcome.LATE


def test_one_wild_stamp_is_held_back_and_its_sender_flagged_until_it_is_right():
    rain = fed(monitor(), [*storm(range(1, 7)), reading("G4", 10 * YEAR, 1.0)])
    assert Given(rain).fields["rain_1h"].time == START + 1800
    rain = fed(restored(rain), [town.frame(7, town.showers(7))])
    assert Given(rain).flags == [("G4", "clock", True)]
    with pytest.raises(BadInput, match="far ahead"):
        rain.update(reading("G4", 10 * YEAR + 1, 1.0))
    given = Given(fed(rain, storm(range(7, 13))))
    assert given.flags == [("G4", "clock", False)]
    assert given.difference(Given(fed(monitor(), storm(range(1, 13))))) == 0


@pytest.mark.parametrize(("before", "wild"), [([], YEAR), ([], 100), ([0], 100)])
def test_a_wild_first_stamp_or_a_lesser_one_costs_nothing(before, wild):
    rain = fed(monitor(), [*storm(before, level(6)), reading("G4", wild, 1.0)])
    field = Given(fed(rain, storm(range(1, 13), level(6)))).fields["rain_1h"]
    assert (field.time, field.covered) == (START + 3600, 1)


def test_a_wild_stamp_from_a_counter_which_spans_the_leap_is_held_back_too():
    rain = fed(monitor(), [*storm(range(1, 7)), reading("G4", 3006, 1.0, steps=3000)])
    given = Given(fed(rain, storm(range(7, 13))))
    assert given.difference(Given(fed(monitor(), storm(range(1, 13))))) == 0
