"""Networks whose stations send only their peaks."""

from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.observations import Hypocentre, Outcome, PeakReading
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Deferred, Estimates, Field
from fieldcast.stream.monitors.alerts import Alerts
from tests.monitors.shaking.quakes import T0, Reader, setup

RNG = np.random.default_rng(1)
PLACES = RNG.uniform(-0.5, 0.5, (40, 2))
STATIONS = [Station(f"P{i}", 35 + lat, 139 + lon) for i, (lat, lon) in enumerate(PLACES)]
PGA = 30 / np.hypot(100 * np.hypot(*PLACES.T), 10) * np.exp(RNG.normal(0, 0.3, 40))
SITES = [Site("middle", 35.1, 139.1), Site("P0", 0, 0)]
AREA = setup(STATIONS, SITES)
ORIGIN = Hypocentre(T0, 35, 139, 10, 6)


def reports(time=T0, scale=1.0):
    return [
        PeakReading(station.id, time, pga=pga, intensity=4.2 + 0.87 * np.log(pga))
        for station, pga in zip(STATIONS, scale * PGA, strict=True)
    ]


@pytest.fixture(scope="module")
def usual():
    return Reader(AREA).update([ORIGIN, *reports()], every=0).medians("pga")[-1]


class Stalled(Executor):
    def submit(self, function, /, *args, **kwargs):
        return Future()


def test_the_first_report_gives_a_map_of_every_measure_with_honest_spread():
    reader = Reader(AREA, fields=True).update(reports()[5:6])
    assert reader.events[0].end is None
    assert {field.quantity for field in reader.all(Field)} >= {"pga", "pgv", "pgd", "si"}
    (pga,) = reader.all(Estimates, "pga")
    assert pga.q95[0] > 8 * pga.q05[0]
    assert pga.q05[1] < PGA[0] < pga.q95[1]


def test_with_no_hypocentre_shaking_beyond_the_stations_may_be_far_stronger_than_mapped():
    east = sorted(STATIONS, key=lambda station: -station.lon)[:8]
    sent = [report for report in reports() if report.station in {each.id for each in east}]
    area = setup(east, [Site("west", 35, 137.5)])
    guessed, located = (
        Reader(area).update(origin + sent, 0).all(Estimates, "pga")[-1] for origin in ([], [ORIGIN])
    )
    assert guessed.q95[0] / guessed.median[0] > 12 > 2 * located.q95[0] / located.median[0]


def test_a_refit_follows_with_no_later_data_and_equals_that_at_the_end(usual):
    reader = Reader(AREA).update([ORIGIN, *reports()], every=7)
    assert reader.medians("pga")[-1] == usual
    assert reader.medians("pga")[-2] != usual
    assert reader.finish().medians("pga")[-1] == usual
    assert usual == pytest.approx(30 / np.hypot(14.1, 10), rel=0.3)


def test_the_map_comes_before_the_refit_and_never_waits_for_it():
    monitor = Reader(AREA, Stalled()).monitor
    for i, report in enumerate(reports()):
        monitor.update(replace(report, time=T0 + 2 * i))
    first, *_, last = monitor.products(fields=False)
    assert (first.quantity, type(last)) == ("intensity", Deferred)


def test_a_refit_of_older_data_publishes_nothing_over_a_newer_map():
    monitor = Reader(AREA).monitor
    found = []
    for part in (reports()[:20], reports()[20:]):
        for report in part:
            monitor.update(report)
        found += [each for each in monitor.products(fields=False) if isinstance(each, Deferred)]
    assert [len(each.compute()) for each in found] == [0, 5]


def test_a_station_that_gives_only_intensity_improves_the_pga_there():
    def last(first):
        return Reader(AREA).update([*first, *reports()[1:]], every=0).all(Estimates, "pga")[-1]

    without, given = last([]), last([replace(reports(scale=2)[0], pga=None)])
    assert given.median[1] == pytest.approx(2 * PGA[0], rel=0.15)
    assert given.q95[1] / given.q05[1] < (without.q95[1] / without.q05[1]) ** 0.5


def test_soft_ground_is_learned_from_vs30():
    vs30 = np.where(np.arange(40) % 2, 200.0, 800.0)
    stations = [replace(s, vs30=v) for s, v in zip(STATIONS, vs30, strict=True)]
    sites = [Site("soft", 35.1, 139.1, 200), Site("rock", 35.1, 139.1, 800)]
    sent = [PeakReading(s.id, T0, pga=a * 400 / s.vs30) for s, a in zip(stations, PGA, strict=True)]
    soft, rock = Reader(setup(stations, sites)).update(sent, 0).all(Estimates, "pga")[-1].median
    assert soft / rock == pytest.approx(4, rel=0.25)


def test_a_report_corrects_one_of_its_stamp_and_can_only_add_to_others():
    reader = Reader(AREA).update([PeakReading("P0", T0, pga=3.0, pgv=0.2)])
    assert reader.update([PeakReading("P0", T0, pga=2.0)]).table()["P0"]["pga"] == 2
    assert reader.update([PeakReading("P0", T0 + 5, pga=1.0)]).table()["P0"]["pga"] == 2
    assert reader.update([PeakReading("P0", T0 + 9, pga=2.5)]).table()["P0"]["pga"] == 2.5
    assert reader.table()["P0"]["pgv"] == 0.2


@pytest.mark.parametrize("pga", [0.0, -1.0, 980.0])
def test_an_impossible_peak_is_flagged_and_the_stations_other_measures_count(pga):
    reader = Reader(AREA).update([replace(reports()[0], pga=pga), *reports()[1:4]])
    assert reader.flags == [("P0", "range", True)]
    assert reader.table()["P0"]["pga"] is None
    assert reader.medians("pga", 1)[-1] == pytest.approx(PGA[0], rel=0.4)
    assert reader.update(reports()[:1]).flags[-1] == ("P0", "range", False)


@pytest.mark.parametrize("turn", [0, 39])
def test_a_wrong_station_is_flagged_and_the_flag_clears_in_the_next_event(usual, turn):
    sent = reports()
    sent[turn] = reports(scale=0.005)[turn]
    reader = Reader(AREA).update([ORIGIN, *sent], every=0)
    assert reader.flags == [(f"P{turn}", "neighbours", True)]
    assert reader.medians("pga")[-1] == pytest.approx(usual, rel=0.15)
    assert reader.update(reports(T0 + 200), every=0).flags[-1] == (f"P{turn}", "neighbours", False)


@pytest.mark.parametrize(("delay", "located"), [(150, False), (50, True)])
def test_a_second_earthquake_has_its_own_map_and_ends_the_first(usual, delay, located):
    second = [replace(ORIGIN, time=T0 + delay, magnitude=4.5)] * located
    sent = [ORIGIN, *reports(), *second, *reports(T0 + delay, 0.1)]
    reader = Reader(AREA, fields=True).update(sent, every=0)
    first, last = sorted(reader.events, key=lambda event: event.start)
    assert (first.hypocentre, first.end, len(first.fields)) == (ORIGIN, T0, 5)
    assert last.hypocentre == (second[0] if located else None)
    assert reader.medians("pga")[-1] == pytest.approx(usual / 10, rel=0.25)


@pytest.mark.parametrize(("turn", "error"), [(0, 240), (20, 240), (20, -240), (0, -240)])
def test_one_wrong_stamp_neither_splits_the_event_nor_takes_the_map(usual, turn, error):
    sent = reports()
    sent[turn] = replace(sent[turn], time=T0 + error)
    reader = Reader(AREA).update(sent, every=10)
    assert reader.flags == [(f"P{turn}", "clock", True)]
    assert reader.all(Estimates, "pga")[-1].time == T0
    assert reader.medians("pga")[-1] == pytest.approx(usual, rel=0.25)


def test_weak_reports_read_as_quiet_and_end_an_event_without_starting_one():
    reader = Reader(AREA).update(reports(T0 - 60, 1e-3), every=0)
    assert reader.events == []
    assert reader.medians("pga_now")[-1] < 0.005
    for minute in range(4):
        reader.update(reports(T0 + 60 * minute, 1e-3 if minute else 1), every=0)
    assert [(event.start, event.end is None) for event in reader.events] == [(T0, False)]
    assert reader.medians("pga_now")[-1] < 0.005


def test_the_calm_before_an_earthquake_does_not_contradict_its_first_report():
    first = max(reports(), key=lambda report: report.pga)
    reader = Reader(AREA).update([*reports(T0 - 60, 1e-3), first], every=0)
    assert reader.flags == []
    assert reader.medians("pga")[-1] > first.pga / 10


def test_the_first_stations_to_be_shaken_are_believed_once_their_neighbours_report():
    outwards = sorted(reports(), key=lambda report: -report.pga)
    reader = Reader(AREA).update([*reports(T0 - 5, 1e-3), *outwards], every=0)
    raised = {station: is_raised for station, _, is_raised in reader.flags}
    assert raised and not any(raised.values())


def test_each_earthquake_raises_an_alert_that_lasts_until_it_has_ended():
    area = setup(STATIONS, SITES, alerts={"a": {"quantity": "pga", "site": "P0", "threshold": 0.1}})
    reader, desk = Reader(area), Alerts(area)

    def changes(sent):
        now = sent[-1].time
        desk.on_observation(sent[0], now)
        reader.products = []
        products = reader.update(sent, every=0).products
        return [alert.state for product in products for alert in desk.on_product(product, now)]

    assert changes(reports()[:1]) == ["active"]
    assert changes(reports(T0 + 100, 1e-3)) == []
    assert changes(reports(T0 + 110, 1e-3)) == ["clear"]
    assert changes(reports(T0 + 3000)[:2]) == ["active"]
    assert changes(reports(T0 + 3005)[:2]) == []
    assert changes(reports(T0 + 6000)[:2]) == ["active"]  # With nothing between to clear it.


def test_weak_reports_are_mapped_at_the_end_of_an_input_that_has_no_others():
    reader = Reader(AREA).update(reports(scale=1e-3)[:2])
    assert reader.events == []
    assert reader.finish().medians("pga", 1)[-1] == pytest.approx(PGA[0] / 1000)


def test_a_report_from_long_before_is_late():
    reader = Reader(AREA).update([*reports()[:3], *reports(T0 - 3600)[:1]])
    assert reader.outcomes[-1] == Outcome.LATE


def test_reports_survive_a_restart(usual):
    first, second = Reader(AREA).update([ORIGIN, *reports()[:25]]), Reader(AREA)
    second.monitor.restore(unpack(pack(first.monitor.save())))
    assert second.update(reports()[25:]).medians("pga")[-1] == usual


def test_state_levels_off_over_many_events():
    reader, sizes = Reader(AREA), []
    for hour in range(200):
        for report in (replace(ORIGIN, time=T0 + 3600 * hour), *reports(T0 + 3600 * hour)[:2]):
            reader.monitor.update(report)
        sizes.append(len(pack(reader.monitor.save())))
    assert sizes[-1] < 1.01 * sizes[100]
    assert len(reader.read().events) == 200
