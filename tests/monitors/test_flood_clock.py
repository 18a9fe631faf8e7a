"""Whose stamps count, as judged against their arrival."""

from contextlib import suppress

import numpy as np
import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Outcome,
    RadarFrame,
)
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Estimates, Flag, Forecast
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.monitors.flood_clock import SenderGroup
from tests.support import rivers
from tests.support.broken_network import failure

HOUR, DAY, NOW = 3600, 86_400, 1_800_000_000
PLACES = {"a": (52, 5), "b": (52.03, 5.04), "c": (51.97, 5.05), "d": (52.02, 4.95)}


def new_area(gauges="abcd", **settings):
    stations = [Station(name, *PLACES[name]) for name in gauges]
    return Area(AreaSetup("city", AreaSettings(**settings), stations, [Site("a", *PLACES["a"])]))


def rain(mm, start, end, stations="abcd"):
    times = range(start + 300, end + 1, 300)
    return [GaugeReading(name, time, mm, 300) for time in times for name in stations]


def send(area, readings, received=None):
    """They arrive together at `received`, or else each as it is stamped."""
    outcomes = []
    for reading in readings:
        with suppress(BadInput):
            outcomes.append(area.update(reading, received or reading.time))
    return set(outcomes)


def restarted(area):
    again = Area(area.setup)
    again.restore(unpack(pack(area.save())))
    return again


def total(area, quantity="rain_1h"):
    """(time, mm, covered) at the site `a`."""
    products = restarted(area).products(fields=False)
    (found,) = (p for p in products if isinstance(p, Estimates) and p.quantity == quantity)
    return found.time, pytest.approx(found.mean[0], rel=0.1, abs=0.1), found.covered


def unstamped(mm, arrival, interval_s=300):
    return GaugeReading("a", arrival, mm, interval_s, is_stamped=False)


@pytest.mark.parametrize("seeds", [range(first, first + 10) for first in (1, 11, 21, 31)], ids=str)
def test_a_broken_network_never_hides_a_storm_and_its_totals_are_right(seeds):
    assert {seed: found for seed in seeds if (found := failure(seed))} == {}


def test_a_dry_backlog_does_not_hide_the_storm_that_others_report_now():
    area, backlog = new_area(), rain(0, NOW - DAY, NOW, "d")
    send(area, rain(0, NOW - DAY - HOUR, NOW - DAY))
    for step, stamp in enumerate((NOW - 600, NOW - 300, NOW)):
        send(area, [*backlog[24 * step :][:24], *rain(12, stamp - 300, stamp, "ab")], NOW)
    send(area, backlog[72:], NOW)
    assert total(area) == (NOW, 36, 1)


def test_the_first_gauge_back_from_an_outage_does_not_shut_out_the_others_backlogs():
    area = new_area()
    send(area, rain(0, NOW - 12 * HOUR, NOW - 10 * HOUR))
    send(area, rain(0, NOW - 10 * HOUR, NOW, "d"), NOW)
    for name, delay_s in ("b", 3 * HOUR), ("c", 3 * HOUR + 60), ("a", 3 * HOUR + 900):
        area = restarted(area)
        storm = rain(5, NOW - 10 * HOUR, NOW - 9 * HOUR, name)
        backlog = [*storm, *rain(0, NOW - 9 * HOUR, NOW, name)]
        assert send(area, backlog, NOW + delay_s) == {Outcome.ACCEPTED}
    assert total(area, "rain_24h")[1] == 60


@pytest.mark.parametrize("delay_s", [0, 4 * HOUR])
@pytest.mark.parametrize("late_s", [0, 2 * HOUR])
@pytest.mark.parametrize("gauges", ["a", "ab"])
def test_a_backlog_that_is_sent_newest_first_counts_in_full(gauges, late_s, delay_s):
    area = new_area(gauges, rain={"late_s": late_s})
    send(area, rain(0, NOW - 11 * HOUR, NOW - 10 * HOUR, gauges))
    for name in gauges:
        backlog = [GaugeReading(name, NOW - hour * HOUR, 6, HOUR) for hour in range(10)]
        assert send(area, backlog, NOW + delay_s) == {Outcome.ACCEPTED}
    assert total(area, "rain_24h")[1] == 60


def test_the_senders_that_are_behind_are_counted_the_same_after_a_restart():
    draw, now = np.random.default_rng(1), NOW
    group, again = SenderGroup("rain", HOUR, "abc"), SenderGroup("rain", HOUR, "abc")
    for received in range(NOW, NOW + 3 * DAY, 600):
        now = received if draw.random() < 0.2 else now
        sender, time = draw.choice([*"abcde"]), now - draw.choice([0, 0, 0, 2 * HOUR])
        for each in group, again:
            each.advance(now, received)
            each.record(sender, time, received)
        assert group.save() == again.save()
        state, again = again.save(), SenderGroup("rain", HOUR, "abc")
        again.restore(state)


def test_the_wait_for_backlogs_ends():
    area = new_area()
    send(area, rain(0, NOW - 12 * HOUR, NOW - 10 * HOUR))
    send(area, rain(0, NOW - 10 * HOUR, NOW, "bcd"), NOW)
    send(area, rain(0, NOW, NOW + HOUR, "bcd"))
    assert send(area, rain(5, NOW - 9 * HOUR, NOW - 8 * HOUR, "a"), NOW + HOUR) == {Outcome.LATE}
    flags = [(p.station, p.check) for p in area.products(fields=False) if isinstance(p, Flag)]
    assert flags == [("a", "clock")]


@pytest.mark.parametrize("error", [600 - NOW, -365 * DAY, -DAY, -5 * HOUR])
@pytest.mark.parametrize("sender", ["gauge", "counter", "radar"])
def test_a_slow_sender_that_speaks_first_and_most_displaces_nobody(sender, error):
    grid = Grid("EPSG:4326", 4.9, 51.9, 0.02, 0.02, 12, 12)
    slow = {
        "gauge": lambda time: GaugeReading("d", time, 0, 60),
        "counter": lambda time: CounterReading("d", time, 7),
        "radar": lambda time: RadarFrame("r", time, 60, grid, np.zeros(grid.shape, np.float32)),
    }[sender]
    area = new_area()
    for time in range(NOW - 2 * HOUR, NOW + 1, 60):
        send(area, [slow(time + error + 2 * HOUR)], time)
        if time % 300 == 0:
            assert send(area, rain(5, time - 300, time, "a")) == {Outcome.ACCEPTED}
    assert total(area) == (NOW, 60, 1)


@pytest.mark.parametrize("error", [-20 * 365 * DAY, -9 * HOUR])
def test_a_slow_river_gauge_that_speaks_first_does_not_hold_the_forecast_back(error):
    area = Area(rivers.setup())
    for reading in rivers.observations(rivers.storm(16, start=8)):
        send(area, [FlowReading("up", reading.time + error, 2.0)], reading.time)
        if reading.station != "up":
            assert send(area, [reading]) == {Outcome.ACCEPTED}
    forecast = next(p for p in area.products(fields=False) if isinstance(p, Forecast))
    assert forecast.time == forecast.observed[0] == rivers.at(16)


def test_a_gap_in_a_recording_loses_nothing_even_with_one_gauge_left():
    area, then = new_area(), NOW - 900 * DAY
    send(area, rain(0, then - 2 * DAY, then - 2 * DAY + HOUR), NOW)
    send(area, rain(1, then - 3 * HOUR, then - 2 * HOUR, "a"), NOW)
    area = restarted(area)
    send(area, rain(1, then - 2 * HOUR, then, "a"), NOW)
    assert total(area, "rain_3h") == (then, 36, 1)


@pytest.mark.parametrize("interval_s", [60, 300])
def test_a_gap_in_a_recording_of_radar_alone_loses_no_frame(interval_s):
    area, then = new_area(""), NOW - 900 * DAY
    grid = Grid("EPSG:4326", 4.9, 51.9, 0.02, 0.02, 12, 12)
    for time in then - DAY, *range(then - 3 * HOUR + interval_s, then + 1, interval_s):
        rate = np.full(grid.shape, 6, np.float32)
        send(area, [RadarFrame("r", time, interval_s, grid, rate)], NOW)
    assert total(area, "rain_3h") == (then, 18, 1)


@pytest.mark.parametrize("is_held", [True, False])
def test_a_fault_on_one_reading_does_not_lose_those_that_were_held_with_it(is_held, monkeypatch):
    faults, then = [], NOW - 900 * DAY
    area = Area(new_area().setup, on_fault=lambda name, error: faults.append(name))
    held, second = rain(5, then - HOUR, then, "a"), GaugeReading("b", then - 3000, 5, 300)
    spoilt, update = GaugeReading("a", then - HOUR, 0, 300), area.monitors["rain"].update

    def fail_once(reading):
        if reading is (spoilt if is_held else second):
            raise ArithmeticError
        return update(reading)

    monkeypatch.setattr(area.monitors["rain"], "update", fail_once)
    send(area, [*rain(0, then - DAY, then - DAY + 600), spoilt, *held, second], NOW)
    assert faults == ["rain"]
    assert total(area) == (then, 60, 1)


def test_two_senders_with_one_wrong_zone_do_not_outvote_the_others_in_a_recording():
    area, then = new_area(), NOW - 900 * DAY
    for time in range(then - 2 * HOUR, then + 1, 300):
        send(area, rain(5, time - 300, time, "ab"), NOW)
        if time > then - 2 * HOUR:
            late_comers = "c" if time < then - HOUR else "cd"
            send(area, rain(0, time + 8 * HOUR - 300, time + 8 * HOUR, late_comers), NOW)
    assert total(area) == (then, 60, 1)


def test_on_recorded_time_a_stamp_near_its_arrival_is_wild_like_any_other():
    area, then = new_area(recorded_time=True), NOW - 900 * DAY
    stray = GaugeReading("d", NOW, 0, 300)
    send(area, [*rain(5, then - HOUR, then - 600), stray, *rain(5, then - 600, then)], NOW)
    assert total(area) == (then, 60, 1)


def test_once_a_fast_host_clock_is_set_the_monitors_start_again_from_the_right_time():
    area = new_area()
    area.update(Station("e", 52.01, 5.01))
    send(area, [unstamped(0, NOW + 365 * DAY)])
    send(area, rain(5, NOW - 2 * HOUR, NOW, "abe"))
    assert total(area) == (NOW, 60, 1)


@pytest.mark.parametrize("overdue_s", [0, 20, 150, 290])
def test_unstamped_depths_that_arrive_together_add_up_in_their_order(overdue_s):
    area = new_area(rain={"windows_h": [0.5, 3]})
    send(area, [unstamped(0, time) for time in range(NOW - 3 * HOUR, NOW - 2 * HOUR + 1, 300)])
    for mm in [3] * 6 + [0] * 12 + [1] * 6:
        send(area, [unstamped(mm, NOW + overdue_s)])
        area = restarted(area)
    send(area, [unstamped(1, NOW + 300)])
    assert total(area, "rain_3h")[1] == 25
    assert total(area, "rain_30min")[1] == 6


def test_the_only_gauge_s_unstamped_depths_add_up_over_a_long_outage():
    area = new_area("a")
    send(area, [unstamped(0, time) for time in range(NOW - 10 * HOUR, NOW - 6 * HOUR + 1, 300)])
    assert send(area, [unstamped(mm, NOW) for mm in [1, 2] * 36]) == {Outcome.ACCEPTED}
    assert total(area, "rain_24h")[1] == 108


def test_unstamped_depths_that_are_pushed_past_the_horizon_are_counted_as_late():
    area = new_area()
    send(area, [unstamped(0, NOW - 6 * HOUR), *rain(1.5, NOW - 6 * HOUR, NOW, "bcd")])
    outcomes = [area.update(unstamped(mm, NOW), NOW) for mm in [1, 2] * 36]
    assert outcomes == [Outcome.ACCEPTED] * 25 + [Outcome.LATE] * 47


def test_an_unstamped_total_of_the_last_hour_that_comes_every_minute_is_not_added_up():
    area = new_area()
    send(area, [unstamped(6, time, HOUR) for time in range(NOW - 3 * HOUR, NOW + 1, 60)])
    assert total(area)[1] == 6


@pytest.mark.parametrize("outage_h", [1, 3, 20])
def test_a_counter_s_rise_across_an_outage_falls_when_it_fell_on_its_neighbours(outage_h):
    area = new_area()
    send(area, [CounterReading("a", NOW - outage_h * HOUR, 10)])
    send(area, rain(0, NOW - outage_h * HOUR, NOW - 1800, "bcd"))
    send(area, [*rain(8, NOW - 1800, NOW, "bcd"), CounterReading("a", NOW, 58)])
    send(area, rain(0, NOW, NOW + 1800))
    assert total(area) == (NOW + 1800, 48, 1)


def test_a_long_reading_that_begins_before_all_others_does_not_smear_their_storm():
    area = new_area()
    send(area, [*rain(0, NOW - 2 * HOUR, NOW - HOUR, "abc"), *rain(5, NOW - HOUR, NOW, "abc")])
    send(area, [GaugeReading("d", NOW, 60, 3 * HOUR + 1800)])
    assert total(area) == (NOW, 60, 1)


@pytest.mark.parametrize(("mm", "covered"), [(60, 0), (0, 1)])
def test_rain_that_fell_at_some_time_in_six_hours_says_nothing_of_the_last(mm, covered):
    area = new_area()
    for time, rise in (NOW - 6 * HOUR, 0), (NOW, mm):
        send(area, [CounterReading(name, time, 10 + rise) for name in PLACES])
    assert total(area)[2] == covered
    assert total(area, "rain_24h") == (NOW, mm, 0.25)


@pytest.mark.parametrize("queued", [1, 12])
def test_a_gauge_s_own_backlog_that_follows_the_broker_s_queue_moves_that_back(queued):
    area = new_area()
    send(area, [unstamped(0, time) for time in range(NOW - 3 * HOUR, NOW - 2 * HOUR + 1, 300)])
    send(area, [unstamped(12 / queued, NOW - 300)] * queued + [unstamped(4, NOW)] * 12)
    assert total(area) == (NOW, 48, 1)
    assert total(area, "rain_3h")[1] == 60
