from dataclasses import replace

import numpy as np
import pytest
from pymseed import DataEncoding, MS3Record

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import miniseed
from fieldcast.stream.formats.case import recordings
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.model.errors import BadInput, FutureStamp
from fieldcast.stream.model.observations import Message
from fieldcast.stream.model.places import Station

START = 1_700_000_000
SAMPLES = np.random.default_rng(0).integers(-9999, 9999, (5, 100)).astype(np.int32)
SETUP = replace(AreaSetup("a"), stations=(Station("XX.A", 35, 139), Station("XX.B", 35.1, 139)))


def record(second, version=2, **header):
    made = MS3Record()
    usual = {"formatversion": version, "reclen": 512, "sourceid": "FDSN:XX_A__H_N_Z"}
    usual |= {"starttime": (START + second) * 10**9, "samprate": 100}
    for key, value in (usual | {"encoding": DataEncoding.STEIM2} | header).items():
        setattr(made, key, value)
    (packed,) = made.generate(SAMPLES[second], "i")
    return packed


def patched(data, at, new):
    return data[:at] + new + data[at + len(new) :]


def decode(payload, station="XX.A", received=START + 10):
    losses, message = [], Message(f"fieldcast/a/in/waveform/{station}", payload, received)
    return Decoder(SETUP).decode(message, losses), " ".join(losses)


DAMAGE = {
    "cut": (lambda n: record(n)[:200], "broken"),
    "cut, version 3": (lambda n: record(n, 3)[:200], "broken"),
    "cut, uncompressed": (lambda n: record(n, encoding=DataEncoding.INT32)[:200], "broken"),
    "garbage": (lambda n: np.random.default_rng(0).bytes(333), "broken"),
    "CRC": (lambda n: patched(record(n, 3), 150, b"\1\2"), "CRC"),
    "Steim frame": (lambda n: patched(record(n), 150, b"\1\2"), "Steim"),
    "year 2211": (lambda n: patched(record(n), 20, (2211).to_bytes(2)), "left out"),
    "year 2031": (lambda n: patched(record(n), 20, (2031).to_bytes(2)), "far from the others"),
    "year 1970": (lambda n: record(n, starttime=10**9), "far from the others"),
    "zero rate": (lambda n: patched(record(n), 32, bytes(4)), "rate of 0 Hz"),
    "calibration": (lambda n: patched(record(n), 36, b"\1"), "calibration"),
    "calibration, version 3": (lambda n: record(n, 3, flags=1), "calibration"),
}


@pytest.mark.parametrize("bad", [0, 2, 4])
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_record_costs_only_itself_and_is_reported(kind, bad, tmp_path, caplog):
    damage, cause = DAMAGE[kind]
    data = b"".join(damage(n) if n == bad else record(n) for n in range(5))
    (tmp_path / "waveforms").mkdir()
    (tmp_path / "waveforms/XX.A.mseed").write_bytes(data)
    from_file = list(recordings.waveforms(tmp_path, {"XX.A"}))
    for found, said in (decode(data), (from_file, caplog.text)):
        np.testing.assert_array_equal([w.samples for w in found], np.delete(SAMPLES, bad, axis=0))
        assert cause in said


def test_sound_records_are_read_without_a_word():
    found, said = decode(record(0) + record(1, 3))
    assert ([each.time for each in found], said) == ([START, START + 1], "")


def test_a_message_of_calibration_alone_is_refused():
    with pytest.raises(BadInput, match="marked as calibration"):
        decode(record(0, 3, flags=1))


def test_a_future_record_costs_itself_unless_all_are_in_the_future():
    found, said = decode(record(0) + record(1, starttime=(START + 7200) * 10**9))
    assert [each.time for each in found] == [START]
    assert "in the future" in said
    with pytest.raises(FutureStamp):
        decode(record(0) + record(1), received=START - 7200)


def test_another_known_stations_record_is_not_credited_to_the_topic():
    others = record(1, sourceid="FDSN:XX_B__H_N_Z")
    found, said = decode(record(0) + others + record(2, sourceid="FDSN:XX_UNSET__H_N_Z"))
    assert [(each.station, each.time - START) for each in found] == [("XX.A", 0), ("XX.A", 2)]
    assert "names station XX.B" in said
    with pytest.raises(BadInput, match=r"names station XX\.B"):
        decode(others)


def test_an_id_that_was_cut_to_fit_a_header_is_not_another_station():
    assert miniseed.other_station("XX.TOWER", "XX.TOWER2", {"XX.TOWER", "XX.TOWER2"}) is None
