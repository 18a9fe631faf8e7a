import io
import json
import subprocess
import sys
import textwrap

import msgpack
import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import inputs, miniseed
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Hypocentre,
    Message,
    PeakReading,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Gain, Station

NOW = 1_772_648_400.0
DECODER = Decoder(AreaSetup("city"))
GRID = {"crs": "EPSG:4326", "x0": 11.0, "y0": 57.0, "dx": 0.02, "dy": 0.01, "nx": 3, "ny": 2}
RADAR = {"time": NOW, "interval_s": 300, "unit": "mm", "grid": GRID, "values": [[0, 1, 2]] * 2}
WAVE = {"time": NOW - 1, "rate_hz": 100, "unit": "gal", "channels": {"HNZ": [1, 2, 3]}}
BODIES = {
    "gauge/A": {"time": NOW, "rain_mm": 1, "interval_s": 300},
    "flow/A": {"time": NOW, "discharge_m3_s": 1},
    "peaks/A": {"time": NOW, "pga_m_s2": 1, "intensity": 3},
    "event": {"time": NOW, "lat": 1, "lon": 2, "depth_km": 3, "magnitude": 4},
    "station/A": {"lat": 1, "lon": 2, "kind": "rain", "vs30": 300},
    "waveform/A": WAVE,
    "radar/A": RADAR,
}


def decode(topic, body, retained=False):
    payload = body if isinstance(body, bytes) else json.dumps(body).encode()
    return DECODER.decode(Message(f"fieldcast/city/in/{topic}", payload, NOW, retained))


def round_trip(observation):
    message = inputs.encode("city", observation)
    return DECODER.decode(Message(message.topic, message.payload, NOW))


@pytest.mark.parametrize(
    "observation",
    [
        GaugeReading("a/b #+ 東京.", NOW - 0.25, 0.2, 300),
        CounterReading("007", NOW, 212.4, 51.2),
        FlowReading("Q", NOW, 3.5),
        FlowReading("Q", NOW, stage_m=-0.2),
        PeakReading("S", NOW, pga=0.5, intensity=-0.3),
        PeakReading("S", NOW, pga=0.5, lower_bound=True),
        Hypocentre(NOW, 35.7, -117.6),
        Station("S", 1.5, 2.5, "seismic", 400, {"z": (Gain(5e4),), "*": (Gain(7.0, "m/s"),)}),
    ],
)
def test_an_observation_survives_its_message(observation):
    assert round_trip(observation) == [observation]


def test_a_radar_frame_survives_its_message():
    rate = np.array([[0, np.nan, 2.5], [1, 0, 80]], np.float32)
    (frame,) = round_trip(RadarFrame("hill", NOW, 300, Grid(**GRID), rate))
    assert (frame.source, frame.time, frame.grid) == ("hill", NOW, Grid(**GRID))
    np.testing.assert_array_equal(frame.rate, rate)


@pytest.mark.parametrize(
    ("unit", "scale"), [("counts", 1), ("counts", 2**27 + 1), ("counts", 0.25), ("m/s2", 1e-3)]
)
def test_a_waveform_survives_its_message(unit, scale):
    sent = Waveform("CI.X", "HNE", NOW - 0.999, 31.323, unit, scale * np.arange(-9.0, 9), "2C")
    (got,) = round_trip(sent)
    assert (got.station, got.channel, got.location, got.unit) == ("CI.X", "HNE", "2C", unit)
    assert (got.time, got.rate_hz) == pytest.approx((sent.time, sent.rate_hz), abs=1e-6)
    np.testing.assert_array_equal(got.samples, sent.samples)


@pytest.mark.parametrize("time", ["2026-03-04T18:20:00Z", "2026-03-04T19:20:00+01:00", NOW])
@pytest.mark.parametrize("pack", [lambda body: json.dumps(body).encode(), msgpack.packb])
def test_json_and_msgpack_are_told_apart_by_content(time, pack):
    payload = pack({"time": time, "rain_mm": "0.4", "interval_s": 60, "battery": "ok"})
    assert decode("gauge/A", payload) == [GaugeReading("A", NOW, 0.4, 60)]


def test_an_unstamped_reading_takes_its_arrival_time_unless_it_is_retained():
    body = {"rain_mm": 0.4, "interval_s": 60}
    assert decode("gauge/A", body) == [GaugeReading("A", NOW, 0.4, 60)]
    assert decode("gauge/A", body, retained=True) == []
    assert decode("gauge/A", {"total_mm": 5}, retained=True) == []
    assert decode("flow/A", {"stage_m": 1}, retained=True) == []
    assert decode("gauge/A", {"total_mm": 5}) == [CounterReading("A", NOW, 5)]


def test_units_are_converted_and_null_samples_become_a_gap():
    first, second = decode("waveform/A", WAVE | {"channels": {"z": [100, None, 200, 300]}})
    assert (first.unit, first.samples.tolist(), second.samples.tolist()) == ("m/s2", [1], [2, 3])
    assert second.time == pytest.approx(first.time + 0.02, abs=1e-6)
    assert decode("radar/A", RADAR)[0].rate.max() == 24


@pytest.mark.parametrize("encoding", ["STEIM1", "STEIM2", "INT32"])
def test_miniseed_written_by_obspy_is_read(encoding):
    samples = np.random.default_rng(0).integers(-9999, 9999, 900).astype(np.int32)
    header = {"channel": "HN1", "sampling_rate": 200, "starttime": NOW - 5}
    obspy.Trace(samples, header).write(file := io.BytesIO(), "MSEED", encoding=encoding, reclen=512)
    records = decode("waveform/A", file.getvalue())
    assert (records[0].time, records[0].rate_hz, records[0].channel) == (NOW - 5, 200, "HN1")
    np.testing.assert_array_equal(np.concatenate([r.samples for r in records]), samples)
    with pytest.raises(BadInput, match="broken miniSEED"):
        decode("waveform/A", file.getvalue()[:400])


@pytest.mark.parametrize(
    ("topic", "change", "cause"),
    [
        ("gauge/A", {"rain_mm": -9999}, "rain_mm is missing"),
        ("gauge/A", {"rain_mm": None}, "rain_mm is missing"),
        ("gauge/A", {"rain_mm": float("nan")}, "rain_mm is missing"),
        ("gauge/A", {"rain_mm": -1}, "negative"),
        ("gauge/A", {"rain_mm": True}, "must be a number"),
        ("gauge/A", {"interval_s": 0}, "interval_s"),
        ("gauge/A", {"time": NOW * 1000}, "milliseconds"),
        ("gauge/A", {"time": NOW + 3600}, "3,600 s in the future"),
        ("gauge/A", {"time": "yesterday"}, "ISO 8601"),
        ("peaks/A", {"pga_m_s2": None, "intensity": None}, "peaks need one of"),
        ("event", {"lat": 138, "lon": 35}, "swapped"),
        ("waveform/A", {"unit": "volts"}, "unit must be one of"),
        ("waveform/A", {"rate_hz": 0}, "rate of 0 Hz"),
        ("radar/A", {"values": [[1, 2], [3, 4]]}, "shape"),
        ("radar/A", {"grid": GRID | {"nx": 10**6, "ny": 10**6}}, "past the limit"),
        ("radar/A", {"grid": GRID | {"crs": "Mars"}}, "coordinate reference system"),
    ],
)
def test_a_bad_value_is_refused_with_its_cause(topic, change, cause):
    with pytest.raises(BadInput, match=cause):
        decode(topic, BODIES[topic] | change)


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("gauge/A", b"", "empty"),
        ("gauge/A", b"{'rain_mm': 1}", "not JSON or msgpack"),
        ("gauge/A", b"[1]", "must be an object"),
        ("gauge/A", b'{"a":' + b"[" * 40 + b"]" * 40 + b"}", "nesting"),
        ("gauge/A", b"\x81\xa1a" + b"\x91" * 5000 + b"\x01", "nesting"),
        ("gauge", b"{}", "one level"),
        ("snow/A", b"{}", "unknown topic"),
    ],
    ids=range(7),
)
def test_a_bad_payload_or_topic_is_refused_with_its_cause(topic, payload, cause):
    with pytest.raises(BadInput, match=cause):
        decode(topic, payload)


def test_a_slow_channel_does_not_cost_the_records_beside_it():
    rates = {"UKO": 0.01, "HNZ": 100}
    waveforms = [Waveform("A", code, 1e9, rates[code], "counts", np.ones(3)) for code in rates]
    payload = b"".join(record for each in waveforms for record in miniseed.write_records(each))
    assert [each.channel for each in decode("waveform/A", payload)] == ["HNZ"]


def test_a_kind_never_holds_the_senders_text():
    assert DECODER.kind("fieldcast/city/in/gauge/A") == "gauge"
    assert DECODER.kind("fieldcast/city/in/my-own-word/A") == "unknown"


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced memory cap")
def test_payloads_past_the_limits_are_refused_under_a_memory_cap():
    script = """
        import msgpack, resource, zstandard, numpy as np
        from fieldcast.stream.formats import miniseed
        from fieldcast.stream.config.setup import AreaSetup
        from fieldcast.stream.formats.decoder import Decoder
        from fieldcast.stream.model.errors import BadInput
        from fieldcast.stream.model.observations import Message, Waveform

        def wave(shape):
            bomb = zstandard.compress(bytes(2**26)) * 64
            array = {"dtype": "<f4", "shape": shape, "codec": "zstd", "data": bomb}
            return msgpack.packb({"time": 1, "rate_hz": 1, "unit": "g", "channels": {"z": array}})

        still = Waveform("A", "HNZ", 0, 100, "counts", np.zeros(6000))
        payloads = [
            lambda: bytes(65 * 2**20),
            lambda: b'{"a":[' + b"[]," * 20_000_000 + b"1]}",
            lambda: b'{"a":[' + b"1.5," * 15_000_000 + b"1]}",
            lambda: msgpack.packb({"a": [[[]] * 4_000_000] * 15}),
            lambda: b"\\x81\\xa1a\\xdd\\xff\\xff\\xff\\xff",
            lambda: wave([2**30]),
            lambda: wave([100]),
            lambda: b"".join(miniseed.write_records(still, 3)) * 10_000,
        ]
        decoder = Decoder(AreaSetup("a"))
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 300 * 2**20,) * 2)
        for payload in payloads:
            try:
                decoder.decode(Message("fieldcast/a/in/waveform/A", payload(), 2e9))
            except BadInput as error:
                print(error)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True)
    causes = done.stdout.decode().splitlines()
    assert len(causes) == 8, done.stderr.decode()
    assert sum("limit" in cause for cause in causes) >= 6


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-(2**63), 2**63) | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3)
    ),
    max_leaves=6,
)


def decodes_or_refuses(topic, payload):
    try:
        return all(getattr(each, "time", 0) <= NOW + 300 for each in decode(topic, payload))
    except BadInput as error:
        return "\n" not in str(error)


@pytest.mark.parametrize("topic", BODIES)
@given(data=st.data())
def test_any_value_under_any_key_is_decoded_or_refused(topic, data):
    body = BODIES[topic] | {data.draw(st.sampled_from(list(BODIES[topic]))): data.draw(VALUES)}
    assert decodes_or_refuses(topic, body)
    assert decodes_or_refuses(topic, msgpack.packb(body))


@pytest.mark.parametrize("version", [2, 3])
@given(st.dictionaries(st.integers(0, 100), st.integers(0, 255), max_size=4))
def test_a_damaged_record_is_decoded_or_refused(version, damage):
    waveform = Waveform("A", "HNZ", NOW - 1, 100, "counts", np.arange(100.0) ** 2)
    record = bytearray(b"".join(miniseed.write_records(waveform, version)))
    for at, value in damage.items():
        record[at] = value
    assert decodes_or_refuses("waveform/A", bytes(record))


@given(st.sampled_from(list(BODIES)), st.binary(max_size=40))
def test_any_bytes_are_decoded_or_refused(topic, payload):
    assert decodes_or_refuses(topic, payload)
