"""A network that the earthquake breaks: lower bounds, and sensors that are silent."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.damaged_network import last_map, trial
from fieldcast.stream.formats.records import read_peaks, write_peaks
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.observations import Hypocentre, PeakReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Estimates, RecordPeaks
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

QUAKE = records(45, [(8, 1.0)])
"""The waves reach S4, which is also the second site, at 10 s, and peak there at about 12 s."""
STREAM, TRUE = packets(QUAKE), true_peaks(QUAKE["S4"])


def with_fault(change, stream=STREAM):
    """`change` is given each packet of S4 and its second, and gives a packet or nothing."""
    changed = (change(p, p.time - T0) if p.station == "S4" else p for p in stream)
    return [packet for packet in changed if packet]


def bounds(reader):
    return {station.id for station, peaks in reader.events[-1].peaks if peaks.lower_bound}


def raised(reader):
    last = {(station, check): is_raised for station, check, is_raised in reader.flags}
    return {key for key, is_raised in last.items() if is_raised}


def weakened(packet, codes, factor):
    samples = 0.3 + (packet.samples - 0.3) * factor
    return replace(packet, samples=samples) if packet.channel in codes else packet


FAULTS = {
    "stops before the waves": lambda p, t: t < 9 and p,
    "stops as they come": lambda p, t: t < 11 and p,
    "one horizontal stops": lambda p, t: (t < 11 or p.channel != "HNN") and p,
    "has a gap": lambda p, t: not 11 <= t < 14 and p,
    "misses all the shaking": lambda p, t: not 9 <= t < 28 and p,
    "starts late": lambda p, t: t >= 14 and p,
    "goes flat": lambda p, t: weakened(p, p.channel, t < 11),
    "steps ahead": lambda p, t: replace(p, time=p.time + 300 * (t >= 11)),
    "steps back": lambda p, t: replace(p, time=p.time - 300 * (t >= 11)),
    "steps back a little": lambda p, t: replace(p, time=p.time - 3.5 * (t >= 11)),
    "sends its vertical alone": lambda p, t: p.channel == "HNZ" and p,
    "is clipped": lambda p, t: replace(p, samples=p.samples.clip(0.1, 0.5)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_record_that_misses_its_peak_is_a_lower_bound(fault):
    reader = Reader().update(with_fault(FAULTS[fault]), every=0).finish()
    assert bounds(reader) == {"S4"}
    assert {station for station, _ in raised(reader)} <= {"S4"}
    assert ("S4", "range" if fault == "is clipped" else "incomplete", True) in reader.flags
    (whole,) = reader.all(RecordPeaks)
    assert {station.id for station, peaks in whole.peaks if peaks.lower_bound} == {"S4"}
    for quantity in ("pga", "intensity"):
        last = reader.all(Estimates, quantity)[-1]
        assert last.q05[1] < TRUE[quantity] < last.q95[1]


@pytest.mark.parametrize(
    "change",
    [lambda p, t: 5 <= t < 24 and p, lambda p, t: not (3 <= t < 5 or 22 <= t < 25) and p],
    ids=["a triggered recorder", "gaps in the quiet and the coda"],
)
def test_breaks_away_from_the_strong_shaking_leave_the_peak_exact(change):
    reader = Reader().update(with_fault(change), every=0).finish()
    assert (bounds(reader), reader.flags) == (set(), [])
    assert reader.all(Estimates, "pga")[-1].q95[1] == pytest.approx(TRUE["pga"], rel=0.01)


@pytest.mark.parametrize(("last", "expected"), [(0.1, set()), (5.0, {"S4"})])
def test_a_record_that_goes_flat_in_the_coda_is_exact_unless_a_mainshock_follows(last, expected):
    stream = packets(records(62, [(8, 1.0), (22, 0.1), (34, 0.1), (46, last)]))
    stream = with_fault(lambda p, t: weakened(p, p.channel, t < 30), stream)
    assert bounds(Reader().update(stream, every=0).finish()) == expected


def test_a_record_that_starts_in_the_vertical_p_waves_is_exact():
    motion, time = QUAKE["S4"].copy(), np.arange(4500) / 100
    motion[2] += 0.6 * TRUE["pga"] * np.sin(30 * time) * np.exp(-((time - 6.5) ** 2))
    stream = with_fault(lambda p, t: t >= 6 and p, packets(QUAKE | {"S4": motion}))
    assert bounds(Reader().update(stream, every=0).finish()) == set()


@pytest.mark.parametrize("seconds", [0.13, 1.0])
def test_an_accelerometer_that_wraps_reads_as_if_it_were_clipped(seconds):
    ground = record(STATIONS[0], 25, [(8, 1.0)], rate=500) - 0.3
    rail = 0.6 * abs(ground).max()
    stream = packets({"S0": (ground + rail) % (2 * rail) - rail}, {"S0": 500.0}, seconds=seconds)
    found = Reader(setup(STATIONS[:1])).update(stream, every=0).record_peaks["S0"]
    assert found == pytest.approx(true_peaks(ground.clip(-rail, rail), 500), rel=0.05)


def test_a_station_that_stops_between_a_foreshock_and_its_mainshock_is_a_lower_bound():
    stream = packets(records(45, [(5, 0.1), (28, 1.0)]))
    assert bounds(Reader().update(with_fault(lambda p, t: t < 24 and p, stream), 0)) == {"S4"}


def test_a_station_that_stopped_in_one_earthquake_gives_the_next_no_peaks():
    stream = packets(records(70, [(5, 1.0), (60, 0.5)]))
    reader = Reader().update(with_fault(lambda p, t: t < 9 and p, stream))
    assert len(reader.events) == 2
    assert "S4" not in reader.table()


@pytest.mark.parametrize("until", [25, 43], ids=["during the event", "after its end"])
def test_a_delayed_station_is_exact_only_once_its_backlog_has_come(until):
    held = [p for p in STREAM if p.station == "S4" and 11 <= p.time - T0 < until]
    before = with_fault(lambda p, t: t < 11 and p, STREAM[: 27 * until])
    reader = Reader().update(before, every=24)
    assert bounds(reader) == {"S4"}
    assert (reader.events[0].end is None) == (until == 25)
    for quantity in ("pga", "pga_now"):
        behind = [each for each in reader.all(Estimates, quantity) if each.time >= T0 + 15]
        assert min(each.q95[1] / each.q05[1] for each in behind) > 1.5
    reader.update(held + STREAM[27 * until :])
    assert (bounds(reader), raised(reader)) == (set(), set())
    assert reader.all(Estimates, "pga")[-1].q05[1] == pytest.approx(TRUE["pga"], rel=1e-4)


def test_the_current_shaking_of_a_clipped_station_is_a_lower_bound_while_it_clips():
    reader = Reader().update(with_fault(FAULTS["is clipped"], STREAM[: 27 * 25]))
    now = {each.time - T0: each for each in reader.all(Estimates, "pga_now")}
    assert now[14].q95[1] > TRUE["pga"]
    assert now[25].q95[1] == pytest.approx(now[25].q05[1], rel=1e-4)


def test_one_fast_clock_puts_no_other_station_behind():
    reader = Reader().update(packets(QUAKE, shift={"S8": 3.9})[: 27 * 14], every=0)
    assert bounds(reader) == set()


def test_a_restored_monitor_remembers_its_breaks():
    sent, second = with_fault(FAULTS["starts late"]), Reader()
    first = Reader().update(sent[:380], every=0)
    second.monitor.restore(unpack(pack(first.monitor.save())))
    for reader in first, second:
        assert bounds(reader.update(sent[380:], every=0)) == {"S4"}
    assert pack(first.monitor.save()) == pack(second.monitor.save())


def test_a_table_that_is_read_back_keeps_its_bounds(tmp_path):
    first = Reader().update(with_fault(FAULTS["stops as they come"]), every=0).finish()
    write_peaks(tmp_path / "peaks.csv", first.events[0].peaks)
    second = Reader().update(read_peaks(tmp_path / "peaks.csv", T0)[1], every=0).finish()
    assert bounds(second) == {"S4"}
    assert second.medians("pga", 1)[-1] == pytest.approx(first.medians("pga", 1)[-1], rel=0.01)


def test_a_reported_bound_holds_until_an_exact_report_reaches_it():
    sent = [PeakReading(s.id, T0, pga=1.0) for s in STATIONS if s.id != "S4"]
    reader = Reader().update([*sent, PeakReading("S4", T0, pga=0.3, lower_bound=True)])
    assert raised(reader) == {("S4", "incomplete")}
    assert reader.medians("pga_now", 1)[-1] == pytest.approx(1, rel=0.2)
    assert bounds(reader.update([PeakReading("S4", T0 + 5, pga=0.1)])) == {"S4"}
    assert reader.medians("pga", 1)[-1] == pytest.approx(1, rel=0.2)
    assert bounds(reader.update([PeakReading("S4", T0 + 9, pga=0.8)])) == set()
    assert reader.medians("pga", 1)[-1] == pytest.approx(0.8)


CITY = [Station(f"C{i}", 35 + 0.02 * (i // 6), 139 + 0.025 * (i % 6)) for i in range(36)]
SOUND = [station for i, station in enumerate(CITY) if i // 6 % 2 == i % 2 == 0]
"""A quarter of the city's sensors, each with only dead ones beside it."""
DEAD = {station.id for station in CITY if station not in SOUND}


def test_dead_sensors_are_the_ones_in_doubt_even_as_a_majority():
    alive = records(25, [(5, 1.0)], SOUND)
    found = Reader(setup(CITY)).update(packets(records(25, (), CITY) | alive), every=108).finish()
    right = Reader(setup(CITY)).update(packets(alive)).finish()
    assert raised(found) == {(name, "neighbours") for name in DEAD}
    for quantity in ("intensity", "intensity_now"):
        ours, theirs = (
            {each.time - T0: each.median[0] for each in reader.all(Estimates, quantity)}
            for reader in (found, right)
        )
        for second in range(9, 16):
            assert ours[second] == pytest.approx(theirs[second], abs=0.3)


@pytest.mark.parametrize("order", [1, -1])
def test_dead_sensors_that_report_their_noise_are_in_doubt_too(order):
    sent = [PeakReading(s.id, T0, pga=1e-3 if s.id in DEAD else 1.0) for s in CITY[::order]]
    reader = Reader(setup(CITY)).update(sent, every=0)
    assert raised(reader) == {(name, "neighbours") for name in DEAD}
    assert reader.medians("pga")[-1] == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("noise", [0.0, 0.004])
def test_a_gain_flag_from_the_quiet_keeps_no_sound_station_off_the_map(noise):
    """One channel is far noisier than the others, or far quieter."""
    motion = QUAKE["S4"] - record(STATIONS[4], 45)
    motion += np.random.default_rng(0).normal(size=motion.shape) * [[noise + 1e-6], [8e-5], [8e-5]]
    reader = Reader().update(packets(QUAKE | {"S4": motion})[: 27 * 25], every=0)
    assert reader.flags == [("S4", "gain", True), ("S4", "gain", False)]
    assert reader.all(Estimates, "pga")[-1].q05[1] == pytest.approx(TRUE["pga"], rel=0.03)


def test_the_intervals_of_a_damaged_network_still_cover():
    rng = np.random.default_rng(0)
    places = rng.uniform(-0.35, 0.35, (48, 2)) + np.array([35, 139])
    stations = [Station(f"N{i}", *place) for i, place in enumerate(places.tolist())]
    # Each site has its own amplification.
    motions = {s.id: record(s, 32, [(5, 3 * rng.lognormal(0, 0.4))], rate=50) for s in stations}
    sent = [Hypocentre(T0 + 4, 35, 139, 10, 6), *packets(motions, dict.fromkeys(motions, 50.0))]
    area = setup(stations, [])
    truth = last_map(area, sent)[1]
    trials = [trial(area, sent, truth, seed) for seed in range(4)]
    for key in trials[0]:
        errors, covered = np.hstack([each[key] for each in trials])
        assert 0.8 <= covered.mean() < 1, key
        # A bound is often the peak itself, so the map errs high. It must never lean low.
        assert -0.1 < errors.mean() < 0.3, key
