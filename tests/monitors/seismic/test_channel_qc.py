import numpy as np
import pytest

from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.monitors.seismic.channel_qc import ChannelHealth

TIME = np.arange(2000) / 100
NOISE = np.random.default_rng(0).normal(size=2000)


def after(*records):
    health = ChannelHealth()
    for samples in records:
        health.update(Waveform("A", "HNE", 0.0, 100.0, "counts", samples))
    return health.dead, health.clipped


@pytest.mark.parametrize(
    "samples",
    [NOISE, NOISE.round(), (20 * np.sin(TIME)).round(), np.sin(2 * np.pi * 5 * TIME)],
    ids=["noise", "coarse noise", "coarse swell", "pure tone"],
)
def test_natural_signals_pass(samples):
    assert after(samples) == (False, False)


def test_a_constant_channel_is_dead_until_it_moves():
    assert after(np.full(1100, 7.0)) == (True, False)
    assert after(np.full(1100, 7.0), NOISE[:5]) == (False, False)


def test_flat_tops_are_clipping_which_clears():
    clipped = np.clip(5000 * np.sin(9 * TIME) + NOISE, -4096, 4095).round()
    assert after(NOISE.round(), clipped) == (False, True)
    assert after(NOISE.round(), clipped, NOISE, NOISE) == (False, False)
