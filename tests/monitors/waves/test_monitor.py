from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from fieldcast.estimators.covariance import Exponential
from fieldcast.estimators.kriging import simple_kriging
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Outcome, Waveform
from fieldcast.stream.model.places import Gain, Station
from fieldcast.stream.model.products import Wave
from fieldcast.stream.monitors.waves.spec import WavesSettings
from tests.support import waves
from tests.support.wavefields import first_order, lag_covariance
from tests.support.waves import (
    GIVEN,
    PLACES,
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

STATIONS = [PLACES[name] for name in "abcdef"]


def test_a_travelling_wave_is_learned_and_the_lagged_method_takes_over():
    products = run(monitor(), cut(records(30).values()))
    assert (products[-1].method, products[-1].unit, flags(products)) == ("lagged", "counts", [])
    assert unexplained(products, 30) < 0.06
    inside = abs(joined(products) - ground(30)["x"]) < 1.645 * joined(products, "std")
    assert 0.83 < inside[6 * RATE :].mean() < 0.97
    assert unexplained(run(monitor(method="hybrid"), cut(records(30).values())), 30) > 0.3


def test_on_a_separable_field_the_hybrid_is_kept_and_its_scale_learned():
    y, _ = first_order(Exponential(150)(STATIONS), 0.8, 40 * RATE)
    wholes = [
        Waveform(n, "HNZ", START, RATE, "counts", v) for n, v in zip("abcdef", y, strict=True)
    ]
    products = run(monitor(), cut(wholes))
    best = [simple_kriging(Exponential(150), STATIONS, v, PLACES["x"]) for v in np.eye(6)]
    assert products[-1].method == "hybrid"
    assert np.mean((joined(products) - [b.mean for b in best] @ y)[500:] ** 2) < 0.02


def test_the_hybrid_with_given_parameters_is_simple_kriging_with_no_look_ahead():
    products = run(monitor(method="hybrid", scale_m=150, time_scale_s=0.1), cut(records().values()))
    weights = [simple_kriging(Exponential(150), STATIONS, v, PLACES["x"]).mean for v in np.eye(6)]
    expected = np.dot(weights, [ground()[name] for name in "abcdef"])
    # Differences leave out the sensors' offsets, which are still being learned.
    assert np.diff(joined(products))[100:] == pytest.approx(np.diff(expected)[100:], abs=0.004)
    assert products[0].delay_s == 0.5


@pytest.mark.parametrize("method", ["hybrid", "lagged"])
def test_at_a_station_mean_and_samples_are_its_record_with_its_offset(method):
    wholes = records(6)
    wholes["b"] = replace(wholes["b"], samples=wholes["b"].samples + 1000)
    products = run(monitor(sites="xb", method=method), cut(wholes.values()))
    assert (joined(products, "samples", "b") == wholes["b"].samples).all()
    assert (joined(products, "mean", "b") == wholes["b"].samples).all()
    assert not joined(products, "std", "b").any()
    assert abs(joined(products)).max() < 5


def test_samples_at_two_sites_have_the_grounds_covariance_and_the_stated_spread():
    products = run(monitor(sites="xy", realisations=8, **GIVEN), cut(records(60).values()))
    samples = np.stack([joined(products, "samples", site) for site in "xy"], axis=1)
    truth = np.array([[ground(60)[site] for site in "xy"]])
    for lag in (0, 3, 6, 15):
        assert lag_covariance(samples, lag) == pytest.approx(lag_covariance(truth, lag), abs=0.04)
    errors = samples[:, 0] - joined(products)
    assert (errors / joined(products, "std")).std() == pytest.approx(1, abs=0.05)
    # As smooth as the true error, also where blocks and models meet.
    true_error = truth[0, 0] - joined(products)
    assert abs(np.diff(errors, 2)).max() < 2 * abs(np.diff(true_error, 2)).max()


def test_the_spread_follows_the_strength_of_the_shaking():
    strength = np.where(np.arange(16 * RATE) < 8 * RATE, 1, 1000)
    wholes = [replace(w, samples=w.samples * strength) for w in records().values()]
    products = run(monitor(**GIVEN), cut(wholes))
    std = joined(products, "std")
    assert std[500:700].mean() / std[100:300].mean() == pytest.approx(1000, rel=0.3)
    assert flags(products) == []


def test_a_distant_site_has_a_mean_of_zero_and_the_full_spread(monkeypatch):
    monkeypatch.setitem(waves.PLACES, "x", (60_000, 0))
    products = run(monitor(), cut(records().values()))
    assert abs(joined(products)).max() < 0.01
    assert joined(products, "std").mean() == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("stations", ["a", "ab"])
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("method", ["auto", "lagged"])
def test_few_stations_and_still_ground_give_finite_waves(stations, level, method):
    wholes = [replace(w, samples=level * w.samples) for w in records(4, stations).values()]
    samples = joined(run(monitor(stations, method=method), cut(wholes)), "samples")
    assert samples.shape == (3, 4 * RATE)
    assert samples.std() == pytest.approx(level, rel=0.5)


def test_gains_give_acceleration_and_counts_without_one_are_then_refused():
    gains = {name: {"*": (Gain(100.0 * (i + 1)),)} for i, name in enumerate("abcde")}
    wholes = records(6, "abcde")
    counts = [replace(w, samples=w.samples * gains[n]["*"][0].counts) for n, w in wholes.items()]
    calibrated = monitor(gains=gains, **GIVEN)
    with pytest.raises(BadInput, match="station 'f' is in counts and has no gain"):
        calibrated.check(records(6)["f"])
    products = run(calibrated, cut(counts))
    assert products[0].unit == "m/s2"
    expected = joined(run(monitor(**GIVEN), cut(wholes.values())))
    assert joined(products) == pytest.approx(expected, abs=1e-4)


def test_each_axis_is_estimated_from_the_stations_best_sensor_under_its_own_code():
    wholes = [
        replace(whole, channel=code, samples=whole.samples * factor)
        for whole in records(6).values()
        for code, factor in [("BHZ", 7), ("HNZ", 1), ("HN1", 2), ("HN2", -3), ("HDF", 9)]
    ]
    products = run(monitor(**GIVEN), cut(wholes))
    expected = joined(run(monitor(**GIVEN), cut(records(6).values())))
    assert list(products[0].mean) == ["HN1", "HN2", "HNZ"]
    for code, factor in [("HN1", 2), ("HN2", -3), ("HNZ", 1)]:
        assert joined(products, channel=code) == pytest.approx(factor * expected, abs=1e-3)


def test_stations_added_while_running_are_used():
    late = [Station(name, *waves.degrees(name)) for name in "abcdef"]
    assert unexplained(run(monitor("", **GIVEN), late + cut(records().values()))) < 0.04


def test_with_no_site_nothing_is_kept():
    idle = monitor(sites="")
    assert idle.update(records()["a"]) is Outcome.ACCEPTED
    assert run(idle, []) == idle.save()["intake"]["channels"] == []


@pytest.mark.parametrize("given", [{"velocity_m_s": 400}, {"velocity_m_s": 400, "azimuth_deg": 0}])
def test_half_a_wave_passage_is_refused(given):
    with pytest.raises(ValidationError, match="velocity_m_s"):
        WavesSettings(**given)


def erratic(rng, count):
    """Packets of any rate, length and strength, with gaps, overlaps and leaps of the clock."""
    rates = {name: rng.choice([1, 20, 31.25, 50, 50, 200]) for name in "abcde"}
    ends = dict.fromkeys(rates, START)
    for _ in range(count):
        name = min(ends, key=ends.get) if rng.random() < 0.8 else rng.choice(list(ends))
        if rng.random() < 0.01:
            ends = dict.fromkeys(ends, ends[name] + rng.choice([-500, 8, 500]))
        time = ends[name] + rng.choice([0, 0.003, -0.4, 2, 300], p=[0.8, 0.1, 0.04, 0.04, 0.02])
        rate = rates[name] * (2 if rng.random() < 0.02 else 1)
        samples = rng.normal(size=int(rng.uniform(0, 1.5) * rate) + 1)
        samples *= rng.choice([1, 0, 1e-12, 1e12], p=[0.85, 0.05, 0.05, 0.05])
        unit = "m/s" if rng.random() < 0.1 else "m/s2"
        packet = Waveform(str(name), "HNZ", float(time), float(rate), unit, samples)
        ends[name] += len(samples) / rate + 2 * (1 < time - ends[name] < 3)
        yield packet


@pytest.mark.parametrize("seed", range(9))
def test_any_stream_gives_finite_waves_that_a_restart_does_not_change(seed):
    settings = {"method": ["auto", "hybrid", "lagged"][seed % 3], "realisations": seed % 2}
    steady, restarted = (monitor(sites="xb", **settings) for _ in range(2))
    expected, found = [], []
    for number, packet in enumerate(erratic(np.random.default_rng(seed), 150)):
        assert steady.update(packet) is restarted.update(packet)
        expected += steady.products(fields=False)
        found += restarted.products(fields=False)
        if number % 40 == 20:
            state, restarted = unpack(pack(restarted.save())), monitor(sites="xb", **settings)
            restarted.restore(state)
    for each, products in [(steady, expected), (restarted, found)]:
        each.finish()
        products[:] = [p for p in [*products, *each.products(fields=False)] if isinstance(p, Wave)]
    assert len(expected) > 4
    for one, other in zip(expected, found, strict=True):
        for layer in ("mean", "std", "samples"):
            assert np.isfinite(getattr(one, layer)["HNZ"]).all()
            np.testing.assert_array_equal(getattr(one, layer)["HNZ"], getattr(other, layer)["HNZ"])
