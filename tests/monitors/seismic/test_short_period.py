"""A short-period sensor's record is made in the frequency domain, and undone as it streams."""

from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.places import Gain
from fieldcast.stream.model.products import RecordPeaks
from tests.monitors.shaking.quakes import STATIONS, T0, Reader, packets, record, setup, true_peaks

GEOPHONE = 2 * np.pi * 4.5 * np.array([-0.707 + 0.707j, -0.707 - 0.707j])
SENSORS = {
    "geophone": GEOPHONE,
    "overdamped": np.array([-60.0, -12.0]),
    "three poles": np.array([-1.083, -4.44 + 4.44j, -4.44 - 4.44j]),
}
GROUND = record(STATIONS[0], 50, [(25, 0.5)]) - 0.3
GROUND -= GROUND.mean(axis=1, keepdims=True)
TRUE = true_peaks(GROUND)


def through(poles, frequency_hz=3.0, seconds=1.0):
    """An area with this sensor, and its packets of counts, which have an offset."""

    def response(s):
        return 3e8 * np.prod([s / (s - pole) for pole in poles], axis=0)

    s = 2j * np.pi * np.fft.rfftfreq(2**15, 0.01) + 1e-12
    counts = np.fft.irfft(np.fft.rfft(GROUND, 2**15) * response(s) / s)[:, : GROUND.shape[1]]
    gain = Gain(
        abs(response(2j * np.pi * frequency_hz)),
        "m/s",
        poles=[(pole.real, pole.imag) for pole in poles],
        frequency_hz=frequency_hz,
    )
    area = setup([replace(STATIONS[0], gains=dict.fromkeys(("EHE", "EHN", "EHZ"), (gain,)))])
    sent = packets({"S0": np.rint(counts) + 17_000}, seconds=seconds)
    return area, [replace(p, unit="counts", channel="EH" + p.channel[2]) for p in sent]


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("frequency_hz", [1.0, 30.0])
def test_the_corrected_record_has_the_grounds_peaks(sensor, frequency_hz):
    area, sent = through(SENSORS[sensor], frequency_hz)
    found = Reader(area).update(sent).record_peaks["S0"]
    for name in ("pga", "pgv", "si"):
        assert found[name] == pytest.approx(TRUE[name], rel=0.05), name
    assert found["pgd"] == pytest.approx(TRUE["pgd"], rel=0.2)
    assert found["intensity"] == pytest.approx(TRUE["intensity"], abs=0.05)


def test_neither_the_packets_length_nor_a_restart_changes_the_peaks():
    area, sent = through(GEOPHONE)
    first, second = Reader(area).update(sent[:81]), Reader(area)
    second.monitor.restore(unpack(pack(first.monitor.save())))
    other = Reader(area).update(through(GEOPHONE, seconds=0.37)[1])
    assert second.update(sent[81:]).record_peaks == other.record_peaks


@pytest.mark.parametrize("lost", [26, 27, 28])
def test_a_gap_in_strong_shaking_makes_no_false_peak(lost):
    area, sent = through(GEOPHONE)
    found = Reader(area).update([p for p in sent if p.time != T0 + lost]).record_peaks["S0"]
    for name in ("pga", "pgv", "si"):
        assert 0.4 * TRUE[name] < found[name] < 1.2 * TRUE[name], name


def test_with_no_poles_only_a_lower_bound_of_pga_is_given_and_the_station_is_flagged():
    _, sent = through(GEOPHONE)
    area = setup([replace(STATIONS[0], gains={"*": (Gain(3e8, "m/s"),)})])
    first, second = Reader(area).update(sent[:81]), Reader(area)
    second.monitor.restore(unpack(pack(first.monitor.save())))
    found = second.update(sent[81:]).record_peaks["S0"]
    assert [name for name, value in found.items() if value is not None] == ["pga"]
    assert found["pga"] < TRUE["pga"]
    for table in second.events[-1], *second.all(RecordPeaks):
        assert [peaks.lower_bound for _, peaks in table.peaks] == [True]
    assert first.flags == second.flags == [("S0", "response", True)]
