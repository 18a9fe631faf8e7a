import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.observations import Hypocentre, Outcome, PeakReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Earthquake, Estimates, Field, Verification
from tests.monitors.shaking.quakes import (
    STATIONS,
    T0,
    Reader,
    packets,
    record,
    records,
    setup,
    true_peaks,
)

QUAKE = records(55, [(12, 1.0)])
STREAM = packets(QUAKE)


@pytest.fixture(scope="module")
def whole():
    return Reader(fields=True).update(STREAM)


def test_an_event_starts_with_the_shaking_and_ends_when_it_is_quiet(whole):
    first, (last,) = whole.all(Earthquake)[0], whole.events
    assert first.end is None
    assert first.start == T0 + 12
    assert first.time <= T0 + 15
    assert T0 + 38 < last.end < T0 + 50
    assert whole.flags == []


def test_the_ended_event_keeps_its_station_table_and_final_maps(whole):
    for name, motion in QUAKE.items():
        assert whole.table()[name] == pytest.approx(true_peaks(motion), rel=1e-6)
    (event,) = whole.events
    assert [field.quantity for field in event.fields] == ["intensity", "pga", "pgv", "si", "pgd"]
    pga = event.fields[1]
    assert pga.event == event.id
    assert set(pga.layers) == {"mean", "median", "std", "p_gt_1"}
    for station in STATIONS:
        row, column = np.round(pga.grid.locate(station.lat, station.lon)).astype(int)
        assert pga.layers["median"][row, column] == pytest.approx(
            whole.table()[station.id]["pga"], rel=0.3
        )
    assert (pga.layers["mean"] > pga.layers["median"]).all()
    assert ((pga.layers["p_gt_1"] > 0.5) == (pga.layers["median"] > 1)).all()


@pytest.mark.parametrize("quantity", ["pga", "intensity", "si_now", "intensity_now"])
def test_maps_come_every_second_while_the_ground_moves(whole, quantity):
    times = {field.time - T0 for field in whole.all(Field, quantity)}
    assert times >= set(range(15, 38))


def test_the_current_map_falls_back_and_the_peak_map_stays(whole):
    now, peak = whole.medians("pga_now"), whole.medians("pga")
    assert now.max() > 0.5
    assert now[-1] < 0.002
    assert peak[-1] == pytest.approx(now.max(), rel=0.25)


def test_a_site_with_a_stations_id_is_that_station(whole):
    last = whole.all(Estimates, "pga")[-1]
    assert last.q05[1] == pytest.approx(whole.table()["S4"]["pga"], rel=1e-5)
    assert last.q95[1] == pytest.approx(last.q05[1], rel=1e-5)


def test_each_station_is_verified_once(whole):
    observed = np.concatenate([each.observed for each in whole.all(Verification, "pga")])
    assert sorted(observed) == pytest.approx(sorted(row["pga"] for row in whole.table().values()))


def test_still_stations_say_so_every_few_seconds():
    still = Reader().update(packets(records(30)))
    said = still.all(Estimates, "pga_now")
    assert np.diff([each.time for each in said]).max() == 5
    assert max(each.exceedance[1.0].max() for each in said) < 1e-3
    assert still.events == []


def test_the_end_of_an_event_waits_for_a_reader_who_comes_late(whole):
    late = Reader(fields=True).update(STREAM, every=0)
    assert late.table() == whole.table()
    assert len(late.events[0].fields) == 5
    assert pack(late.monitor.save()) == pack(whole.monitor.save())


@pytest.mark.parametrize("cut", [40, 27 * 14 + 5, 27 * 21])
def test_a_restored_monitor_ends_as_an_undisturbed_one(whole, cut):
    second = Reader(fields=True)
    second.monitor.restore(unpack(pack(Reader().update(STREAM[:cut]).monitor.save())))
    second.update(STREAM[cut:])
    assert pack(second.monitor.save()) == pack(whole.monitor.save())
    for ours, theirs in zip(second.events[0].fields, whole.events[0].fields, strict=True):
        np.testing.assert_array_equal(ours.layers["mean"], theirs.layers["mean"])


def test_a_restored_monitor_publishes_the_last_event_again(whole):
    second = Reader()
    second.monitor.restore(unpack(pack(whole.monitor.save())))
    assert second.read().medians("pga")[-1] == whole.medians("pga")[-1]
    assert second.all(Verification) == []


def test_a_hypocentre_is_attached_revised_and_known_again():
    first, revised = Hypocentre(T0 + 10, 35.2, 139, 10, 5.5), Hypocentre(T0 + 11, 35, 139, 8, 5.2)
    elsewhere = Hypocentre(T0 + 9, -20, 170, 10, 7)
    reader = Reader().update([*STREAM[:540], first, elsewhere])
    assert reader.events[0].hypocentre == first
    before = reader.medians("pga")[-1]
    reader.update([revised, first])
    assert reader.outcomes[-2:] == [Outcome.ACCEPTED, Outcome.DUPLICATE]
    assert reader.events[0].hypocentre == revised
    assert reader.medians("pga")[-1] != before


def test_a_weak_tremor_just_after_does_not_displace_the_map():
    reader = Reader().update(packets(records(75, [(5, 1.0), (55, 0.02)])))
    assert len(reader.events) == 1
    assert reader.medians("pga_now")[-4:].max() > 0.002


def test_a_sparse_network_sees_one_event_across_its_lulls():
    far = [Station(f"F{i}", 35 + lat, 139) for i, lat in enumerate([0, 0.1, 1.3, 1.4])]
    motions = records(70, [(5, 3.0)], far)
    reader = Reader(setup(far, [])).update(packets(motions))
    assert len(reader.events) == 1
    assert reader.table()["F3"]["pga"] == pytest.approx(true_peaks(motions["F3"])["pga"])


def test_whole_files_sent_one_after_another_give_the_same_table(whole):
    files = sorted(packets(QUAKE, seconds=5), key=lambda packet: (packet.station, packet.channel))
    reader = Reader().update(files)
    for name, row in whole.table().items():
        assert reader.table()[name] == pytest.approx(row, rel=1e-6)


def test_a_station_added_during_an_event_joins_it_with_its_report():
    new = Station("new", 35.1, 139.1)
    reader = Reader(fields=True).update([*STREAM[:540], new, PeakReading("new", T0 + 19, pga=0.6)])
    reader.update(STREAM[540:])
    assert len(reader.events) == 1
    assert reader.table()["new"]["pga"] == 0.6


def test_an_area_that_starts_with_no_stations_maps_those_that_come():
    reader = Reader(setup([], []), fields=True).update([*STATIONS, *STREAM[:540]])
    assert np.isfinite(reader.all(Field, "pga")[-1].layers["std"]).all()


def test_an_area_of_one_station_needs_no_neighbour():
    motion = {"S0": record(STATIONS[0], 25, [(12, 1.0)])}
    reader = Reader(setup(STATIONS[:1])).update(packets(motion))
    assert reader.table()["S0"]["pga"] == pytest.approx(true_peaks(motion["S0"])["pga"])
