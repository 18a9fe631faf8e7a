from dataclasses import replace

import numpy as np
import pytest
from shapely import box

from fieldcast.stream.config.alerts import AlertRule
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import state
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import FlowReading, GaugeReading, PeakReading, Waveform
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Earthquake, Estimates, Field, Forecast
from fieldcast.stream.monitors.alerts import Alerts
from fieldcast.stream.monitors.area import Area
from tests.support import rivers

GAUGE = GaugeReading("A", 0, 0, 300)
GRID = Grid("EPSG:4326", 0, 0, 1, 1, 3, 1)


def alerts(polygon=None, stations=(), recorded_time=False, **rule):
    rule = {"quantity": "rain_1h", "threshold": 10, "site": "hall"} | rule
    if polygon:
        rule |= {"site": None, "polygon": "district.geojson"}
    settings = AreaSettings.model_validate(
        {"alerts": {"flood": rule}, "recorded_time": recorded_time}
    )
    return Alerts(AreaSetup("city", settings, stations, polygons={"flood": polygon}))


def at_site(probability, time=0, quantity="rain_1h", covered=1.0):
    chances = np.array([0.99, probability])
    return Estimates(quantity, time, ["other", "hall"], *[chances] * 5, {10: chances}, covered)


def forecast(probability, time=0):
    return Forecast("hall", time, *[np.zeros(1)] * 6, exceedance={10: probability}, observed=(0, 1))


def states(desk, probabilities):
    """The state after each of these, five minutes apart."""
    found = []
    for step, probability in enumerate(probabilities):
        desk.on_observation(GAUGE, 300 * step)
        desk.on_product(at_site(probability, 300 * step), 300 * step)
        found.append(desk.current()[0].state[0])
    return "".join(found)


def restarted(desk, **rule):
    new = alerts(**rule)
    new.restore(state.unpack(state.pack(desk.save())))
    return new


def test_a_rule_is_unknown_until_there_is_evidence():
    assert alerts().current()[0].state == "unknown"


def test_hysteresis_keeps_a_wavering_probability_from_flapping():
    assert states(alerts(), [0.1, 0.5, 0.4, 0.6, 0.3, 0.2, 0.4]) == "caaaacc"


def test_hold_times_need_unbroken_evidence():
    desk = alerts(hold_s=600, clear_hold_s=300)
    assert states(desk, [0.9, 0.9, 0.1, 0.9, 0.9, 0.9, 0, 0.9, 0, 0]) == "cccccaaaac"


@pytest.mark.parametrize(("probability", "expected"), [(0.9, "active"), (0.0, "unknown")])
def test_silence_never_reads_as_all_clear(probability, expected):
    desk = alerts(stale_s=600)
    states(desk, [probability])
    assert desk.tick(599) == []
    (alert,) = desk.tick(601)
    assert (alert.state, alert.stale) == (expected, True)
    assert desk.on_product(at_site(0.0, 900), 900) == []
    desk.on_observation(GAUGE, 1000)
    assert [(a.state, a.stale) for a in desk.on_product(at_site(0.0, 1000), 1000)] == [
        ("clear", False)
    ]


@pytest.mark.parametrize("weak", [at_site(0.0, 300, covered=0.3), at_site(np.nan, 300)])
def test_a_poorly_covered_window_or_no_value_clears_nothing(weak):
    desk = alerts()
    states(desk, [0.9])
    assert [(alert.state, alert.stale) for alert in desk.on_product(weak, 300)] == [
        ("active", True)
    ]


def test_a_poorly_covered_window_can_still_raise():
    assert alerts().on_product(at_site(0.9, covered=0.1), 0)[0].state == "active"


def test_a_restart_neither_repeats_nor_forgets():
    desk = alerts()
    states(desk, [0.1, 0.9])
    again = restarted(desk)
    assert again.current() == desk.current()
    assert again.on_product(at_site(0.9, 300), 400) + again.tick(400) == []
    (cleared,) = again.on_product(at_site(0.0, 600), 600)
    assert (cleared.state, cleared.sequence) == ("clear", 3)


@pytest.mark.parametrize(
    ("west", "east", "expected"), [(-0.4, 1.4, 0.2), (1.1, 1.2, 0.2), (0.6, 2.4, 0.9), (7, 8, None)]
)
def test_a_polygon_takes_its_worst_cell_however_small_it_is(west, east, expected):
    ring = [[west, -0.1], [east, -0.1], [east, 0.1], [west, 0.1], [west, -0.1]]
    desk = alerts({"type": "Polygon", "coordinates": [ring]})
    desk.on_observation(GAUGE, 0)
    desk.on_product(Field("rain_1h", 0, GRID, {"p_gt_10": np.array([[0.1, 0.2, 0.9]])}), 0)
    assert desk.current()[0].probability == expected


def test_a_river_alert_needs_its_own_gauge_to_clear():
    desk = alerts(quantity="discharge")
    desk.on_observation(FlowReading("upstream", 0, 1.0), 0)
    assert desk.on_product(forecast(0.8), 0)[0].state == "active"
    assert desk.on_product(forecast(0.0), 0) == []
    desk.on_observation(FlowReading("hall", 0, 1.0), 0)
    assert desk.on_product(forecast(0.0), 0)[0].state == "clear"


def test_a_peak_alert_lasts_for_its_earthquake_and_is_not_repeated_after_a_restart():
    desk = alerts(quantity="pga")
    desk.on_observation(PeakReading("A", 0, pga=1.0), 0)
    desk.on_product(Earthquake("e", 10, 10, None, None, []), 1)
    assert desk.on_product(at_site(0.9, 20, "pga"), 2)[0].state == "active"
    assert desk.on_product(at_site(0.0, 30, "pga_now"), 3) == []
    desk.on_product(Earthquake("e", 10, 40, 40, None, []), 4)
    assert desk.on_product(at_site(0.0, 50, "pga_now"), 5)[0].state == "clear"
    assert restarted(desk, quantity="pga").on_product(at_site(0.9, 40, "pga"), 6) == []


def test_a_rule_whose_estimates_stop_is_unknown_though_its_sensors_go_on():
    desk = alerts(stale_s=600)
    assert states(desk, [0.0]) == "c"
    desk.on_observation(GAUGE, 600)
    assert [alert.state for alert in desk.tick(601)] == ["unknown"]


def test_a_river_gauge_that_is_heard_but_not_believed_gives_no_all_clear():
    desk = alerts(quantity="discharge")
    for time, expected in [(3600, "clear"), (7200, "unknown")]:
        desk.on_observation(FlowReading("hall", time, -1.0), time)
        assert desk.on_product(forecast(0.0, time), time)[0].state == expected


def test_too_few_seismometers_to_start_an_earthquake_give_no_all_clear():
    desk = alerts(stations=[Station(name, 0, 0) for name in "ABC"], quantity="pga")
    for now, names, expected in [(0, "AB", "clear"), (61, "AAA", "unknown"), (62, "C", "clear")]:
        for name in names:
            desk.on_observation(Waveform(name, "HNZ", now, 100, "m/s2", np.zeros(100)), now)
        assert desk.on_product(at_site(0.0, now, "pga_now"), now)[0].state == expected


def quiet(time):
    return at_site(0.0, time, "pga_now")


def peaks(probability, time):
    return at_site(probability, time, "pga")


def ended(time):
    return Earthquake(str(time), time - 20, time, time, None, [])


@pytest.mark.parametrize(
    ("products", "expected"),
    [
        pytest.param([peaks(0.9, 20), quiet(20)], "a", id="its first map precedes its notice"),
        pytest.param([quiet(90), peaks(0.9, 40), ended(40), quiet(95)], "ac", id="in a backlog"),
        pytest.param([peaks(0.1, 40), ended(40), quiet(45), peaks(0.9, 40)], "a", id="revised"),
        pytest.param([peaks(0.9, 200), ended(40), quiet(201)], "a", id="an earlier one is revised"),
        pytest.param([quiet(9000), peaks(0.9, 40), ended(40)], "", id="long ago"),
    ],
)
def test_an_earthquake_raises_its_alert_once_in_whatever_order_it_is_told(products, expected):
    desk = alerts(quantity="pga", recorded_time=True)
    desk.on_observation(PeakReading("A", 0, pga=1.0), 0)
    changes = [
        alert.state[0] for each in [quiet(0), *products] for alert in desk.on_product(each, 0)
    ]
    assert "".join(changes) == "c" + expected


@pytest.mark.parametrize(
    ("age_s", "rule", "expected"),
    [
        (5000, {}, "clear"),
        (86_400, {}, "unknown"),
        (-86_400, {}, "unknown"),
        (800, {"stale_s": 4}, "clear"),
        (1000, {"stale_s": 4}, "unknown"),
        (86_400, {"stale_s": 90_000}, "clear"),
        (86_400, {"recorded_time": True}, "clear"),
    ],
)
def test_old_data_do_not_clear_a_rule(age_s, rule, expected):
    desk = alerts(**rule)
    desk.on_observation(GAUGE, 1e6)
    desk.on_product(at_site(0.0, 1e6 - age_s), 1e6)
    assert desk.current()[0].state == expected


def test_old_data_can_raise_an_alert_but_not_end_it():
    desk = alerts()
    desk.on_observation(GAUGE, 1e6)
    desk.on_product(at_site(0.9, 0), 1e6)
    desk.on_product(at_site(0.0, 7200), 1e6)
    assert [(alert.state, alert.stale) for alert in desk.current()] == [("active", True)]


def test_a_revision_of_an_earlier_earthquake_is_not_old_data():
    desk = alerts(quantity="pga")
    desk.on_observation(PeakReading("A", 600, pga=0.01), 600)
    assert desk.on_product(quiet(600), 600)[0].state == "clear"
    assert desk.on_product(peaks(0.1, 40), 601) == []


def test_a_host_clock_that_is_set_back_does_not_keep_a_rule_clear():
    desk = alerts()
    desk.on_observation(GAUGE, 1e6)
    assert desk.on_product(at_site(0.0, 1e6), 1e6)[0].state == "clear"
    assert desk.tick(1e6 - 3600)[0].state == "unknown"


@pytest.mark.parametrize(
    ("chances", "polygon", "expected"),
    [
        ([0, 0, np.nan], None, "clear"),
        ([0, np.nan, np.nan], None, "unknown"),
        ([0, 0, np.nan], box(-0.4, -0.4, 2.4, 0.4), "unknown"),
        ([0, 0, np.nan], box(-0.4, -0.4, 1.4, 0.4), "clear"),
        ([0.9, np.nan, np.nan], None, "active"),
    ],
)
def test_a_map_that_is_largely_unknown_does_not_clear_a_rule(chances, polygon, expected):
    desk = alerts(polygon and polygon.__geo_interface__, site=None)
    desk.on_observation(GAUGE, 0)
    desk.on_product(Field("rain_1h", 0, GRID, {"p_gt_10": np.array([chances])}), 0)
    assert desk.current()[0].state == expected


def test_stations_that_come_by_message_count_towards_the_quorum():
    desk = alerts(quantity="pga_now")
    for name in "AB":
        desk.on_observation(Station(name, 0, 0), 0)
    for name, expected in ("A", "unknown"), ("B", "clear"):
        desk.on_observation(Waveform(name, "HNZ", 0, 100, "m/s2", np.zeros(100)), 0)
        desk.on_product(quiet(0), 0)
        assert desk.current()[0].state == expected


def test_warning_levels_raise_alerts_with_no_rule():
    levels = {"out": {"red": 5000, "amber": 60}, "up": {"Emergency": 900}}
    setup = rivers.setup(levels_m3_s=levels, levels_m={"out": {"bank full": 1.5}})
    area, desk = Area(setup), Alerts(setup)
    for reading in rivers.observations(rivers.storm(17)):
        desk.on_observation(reading, reading.time)
        for product in rivers.run([reading], area):
            desk.on_product(product, reading.time)
    assert {a.name: (a.threshold, a.severity, a.state) for a in desk.current()} == {
        "out-bank full": (25, "advisory", "active"),
        "out-amber": (60, "warning", "active"),
        "out-red": (5000, "emergency", "clear"),
        "up-Emergency": (900, "emergency", "clear"),
    }


def test_a_rule_of_the_config_takes_the_place_of_a_level_s():
    setup = rivers.setup(levels_m3_s={"out": {"amber": 60, "red": 90}})
    own = {"flood": AlertRule(quantity="discharge", site="out", threshold=90, hold_s=600)}
    setup = replace(setup, settings=setup.settings.model_copy(update={"alerts": own}))
    assert list(setup.alerts) == ["flood", "out-amber"]
