import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.products import Wave
from tests.support.waves import START, monitor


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
    for waves, products in [(steady, expected), (restarted, found)]:
        waves.finish()
        products[:] = [p for p in [*products, *waves.products(fields=False)] if isinstance(p, Wave)]
    assert len(expected) > 4
    for one, other in zip(expected, found, strict=True):
        for layer in ("mean", "std", "samples"):
            assert np.isfinite(getattr(one, layer)["HNZ"]).all()
            np.testing.assert_array_equal(getattr(one, layer)["HNZ"], getattr(other, layer)["HNZ"])
