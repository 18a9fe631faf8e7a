from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.model.observations import FlowReading, GaugeReading
from fieldcast.stream.model.products import Flag
from tests.support.rivers import START, altered, at, discharge, forecasts, observations, run, storm

BASE = 0.08 * 175 / 3.6


def flags(products, check=None):
    found = (p for p in products if isinstance(p, Flag) and p.monitor == "flow")
    return [
        (f.station, f.check, (f.time - START) / 3600, f.raised)
        for f in found
        if check in (None, f.check)
    ]


@pytest.mark.parametrize(("peak", "lag_h"), [(5, 8), (12, 5), (60, 2)])
def test_a_real_flood_raises_no_flag_and_is_followed(peak, lag_h):
    rain = storm(60, peak=peak)
    products, truth = run(observations(rain, lag_h=lag_h)), discharge(rain, 175, lag_h)
    assert flags(products) == []
    for hour in range(12, 20):
        assert forecasts(products)[hour].mean[0] == pytest.approx(truth(hour), rel=0.05)


def test_a_flood_whose_rain_the_gauges_missed_is_followed_too():
    rain = storm(30)
    found = [
        replace(e, rain_mm=0.0) if isinstance(e, GaugeReading) else e for e in observations(rain)
    ]
    issued, truth = forecasts(run(found)), discharge(rain, 175, 5)
    for hour in range(12, 24):
        assert issued[hour].mean[0] == pytest.approx(truth(hour), rel=0.05)


@pytest.mark.parametrize(
    ("value", "check"), [(-3.0, "range"), (2e6, "range"), (300.0, "spike"), (0.0, "spike")]
)
def test_one_wild_reading_is_flagged_and_left_out(value, check):
    products = run(altered(observations(np.zeros(20)), "out", 10, 10, lambda _: value))
    assert flags(products) == [("out", check, 10, True), ("out", check, 11, False)]
    for hour in (10, 11):
        assert forecasts(products)[hour].mean == pytest.approx(BASE, rel=0.06)


def test_a_smaller_spike_is_believed_until_the_next_reading_takes_it_back():
    products = run(altered(observations(np.zeros(20)), "out", 10, 10, lambda flow: 3 * flow))
    assert forecasts(products)[10].mean[0] == pytest.approx(3 * BASE, rel=0.05)
    assert forecasts(products)[11].mean == pytest.approx(BASE, rel=0.06)
    assert flags(products, "spike") == [("out", "spike", 10, True), ("out", "spike", 11, False)]


def test_a_sudden_release_is_believed_from_its_second_reading():
    products = run(altered(observations(np.zeros(14)), "out", 10, 14, lambda flow: 30 * flow))
    assert forecasts(products)[11].mean[0] == pytest.approx(30 * BASE, rel=0.05)


def test_a_gauge_stuck_through_a_storm_is_left_out_until_it_moves():
    products = run(altered(observations(storm(40)), "out", 5, 24, lambda _: 3.9))
    (_, _, since, _), cleared = flags(products, "stuck")
    assert 13 <= since <= 16 and cleared == ("out", "stuck", 25, False)
    assert forecasts(products)[18].mean[0] > 5 * BASE


def test_a_low_flow_may_stand_still():
    assert flags(run(observations(np.zeros(100), noise=0))) == []


def test_a_shift_at_one_gauge_is_flagged_and_clears_by_itself():
    products = run(altered(observations(np.zeros(40)), "up", 10, 40, lambda flow: 2.5 * flow))
    raised, cleared = flags(products)
    assert raised == ("up", "neighbours", 10, True)
    assert cleared[:2] == ("up", "neighbours") and not cleared[3]


def test_cubic_feet_are_flagged_as_gain_and_kept_from_the_outlet():
    products = run(altered(observations(np.zeros(40)), "up", 0, 30, lambda flow: 35.3 * flow))
    raised, cleared = flags(products, "gain")
    assert raised == ("up", "gain", 13, True)
    assert cleared[0] == "up" and cleared[2] >= 31 and not cleared[3]
    for hour in (16, 28, 33, 40):
        assert forecasts(products)[hour].mean[3] == pytest.approx(BASE, rel=0.1)


def test_a_clock_far_ahead_does_not_make_the_others_late():
    found = observations(np.zeros(20))
    found = [
        replace(e, time=e.time + 3e7) if e.station == "up" and at(8) <= e.time < at(12) else e
        for e in found
    ]
    products = run(found, refusal="far ahead")
    assert flags(products, "clock") == [("up", "clock", 8, True), ("up", "clock", 12, False)]
    assert forecasts(products)[20].observed[0] == at(20)
    assert forecasts(products)[20].mean[0] == pytest.approx(BASE, rel=0.03)


def test_a_clock_far_behind_is_flagged():
    found = [
        replace(e, time=e.time - 9 * 3600 - 1)
        if isinstance(e, FlowReading) and e.station == "up" and at(12) <= e.time < at(18)
        else e
        for e in observations(np.zeros(20))
    ]
    assert flags(run(found)) == [("up", "clock", 14, True), ("up", "clock", 18, False)]
