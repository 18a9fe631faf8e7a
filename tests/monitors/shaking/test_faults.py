"""What real sensors and links do wrong, and the right result of each."""

from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain, Station
from fieldcast.stream.model.products import Estimates, Flag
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

QUAKE = records(40, [(12, 1.0)])
TRUE = {name: true_peaks(motion) for name, motion in QUAKE.items()}


@pytest.fixture(scope="module")
def town():
    """The peak map's value between the stations, when nothing is wrong."""
    return Reader().update(packets(QUAKE)).finish().medians("pga")[-1]


def changed(motions, name, change):
    motion = motions[name].copy()
    change(motion)
    return motions | {name: motion}


def reasons(reader):
    return " ".join(flag.reason for flag in reader.all(Flag))


def test_records_repeated_overlapping_or_out_of_order_give_the_same_peaks():
    rng, clean = np.random.default_rng(0), packets(QUAKE)
    overlapping = [p for p in packets(QUAKE, seconds=1.7) if p.time > T0]
    later = sorted(clean[27:] + clean[::4] + overlapping, key=lambda p: p.time + rng.uniform(0, 4))
    reader = Reader().update(clean[:27] + later)
    assert Outcome.DUPLICATE in reader.outcomes
    assert reader.record_peaks == TRUE
    assert reader.table() == TRUE
    assert reader.flags == []


@pytest.mark.parametrize("gap_s", [0.2, 3, 100])
def test_a_gap_and_then_another_offset_make_no_false_peak(gap_s):
    still = records(20)
    after = packets({name: motion + 0.5 for name, motion in still.items()}, start=T0 + 20 + gap_s)
    reader = Reader().update(packets(still) + after)
    for peaks in reader.record_peaks.values():
        assert peaks["pga"] < 0.002
        assert peaks["pgv"] < 3e-4
        assert peaks["intensity"] < -1
    assert reader.events == []


def test_a_gap_in_strong_shaking_makes_no_false_peak():
    kept = [p for p in packets(QUAKE) if (p.station, p.time) != ("S0", T0 + 14)]
    peaks = Reader().update(kept).record_peaks["S0"]
    for name, value in TRUE["S0"].items():
        assert 0.6 * value < peaks[name] < 1.1 * value


@pytest.mark.parametrize("error", [-180, 240])
@pytest.mark.parametrize("name", ["S0", "S5"])
def test_a_clock_minutes_off_is_flagged_and_kept_out_of_the_moment(name, error):
    reader = Reader().update(packets(QUAKE, shift={name: error}))
    assert (name, "clock", True) in reader.flags
    assert {flag[0] for flag in reader.flags} == {name}
    assert [event.start // 20 for event in reader.events] == [T0 // 20]
    assert name not in reader.table()
    assert reader.all(Estimates)[-1].time == T0 + 40
    assert reader.record_peaks[name] == TRUE[name]


@pytest.mark.parametrize("error", [-180, 240])
def test_a_clock_that_is_set_right_clears_its_flag_and_counts_again(error):
    motions = records(50, [(30, 1.0)])
    wrong, right = packets(motions, shift={"S5": error}), packets(motions)
    reader = Reader().update(wrong[: 27 * 10] + right[27 * 10 :])
    assert reader.flags == [("S5", "clock", True), ("S5", "clock", False)]
    assert reader.table()["S5"] == pytest.approx(true_peaks(motions["S5"]), rel=0.02)


def test_a_clock_that_jumps_back_is_flagged():
    still = records(30)
    reader = Reader().update(packets(still)[:270] + packets(still, shift={"S5": -200})[270:])
    assert reader.flags == [("S5", "clock", True)]


@pytest.mark.parametrize("rate", [96, 104])
def test_a_rate_off_its_label_is_flagged_and_its_samples_keep_their_moment(rate):
    motion = record(STATIONS[5], 40, [(12, 1.0)], rate)
    sent = packets(QUAKE | {"S5": motion}, rates={"S5": rate})
    reader = Reader().update([replace(packet, rate_hz=100.0) for packet in sent])
    assert reader.flags == [("S5", "clock", True)]
    assert f"{rate / 100 - 1:+.1%} off its labelled rate" in reasons(reader)
    assert reader.table()["S5"] == pytest.approx(true_peaks(motion, rate), rel=0.1)


def test_a_dead_channel_is_flagged_until_it_wakes_and_the_others_count():
    motions = changed(QUAKE, "S5", lambda motion: motion[0, :3500].fill(0.3))
    reader = Reader().update(packets(motions))
    assert reader.flags == [
        ("S5", "stuck", True),
        ("S5", "incomplete", True),
        ("S5", "stuck", False),
    ]
    assert "HNE is dead" in reasons(reader)
    assert reader.table()["S5"]["pga"] == pytest.approx(np.abs(QUAKE["S5"][1] - 0.3).max(), 0.01)


def test_a_dead_station_gives_no_logarithm_of_zero(town):
    reader = Reader().update(packets(QUAKE | {"S1": np.zeros((3, 4000))})).finish()
    assert reader.flags == [("S1", "stuck", True)]
    assert "S1" not in reader.table()
    assert reader.medians("pga")[-1] == pytest.approx(town, rel=0.2)


def test_a_clipped_channel_is_flagged_and_kept_as_a_lower_bound():
    motions = changed(QUAKE, "S5", lambda motion: np.clip(motion, 0, 0.6, out=motion))
    reader = Reader().update(packets(motions))
    assert reader.flags == [("S5", "range", True)]
    assert "clipped" in reasons(reader)
    assert reader.table()["S5"]["pga"] == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize(
    ("factor", "check"), [(0.01, "neighbours"), (60, "neighbours"), (1000, "range")]
)
def test_a_mis_scaled_station_is_flagged_and_left_off_the_map(town, factor, check):
    reader = Reader().update(packets(QUAKE | {"S1": factor * QUAKE["S1"]})).finish()
    assert ("S1", check, True) in reader.flags
    assert {flag[0] for flag in reader.flags} == {"S1"}
    assert reader.medians("pga")[-1] == pytest.approx(town, rel=0.2)


def test_one_mis_scaled_channel_is_found_from_its_noise(town):
    reader = Reader().update(packets(QUAKE | {"S1": QUAKE["S1"] * [[100], [1], [1]]})).finish()
    assert reader.flags[0] == ("S1", "gain", True)
    assert "channel HNE" in reasons(reader)
    assert reader.medians("pga")[-1] == pytest.approx(town, rel=0.2)


def test_a_real_extreme_survives(town):
    reader = Reader().update(packets(QUAKE | {"S1": 8 * QUAKE["S1"]})).finish()
    assert reader.flags == []
    assert reader.table()["S1"]["pga"] == pytest.approx(8 * TRUE["S1"]["pga"])
    assert reader.medians("pga")[-1] > 1.2 * town


def test_a_lone_spike_is_taken_out_and_flagged_for_a_while():
    motions = changed(records(40), "S5", lambda motion: motion[0].put(499, 39.0))
    reader = Reader().update(packets(motions))
    assert reader.flags == [("S5", "spike", True), ("S5", "spike", False)]
    assert reader.record_peaks["S5"]["pga"] < 0.002


def test_a_kicked_sensor_starts_no_event_and_shows_on_no_map():
    motions = records(70) | {"S4": record(STATIONS[4], 70, [(8, 5.0)])}
    reader = Reader().update(packets(motions))
    assert reader.events == []
    assert reader.flags == [("S4", "neighbours", True), ("S4", "neighbours", False)]
    assert max(each.q95.max() for each in reader.all(Estimates, "pga_now")) < 0.01
    assert max(each.q95.max() for each in reader.all(Estimates, "pgv_now")) < 0.001


def test_two_far_apart_kicks_are_no_earthquake():
    kicked = {s.id: record(s, 25, [(8, 2.0)]) for s in (STATIONS[0], STATIONS[8])}
    assert Reader().update(packets(records(25) | kicked)).events == []


def test_a_kick_before_an_earthquake_is_not_one_of_its_peaks():
    motions = records(75, [(55, 0.5)])
    kicked = motions | {"S4": record(STATIONS[4], 75, [(5, 5.0), (55, 0.5)])}
    found = Reader().update(packets(kicked)).table()["S4"]["pga"]
    assert found == pytest.approx(true_peaks(motions["S4"])["pga"], rel=0.01)


def test_counts_need_a_gain_and_use_each_channels_own():
    gains = {"h1": (Gain(2e5),), "h2": (Gain(4e5),), "z": (Gain(1e5),)}
    reader = Reader(setup([replace(STATIONS[0], gains=gains), STATIONS[1]]))
    counts = packets({"S0": QUAKE["S0"] * [[2e5], [4e5], [1e5]]})
    with pytest.raises(BadInput, match=r"'HNE' of station 'S1' is in counts and has no gain"):
        reader.update([replace(counts[0], station="S1", unit="counts")])
    reader.update([replace(packet, unit="counts") for packet in counts])
    assert reader.record_peaks == {"S0": pytest.approx(TRUE["S0"], rel=1e-5)}


def test_a_channel_whose_dip_contradicts_its_code_is_taken_by_its_dip():
    codes = {"HNE": "HN3", "HNN": "HN2", "HNZ": "HN1"}
    gains = {"HN1": (Gain(1, axis="z"),), "HN2": (Gain(1),), "HN3": (Gain(1, axis="h1"),)}
    motion = QUAKE["S0"] * [[1], [1], [5]]
    sent = [replace(p, channel=codes[p.channel], unit="counts") for p in packets({"S0": motion})]
    reader = Reader(setup([replace(STATIONS[0], gains=gains)])).update(sent)
    assert reader.record_peaks["S0"] == pytest.approx(true_peaks(motion), rel=1e-5)


def test_a_velocity_sensor_is_differentiated():
    velocity = np.cumsum(QUAKE["S0"] - 0.3, axis=1) / 100
    sent = [replace(packet, unit="m/s") for packet in packets({"S0": velocity})]
    assert Reader().update(sent).record_peaks["S0"] == pytest.approx(TRUE["S0"], rel=0.02)


def test_an_accelerometer_is_preferred_to_a_seismometer_beside_it():
    geophone = [replace(p, channel="EHZ", unit="m/s") for p in packets({"S0": QUAKE["S1"][:1]})]
    both = sorted(geophone + packets({"S0": QUAKE["S0"]}), key=lambda packet: packet.time)
    assert Reader().update(both).record_peaks["S0"] == pytest.approx(TRUE["S0"], rel=1e-6)


@pytest.mark.parametrize(
    ("code", "rate", "cause"),
    [("HDF", 100.0, "has no direction"), ("LNZ", 1.0, "samples a second")],
)
def test_a_channel_that_cannot_give_shaking_is_refused(code, rate, cause):
    with pytest.raises(BadInput, match=cause):
        Reader().update([Waveform("S0", code, T0, rate, "m/s2", np.ones(10))])


@pytest.mark.parametrize("outage", [False, True])
def test_a_second_earthquake_minutes_later_has_its_own_map(town, outage):
    if outage:
        second = records(30, [(3, 0.2)])
        sent = packets(QUAKE)[: 27 * 22] + packets(second, start=T0 + 300)
    else:
        second = records(150, [(125, 0.2)])
        sent = packets(records(150, [(12, 1.0), (125, 0.2)]))
    reader = Reader().update(sent).finish()
    assert len(reader.events) == 2
    assert reader.table(0)["S0"]["pga"] == pytest.approx(TRUE["S0"]["pga"], rel=0.01)
    for name, motion in second.items():
        assert reader.table(1)[name] == pytest.approx(true_peaks(motion), rel=0.05)
    assert reader.medians("pga")[-1] == pytest.approx(town / 5, rel=0.3)


def test_stations_at_100_and_200_hz_are_both_used():
    fast = {s.id: record(s, 40, [(12, 1.0)], 200) for s in STATIONS[::2]}
    reader = Reader().update(packets(QUAKE | fast, rates=dict.fromkeys(fast, 200.0)))
    for name, peaks in TRUE.items():
        assert reader.table()[name] == pytest.approx(peaks, rel=0.03)


def test_a_station_that_changes_its_rate_keeps_its_peaks():
    faster = packets({"S0": record(STATIONS[0], 10, rate=200)}, {"S0": 200.0}, start=T0 + 40)
    reader = Reader(setup([Station("S0", 35, 139)])).update(packets({"S0": QUAKE["S0"]}) + faster)
    assert reader.record_peaks["S0"] == pytest.approx(TRUE["S0"], rel=1e-3)


def test_coarse_counts_are_not_spikes_a_stuck_channel_or_a_wrong_gain():
    random, step = np.random.default_rng(0), 0.002
    coarse = {
        name: step * np.rint(random.normal(0, [[0.01], [0.16], [0.3]], motion.shape))
        for name, motion in records(40).items()
    }
    assert Reader().update(packets(coarse)).finish().flags == []
