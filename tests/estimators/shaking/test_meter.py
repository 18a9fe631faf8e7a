import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, signal

from fieldcast.estimators.shaking.meter import Meter, peak_measures
from fieldcast.estimators.shaking.meter_loops import design, jma_gain


def quake(rate, seconds=40):
    rng, time = np.random.default_rng(0), np.arange(round(seconds * rate)) / rate
    band = signal.butter(2, [0.4, 8], "band", fs=rate, output="sos")
    age = np.maximum(time - 5, 0) / 3
    return signal.sosfilt(band, rng.normal(size=(3, len(time)))) * (age * np.exp(-age) + 1e-4) * 5


def definitions(a, rate):
    """Each measure over the whole record at once, by other means than the meter's."""
    time = np.arange(a.shape[1]) / rate
    passed = signal.sosfilt(signal.butter(4, 0.1, "high", fs=rate, output="sos"), a[:2])
    velocity = integrate.cumulative_trapezoid(passed, time)
    displacement = integrate.cumulative_trapezoid(velocity, time[1:])
    periods, spectrum = np.linspace(0.1, 2.5, 121), []
    for w in 2 * np.pi / periods:
        b, c, _ = signal.cont2discrete(([1, 0], [1, 0.4 * w, w * w]), 1 / rate, "foh")
        spectrum.append(np.abs(signal.lfilter(b[0], c, a[:2])).max(axis=1))
    f = np.maximum(np.fft.rfftfreq(len(time), 1 / rate), 1e-9)
    y = (f / 10) ** 2
    cut = 1 + 0.694 * y + 0.241 * y**2 + 0.0557 * y**3 + 0.009664 * y**4 + 0.00134 * y**5
    gain = np.sqrt((1 - np.exp(-((f / 0.5) ** 3))) / f / (cut + 0.000155 * y**6))
    length = np.linalg.norm(np.fft.irfft(np.fft.rfft(100 * a) * gain), axis=0)
    return {
        "pga": np.abs(a[:2]).max(),
        "pgv": np.abs(velocity).max(),
        "pgd": np.abs(displacement).max(),
        "si": np.trapezoid(spectrum, periods, axis=0).max() / 2.4,
        "intensity": 2 * np.log10(np.sort(length)[-int(np.ceil(0.3 * rate))]) + 0.94,
    }


@pytest.mark.parametrize("rate", [20, 31.25, 100, 500])
def test_the_measures_follow_their_definitions_whatever_the_offset(rate):
    a = quake(rate)
    found, true = peak_measures(a + np.array([[0.2], [-3], [9.8]]), rate), definitions(a, rate)
    assert found.pop("intensity") == pytest.approx(true.pop("intensity"), abs=0.03)
    assert found.pop("pgd") == pytest.approx(true.pop("pgd"), rel=0.05)
    assert found == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("rate", [20.0, 100.0, 200.0])
def test_the_intensity_filter_has_the_gain_of_the_definition(rate):
    f = np.linspace(0.2, 9.5, 300)
    _, response = signal.freqz(design(rate).taps[::-1], worN=f, fs=rate)
    np.testing.assert_allclose(np.abs(response), jma_gain(f), atol=0.025)
    assert design(rate).taps.sum() == pytest.approx(0, abs=1e-6)


RECORD = quake(100, 15)


@given(st.integers(0, 10**6))
def test_any_cutting_and_interleaving_and_a_restart_give_the_same_bits(seed):
    rng, whole, cut = np.random.default_rng(seed), Meter(100), Meter(100)
    parts = [np.split(row, np.unique(rng.integers(1, len(row), 30))) for row in RECORD]
    for step, axis in enumerate(rng.permutation([a for a in range(3) for _ in parts[a]])):
        cut.add(axis, parts[axis].pop(0))
        cut.join()
        if step == seed % 80:
            state, cut = cut.save(), Meter(100)
            cut.restore(state)
    for axis in range(3):
        whole.add(axis, RECORD[axis])
    whole.join()
    np.testing.assert_array_equal(cut.recent(), whole.recent())
    np.testing.assert_array_equal(cut.record_peaks(), whole.record_peaks())


def test_recent_measures_forget_and_a_mark_starts_from_them():
    meter = Meter(100)
    for axis, row in enumerate(quake(100)):
        meter.add(axis, row)
    meter.join()
    assert meter.recent()[0] == pytest.approx(np.abs(quake(100)[:2, -400:]).max(), abs=0.002)
    np.testing.assert_array_equal(meter.event_peaks(), meter.record_peaks())
    meter.start_event()
    np.testing.assert_array_equal(meter.event_peaks(), meter.recent())


def test_a_channel_that_never_comes_does_not_let_the_others_pile_up():
    meter, noise = Meter(20), np.random.default_rng(0).normal(size=2000)
    for _ in range(50):
        meter.add(0, noise)
        meter.join()
    assert meter.save()["power"].shape[1] <= 20 * 400
    assert np.isfinite(meter.record_peaks()).all()


def test_a_record_with_no_motion_has_no_measures():
    assert np.isnan(list(peak_measures(np.full((3, 900), 7.0), 100).values())).all()


@pytest.mark.parametrize(
    ("record", "rate", "cause"),
    [
        (np.zeros((2, 9)), 100, "shape"),
        (np.full((3, 9), np.nan), 100, "finite"),
        (RECORD, 1, "rate"),
    ],
)
def test_bad_arguments_are_named(record, rate, cause):
    with pytest.raises(ValueError, match=cause):
        peak_measures(record, rate)
