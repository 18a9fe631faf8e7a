import numpy as np
import obspy
import pytest
from scipy import signal

from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Gain
from fieldcast.stream.monitors.seismic.channel_qc import ChannelHealth
from fieldcast.stream.monitors.seismic.channels import acceleration
from tests.support import needs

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


RAIL = 2**20


def earthquake(seed, peak=4 * RAIL):
    """Ten seconds of quiet, and twenty of shaking at 1 to 5 Hz."""
    random, age = np.random.default_rng(seed), np.maximum(np.arange(3000) / 100 - 10, 0) / 3
    band = signal.butter(4, (1, 5), "bandpass", fs=100, output="sos")
    motion = signal.sosfilt(band, random.normal(size=3000)) * age * np.exp(-age)
    return motion * peak / abs(motion).max() + random.normal(0, 30, 3000)


def wrapped(x):
    return (x + RAIL) % (2 * RAIL) - RAIL


def filtered(x):
    return signal.resample_poly(np.clip(signal.resample_poly(x, 4, 1), -RAIL, RAIL), 1, 4)


CLIPPING = {
    "ragged": lambda x: np.clip(x, -RAIL, RAIL) + np.resize(NOISE, len(x)) * abs(x) / 1000,
    "filtered": filtered,
    "one side": lambda x: filtered(x / 2 + RAIL / 2 * np.sign(x[abs(x).argmax()])),
    "rounded": lambda x: RAIL * np.tanh(1.5 * x / RAIL),
    "wrapped": wrapped,
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("look", CLIPPING)
def test_clipping_is_found_whatever_its_look_and_packet_length(look, seed):
    samples = CLIPPING[look](earthquake(seed)).round()
    assert after(samples[:1000]) == (False, False)
    for packets in (1, 30, 1000):
        assert after(*np.split(samples, packets)) == (False, True)


@pytest.mark.parametrize("step", [1, 1000, 100_000])
def test_sound_earthquakes_are_not_clipped_however_coarse(step):
    assert not any(after((earthquake(seed) / step).round())[1] for seed in range(100))


def test_a_seismometers_wraps_give_no_false_peak():
    velocity = earthquake(0, 1.5 * RAIL).round()
    record = Waveform("A", "HHE", 0.0, 100.0, "counts", wrapped(velocity))
    wraps = ChannelHealth().update(record)
    found = acceleration(record, Gain(100.0, "m/s"), None, wraps=wraps)
    assert abs(found).max() == pytest.approx(abs(np.diff(velocity)).max(), rel=0.1)


def test_noise_under_the_resolution_is_dead_only_after_minutes():
    flicker = (NOISE / 5).round()
    assert after(flicker, np.zeros(6000)) == (False, False)
    assert after(flicker, np.zeros(60_000)) == (True, False)
    assert after((5 * NOISE).round(), np.zeros(1100)) == (True, False)


@pytest.mark.parametrize(
    ("seconds", "other", "stuck"),
    [(20, (NOISE / 5).round(), False), (20, NOISE, True), (61, (NOISE / 5).round(), True)],
)
def test_a_channel_that_never_moved_is_stuck_once_it_should_have(seconds, other, stuck):
    still, moving = ChannelHealth(), ChannelHealth()
    still.update(Waveform("A", "HNE", 0.0, 100.0, "counts", np.zeros(100 * seconds)))
    moving.update(Waveform("A", "HNN", 0.0, 100.0, "counts", other))
    assert still.is_stuck([moving], 100.0) == stuck


@pytest.mark.parametrize("station", ["HOVE", "HSSD", "HUAD", "MLOD", "MOKD", "TOUO"])
def test_real_clipping_is_found_and_its_wraps_are_marked(station):
    for trace in obspy.read(needs.shared("faults/quake/hawaii/waveforms") / f"*{station}*"):
        samples, health = trace.data.astype(float), ChannelHealth()
        assert after(samples[:3000]) == (False, False)
        wraps = health.update(Waveform("A", "HHE", 0.0, 100.0, "counts", samples))
        assert health.clipped == (abs(samples).max() > 0.9 * 2**23)
        steps = np.diff(samples, prepend=samples[0])
        assert abs(steps if wraps is None else steps[~wraps]).max() < 2**23
