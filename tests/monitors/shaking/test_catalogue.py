"""Which hypocentre an event is given, out of an agency's whole feed."""

import json
from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats import inputs
from fieldcast.stream.formats.case import Case
from fieldcast.stream.formats.records import write_peaks
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Hypocentre, Outcome, PeakReading
from tests.monitors.shaking.quakes import T0, Reader, packets, records
from tests.monitors.shaking.test_reports import AREA, ORIGIN, STATIONS, reports


def feed(count, seed=0):
    """Tiny earthquakes under the network, small ones around it, and large ones far away."""
    rng = np.random.default_rng(seed)
    kinds = [(0.1, 0.5, -1, 2), (3, 8, 1, 4.5), (30, 50, 4, 7.5)]
    for nearest, farthest, least, most in rng.choice(kinds, count).tolist():
        north, east = (rng.choice([-1, 1], 2) * rng.uniform(nearest, farthest, 2)).tolist()
        time, magnitude = T0 + rng.uniform(-300, 80), rng.uniform(least, most)
        yield Hypocentre(time, 35 + north, 139 + east, 10, magnitude)


def located(*sent):
    return [event.hypocentre for event in Reader(AREA).update(sent, every=0).events]


@pytest.mark.parametrize("turn", range(3))
def test_a_whole_feed_neither_displaces_the_hypocentre_nor_splits_the_event(turn):
    slow = [replace(report, time=T0 + 2 * i) for i, report in enumerate(reports())]
    parts = [[ORIGIN], [*feed(400, turn)], slow]
    assert located(*(each for part in parts[turn:] + parts[:turn] for each in part)) == [ORIGIN]


def test_a_feed_alone_gives_no_hypocentre_and_a_bounded_state():
    reader = Reader(AREA).update([*reports(), *feed(400)], every=0)
    size = len(pack(reader.monitor.save()))
    assert len(pack(reader.update(feed(300, 1), every=0).monitor.save())) < 1.2 * size
    assert [event.hypocentre for event in reader.events] == [None]


def test_a_small_aftershock_does_not_make_an_event_of_the_coda():
    coda = [each for age in range(0, 80, 5) for each in reports(T0 + age, np.exp(-age / 10))]
    assert located(ORIGIN, replace(ORIGIN, time=T0 + 30, magnitude=3.8), *coda) == [ORIGIN]


def test_a_feed_makes_no_event_of_calm_reports():
    assert located(*feed(100), *reports(scale=1e-3)) == []


@pytest.mark.parametrize(
    ("change", "scale", "joins"),
    [
        ({"magnitude": 4.0}, 1, True),
        ({"magnitude": None}, 1, True),
        ({"magnitude": 8.1, "lat": 38.5, "time": T0 - 100}, 0.5, True),
        ({"magnitude": 7.9, "lat": 27, "depth_km": 680, "time": T0 - 250}, 0.05, True),
        ({"magnitude": 1.5}, 1, False),
        ({"magnitude": 5.0, "lat": 38.5, "time": T0 - 100}, 0.5, False),
        ({"magnitude": 8.0}, 0.01, False),
        ({"time": T0 + 40}, 1, False),
        ({"time": T0 - 600}, 1, False),
    ],
)
def test_a_hypocentre_joins_only_if_it_explains_the_shaking(change, scale, joins):
    origin = replace(ORIGIN, **change)
    assert located(*reports(scale=scale), origin) == [origin if joins else None]


@pytest.mark.parametrize(("magnitude", "scale", "joins"), [(8.0, 0.01, True), (1.5, 1, False)])
def test_lower_bounds_rule_out_a_small_earthquake_but_not_a_large_one(magnitude, scale, joins):
    origin = replace(ORIGIN, magnitude=magnitude)
    bounds = [replace(report, lower_bound=True) for report in reports(scale=scale)]
    assert located(*bounds, origin) == [origin if joins else None]


def test_a_revision_is_the_same_earthquake_and_an_id_decides():
    named = replace(ORIGIN, id="a")
    lower = replace(named, magnitude=5.5, time=T0 + 3)
    assert located(*reports(), named, replace(lower, id="b")) == [named]
    assert located(*reports(), ORIGIN, replace(lower, id=None, magnitude=4.2)) == [ORIGIN]
    assert located(*reports(), named, lower) == [lower]
    assert located(*reports(), named, replace(named, lat=10)) == [None]


def test_a_repeat_after_a_restart_does_not_undo_a_revision():
    revised = replace(ORIGIN, magnitude=5.6)
    first, second = Reader(AREA).update([*reports(), ORIGIN, revised]), Reader(AREA)
    second.monitor.restore(unpack(pack(first.monitor.save())))
    assert second.update([ORIGIN]).outcomes == [Outcome.DUPLICATE]
    assert second.events[0].hypocentre == revised


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("late", [False, True])
def test_a_mainshock_takes_over_from_its_foreshock_in_reports(listed, late):
    origins = [ORIGIN, *[replace(ORIGIN, time=T0 - 40, magnitude=4.2)] * listed]
    shaking = [*reports(T0 - 35, 0.03), *reports(T0 + 5)]
    assert located(*(shaking + origins if late else origins + shaking))[-1] == ORIGIN


@pytest.mark.parametrize("listed", [False, True])
def test_a_mainshock_takes_over_from_its_foreshock_in_waveforms(listed):
    foreshock, mainshock = Hypocentre(T0 + 10, 35, 139, 8, 4), Hypocentre(T0 + 32, 35, 139, 8, 5.8)
    stream = packets(records(42, [(12, 0.2), (22, 0.05), (34, 3.0)]))
    reader = Reader().update([mainshock, *[foreshock] * listed, *feed(30), *stream[: 27 * 20]])
    assert reader.events[0].hypocentre == (foreshock if listed else None)
    assert [event.hypocentre for event in reader.update(stream[27 * 20 :]).events] == [mainshock]


def test_peaks_with_no_times_are_dated_by_the_earthquake_that_explains_them(tmp_path):
    write_peaks(tmp_path / "peaks.csv", zip(STATIONS, reports(), strict=True))
    events = [replace(ORIGIN, id="a"), *feed(50), replace(ORIGIN, time=T0 + 9000, magnitude=4.5)]
    (tmp_path / "event.json").write_text(json.dumps([*map(inputs.hypocentre_values, events)]))
    read = list(Case(tmp_path).observations())
    assert {each.time for each in read if isinstance(each, PeakReading)} == {T0}
    assert located(*read) == events[:1]


def test_an_id_is_text_or_a_whole_number():
    body = inputs.hypocentre_values(ORIGIN)
    assert inputs.hypocentre_values(inputs.hypocentre(body | {"id": 38457511}))["id"] == "38457511"
    with pytest.raises(BadInput, match="id must be text"):
        inputs.hypocentre(body | {"id": ["a"]})
