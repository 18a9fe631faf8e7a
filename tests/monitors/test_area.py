import numpy as np
import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import state
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Outcome,
    PeakReading,
    Waveform,
)
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Estimates, Forecast
from fieldcast.stream.monitors.area import Area
from tests.support import rivers

T = 1_700_000_100.0
STATIONS = [
    Station("north", 57.8, 12.0),
    Station("south", 57.7, 12.0),
    Station("Q", 57, 12, "flow"),
]


def new_area(on_fault=None, **settings):
    setup = AreaSetup("city", AreaSettings(**settings), STATIONS, [Site("hall", 57.79, 12.0)])
    return Area(setup, on_fault=on_fault)


def rate(area):
    estimates = [p for p in area.products(fields=False) if isinstance(p, Estimates)]
    return [each.mean[0] for each in estimates if each.quantity == "rain_rate"][-1]


def restarted(area):
    again = Area(area.setup)
    again.restore(state.unpack(state.pack(area.save())))
    return again


def test_a_new_value_is_a_correction_and_one_seen_before_is_a_duplicate():
    first, second = GaugeReading("north", T, 1, 300), GaugeReading("north", T, 2.0, 300.0)
    area, only_second = new_area(), new_area()
    assert [area.update(first), area.update(second)] == [Outcome.ACCEPTED] * 2
    area = restarted(area)
    assert area.update(GaugeReading("north", T, np.float64(1), 300.0)) is Outcome.DUPLICATE
    only_second.update(second)
    assert rate(area) == pytest.approx(rate(only_second), rel=1e-3)


def test_a_reading_past_the_horizon_is_late():
    area = new_area()
    for step in range(40):
        area.update(GaugeReading("north", T + 300 * step, 0.2, 300))
        area.update(GaugeReading("south", T + 300 * step, 0.2, 300))
    assert area.update(GaugeReading("south", T, 5, 300)) is Outcome.LATE


def test_a_counter_gives_the_same_rain_as_its_increments():
    counted, plain = new_area(), new_area()
    for step, total in enumerate([212.4, 212.9, 213.9]):
        counted.update(CounterReading("north", T + 300 * step, total))
    plain.update(GaugeReading("north", T + 300, 0.5, 300))
    plain.update(GaugeReading("north", T + 600, 1.0, 300))
    assert rate(counted) == pytest.approx(rate(plain), rel=1e-3)


@pytest.mark.parametrize(
    ("observation", "cause"),
    [
        (GaugeReading("North", T, 1, 300), "unknown station 'North': did you mean 'north'"),
        (GaugeReading("Q", T, 1, 300), "'Q' is a flow station"),
        (FlowReading("Q", T, 1.0), "the area runs only rain"),
    ],
)
def test_a_reading_that_does_not_belong_is_refused(observation, cause):
    with pytest.raises(BadInput, match=cause):
        new_area().update(observation)


def test_a_station_can_be_added_and_moved_and_outlives_a_restart():
    area, here, there = new_area(), Station("new", 57.79, 12.0), Station("new", 57.75, 12.0)
    assert [area.update(each).value[0] for each in (here, here, there, here)] == list("adaa")
    area = restarted(area)
    assert area.update(GaugeReading("new", T, 2, 300)) is Outcome.ACCEPTED
    assert rate(area) > 12


def test_adding_stations_can_be_switched_off():
    with pytest.raises(BadInput, match="accept_stations"):
        new_area(accept_stations=False).update(Station("new", 57.79, 12.0))


def test_a_bug_in_one_monitor_is_reported_and_the_others_go_on(monkeypatch):
    faults = []
    area = new_area(lambda name, _: faults.append(name), monitors=["shaking", "rain"])
    for method in ("update", "products"):
        monkeypatch.setattr(area.monitors["shaking"], method, lambda *_, **__: 1 / 0)
    with pytest.raises(BadInput, match="the shaking monitor failed"):
        area.update(PeakReading("north", T, pga=1.0))
    area.update(GaugeReading("north", T, 1, 300))
    assert rate(area) > 1
    assert faults == ["shaking", "shaking"]


@pytest.mark.parametrize(
    "refused",
    [
        GaugeReading("west", rivers.at(17), 9999, 3600),
        GaugeReading("west", rivers.at(17), -1, 3600),
        GaugeReading("west", rivers.at(17), 1, 40 * 86400),
        FlowReading("up", rivers.at(17), stage_m=1.0),
    ],
)
def test_a_refused_reading_changes_no_estimate_and_no_clock(refused):
    area, spared = Area(rivers.setup()), Area(rivers.setup())
    for observation in rivers.observations(rivers.storm(16, start=8)):
        if observation.time == rivers.at(12):
            with pytest.raises(BadInput):
                area.update(refused)
        assert area.update(observation) is spared.update(observation)
    forecasts = [
        [(p.time, *p.mean, *p.q95) for p in each.products(fields=False) if isinstance(p, Forecast)]
        for each in (area, spared)
    ]
    assert forecasts[0] == forecasts[1] and forecasts[0][0][0] == rivers.at(16)


def test_a_record_that_shaking_cannot_use_still_reaches_waves(monkeypatch):
    area, reached = new_area(monitors=["shaking", "waves"]), []
    monkeypatch.setattr(area.monitors["waves"], "update", reached.append)
    counts = Waveform("north", "HNZ", T, 100, "counts", np.ones(100))
    with pytest.raises(BadInput, match="has no gain"):
        area.update(counts)
    assert reached == [counts]
