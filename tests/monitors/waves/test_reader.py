from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.signal import resample

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.observations import Outcome
from fieldcast.stream.model.places import Gain
from fieldcast.stream.monitors.refit import Refit
from fieldcast.stream.monitors.waves import buffer
from tests.support.waves import (
    GIVEN,
    RATE,
    START,
    cut,
    flags,
    ground,
    joined,
    monitor,
    records,
    run,
    unexplained,
)


@cache
def undisturbed():
    return run(monitor(), cut(records().values()))


def assert_undisturbed(products):
    for layer in ("mean", "std", "samples"):
        np.testing.assert_array_equal(joined(products, layer), joined(undisturbed(), layer))


@pytest.mark.parametrize("lengths", [(0.02, 0.3), (2, 4), (99, 99)])
def test_results_do_not_depend_on_how_packets_are_cut(lengths):
    rng = np.random.default_rng(0)
    assert_undisturbed(run(monitor(), cut(records().values(), lambda: rng.uniform(*lengths))))


def test_long_records_may_come_in_the_order_of_their_starts():
    rng = np.random.default_rng(1)
    packets = cut(records().values(), lambda: rng.uniform(1, 9))
    assert_undisturbed(run(monitor(), sorted(packets, key=lambda packet: packet.time)))


def test_with_enough_patience_stations_may_send_their_files_in_turn():
    packets = [packet for whole in records().values() for packet in cut([whole])]
    assert_undisturbed(run(monitor(late_s=60), packets))


def test_repeated_overlapping_and_shuffled_packets_change_nothing():
    rng, packets = np.random.default_rng(2), cut(records().values())
    packets += packets[::3] + cut([records()["c"]], lambda: 1.3)
    assert_undisturbed(run(monitor(), sorted(packets, key=lambda p: p.end + rng.uniform(0, 1.8))))


def test_a_repeat_is_a_duplicate_and_what_comes_after_its_block_is_late():
    waves, packets = monitor(), cut(records().values())
    missed = packets.pop(30)
    assert {waves.update(packet) for packet in packets} == {Outcome.ACCEPTED}
    assert [waves.update(p) for p in (packets[0], packets[-1])] == [Outcome.DUPLICATE] * 2
    assert waves.update(missed) is Outcome.LATE


def test_results_do_not_depend_on_readers_threads_or_restarts():
    products = []
    with ThreadPoolExecutor(1) as executor:
        waves = monitor(executor=executor)
        for number, packet in enumerate(cut(records().values())):
            waves.update(packet)
            products += waves.products(fields=False)
            if number % 7 == 3:
                state, waves = unpack(pack(waves.save())), monitor(executor=executor)
                waves.restore(state)
        assert_undisturbed(products + run(waves, []))


def test_beside_shaking_a_refit_has_seconds_to_finish_and_an_onset_s_comes_sooner(monkeypatch):
    dues, start = [], Refit.start
    monkeypatch.setattr(Refit, "start", lambda *args: dues.append(args[2]) or start(*args))
    strength = np.where(np.arange(16 * RATE) < 15 * RATE, 1, 20)
    wholes = [replace(whole, samples=whole.samples * strength) for whole in records().values()]
    run(monitor(method="hybrid", beside=["shaking"]), cut(wholes))
    # In half seconds: refits start at 19 and 28, and the onset displaces the second at 31.
    assert dues[-3:] == [25, 36, 35]


def test_a_channel_whose_dip_contradicts_its_code_joins_its_true_axis_after_a_restart_too():
    gains = {name: {"HNZ": (Gain(1),), "HN1": (Gain(1, axis="z"),)} for name in "abc"}
    packets = cut(records(4, "abc").values())
    renamed = [replace(p, channel="HN1") if p.station == "b" else p for p in packets]
    plain, first, second = (monitor("abc", gains=gains, **GIVEN) for _ in range(3))
    for packet in renamed[:9]:
        first.update(packet)
    second.restore(unpack(pack(first.save())))
    products = [*first.products(fields=False), *run(second, renamed[9:])]
    np.testing.assert_array_equal(joined(products), joined(run(plain, packets)))


def test_a_snapshot_is_left_alone_and_opens_with_other_sites():
    waves, packets = monitor(method="hybrid"), cut(records().values())
    for packet in packets[:50]:
        waves.update(packet)
    state = waves.save()
    before = pack(state)
    run(waves, packets[50:])
    assert pack(state) == before
    other = monitor(sites="xb", method="hybrid")
    other.restore(state)
    assert run(other, packets[50:])[-1].mean["HNZ"][-50:] == pytest.approx(ground()["b"][-50:])


def test_waves_come_with_the_stated_delay_and_use_nothing_later():
    waves, products = monitor(), []
    for packet in cut(records().values())[:60]:
        waves.update(packet)
        products += waves.products(fields=False)
    assert {wave.delay_s for wave in products} == {1.5}
    assert joined(products).shape == (9 * RATE,)
    change = np.where(np.arange(16 * RATE) < 10 * RATE, 1, -50)
    altered = run(
        monitor(), cut(replace(w, samples=w.samples * change) for w in records().values())
    )
    np.testing.assert_array_equal(joined(altered)[: 9 * RATE], joined(products))


def test_a_silent_station_is_not_waited_for_and_the_spread_is_wider_until_it_returns():
    waves, products = monitor(**GIVEN), []
    for packet in cut(records(30).values()):
        if not (packet.station == "b" and 8 <= packet.time - START < 20):
            waves.update(packet)
        if packet.time - START == 16:
            products += waves.products(fields=False)
    assert len(joined(products)) >= 14 * RATE
    products += run(waves, [])
    whole = run(monitor(**GIVEN), cut(records(30).values()))
    ratio = joined(products, "std") / joined(whole, "std")
    assert ratio[500:900].mean() > 1.1
    assert ratio[1200:].mean() == pytest.approx(1, abs=0.02)
    assert unexplained(products, 30) < 0.04


@pytest.mark.parametrize("method", ["hybrid", "lagged"])
def test_a_short_outage_of_all_stations_is_bridged_with_the_prior(method):
    packets = [p for p in cut(records().values()) if not 5 <= p.time - START < 11]
    products = run(monitor(method=method), packets)
    assert joined(products)[350:450] == pytest.approx(0, abs=1e-3)
    assert 0.4 < joined(products, "samples")[:, 350:450].std() < 2


def test_after_a_long_outage_a_new_recording_starts_with_nothing_lost():
    later = [replace(whole, time=START + 3600) for whole in records().values()]
    products = run(monitor(), cut([*records().values(), *later]))
    assert_undisturbed([wave for wave in products if wave.time < START + 100])
    second = [replace(w, time=w.time - 3600) for w in products if w.time > START + 100]
    np.testing.assert_array_equal(joined(second), joined(undisturbed()))


def test_stations_at_other_rates_and_phases_are_used_as_well_as_the_rest():
    wholes = records()
    for name, rate, skipped in [("a", 100, 0), ("b", 40, 0), ("d", 200, 1)]:
        samples = resample(wholes[name].samples, 16 * rate)[skipped:]
        wholes[name] = replace(
            wholes[name], time=START + skipped / rate, rate_hz=rate, samples=samples
        )
    products = run(monitor(**GIVEN), cut(wholes.values()))
    expected = joined(run(monitor(**GIVEN), cut(records().values())))
    assert joined(products)[250:-75] == pytest.approx(expected[250:-75], abs=0.02)
    assert (products[1].delay_s, flags(products)) == (pytest.approx(1.5 + 9 / 40), [])


def test_unread_output_is_bounded_and_the_newest_is_kept(monkeypatch):
    monkeypatch.setattr(buffer, "_MOST_BYTES", 4 * 25 * 5 * 8)
    (wave,) = run(monitor(method="hybrid"), cut(records().values()))
    assert (wave.time, len(wave.mean["HNZ"])) == (START + 14, 2 * RATE)


def test_the_state_levels_off():
    waves, sizes = monitor("ab", method="hybrid", refit_s=60), []
    for packet in cut(records(300, "ab").values()):
        waves.update(packet)
        if packet.time - START in (150, 270):
            sizes.append(len(pack(waves.save())))
    assert sizes[-1] < 1.05 * sizes[1]
