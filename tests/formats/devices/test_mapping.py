import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.devices import DeviceSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.devices.mapping import Devices
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    Message,
    PeakReading,
)
from tests.support.needs import shared


def epoch(text):
    return datetime.fromisoformat(text + "Z").timestamp()


NOW = epoch("2026-03-04T17:20:30")
STAMP = epoch("2026-03-04T17:20:07")
RTL = {"topic": "rtl_433/#", "preset": "rtl_433", "time_zone": "Europe/Berlin"}
ECOWITT = {"topic": "ecowitt/+", "preset": "ecowitt2mqtt"}
WEEWX = {"topic": "weather/#", "preset": "weewx", "station": "g"}
LORA = {"topic": "up/#", "value": "rain", "measure": "depth", "unit": "mm", "interval_s": 900}
THINGS, CHIRP = LORA | {"preset": "things_stack"}, LORA | {"preset": "chirpstack"}
TASMOTA = {"topic": "tele/+/SENSOR", "preset": "tasmota", "tip_mm": 0.2, "time_zone": "Asia/Tokyo"}
ESPHOME = {"topic": "+/sensor/rain/state", "preset": "esphome", "unit": "mm"}
OPENEEW = {"topic": "eew/#", "preset": "openeew", "station": "MX.{device_id}"}
SHAKE = {"topic": "shake/+", "preset": "raspberry_shake", "rate_hz": 100}
GENERAL = {"topic": "log/+", "measure": "counter", "unit": "mm", "value": "v", "time": "t"}


def devices(*mappings):
    return Devices(AreaSetup("test", AreaSettings(devices=mappings)))


def decode(mapping, topic, body, received=NOW, retained=False):
    payload = body if isinstance(body, bytes) else json.dumps(body).encode()
    return devices(mapping).decode(Message(topic, payload, received, retained))


def uplink(decoded):
    inner = {"received_at": "2026-03-04T17:20:07.000000123Z", "decoded_payload": decoded}
    return {"end_device_ids": {"device_id": "g"}, "uplink_message": inner}


@pytest.mark.parametrize(
    ("mapping", "topic", "body", "expected"),
    [
        (
            RTL,
            "rtl_433/pi/events",
            {"time": "2026-03-04 18:20:07", "id": 42, "rain_mm": 212.4},
            CounterReading("42", STAMP, 212.4),
        ),
        (RTL, "rtl_433/pi/events", {"id": 42, "rain_in": 2}, CounterReading("42", NOW, 50.8)),
        (
            RTL | {"topic": "rtl_433/+/devices/+/+/rain_in"},
            "rtl_433/pi/devices/Acurite-Rain/42/rain_in",
            b"2.00",
            CounterReading("42", NOW, 50.8),
        ),
        (ECOWITT, "ecowitt/g", {"dailyrain": 0.1, "totalrain": 2}, CounterReading("g", NOW, 50.8)),
        (ECOWITT | {"unit": "mm"}, "ecowitt/g", {"dailyrain": 2}, CounterReading("g", NOW, 2)),
        (
            ECOWITT | {"unit": "mm"},
            "ecowitt/g",
            {"dailyrainin": "1"},
            CounterReading("g", NOW, 25.4),
        ),
        *[
            (
                WEEWX,
                "weather/loop",
                {"dateTime": f"{STAMP}", "interval_minute": "5.0", f"rain_{unit}": number},
                GaugeReading("g", STAMP, 2.54, 300),
            )
            for unit, number in (("in", "0.1"), ("cm", "0.254"), ("mm", "2.54"))
        ],
        (
            WEEWX | {"measure": "counter", "value": "dayRain_cm", "unit": "cm"},
            "weather/loop",
            {"dateTime": f"{STAMP}", "rain_cm": "0.0", "dayRain_cm": "1.4"},
            CounterReading("g", STAMP, 14),
        ),
        (THINGS, "up/1", uplink({"rain": 0.6}), GaugeReading("g", STAMP, 0.6, 900)),
        (THINGS, "up/1", uplink({"rain": 0}), GaugeReading("g", STAMP, 0, 900)),
        (
            CHIRP,
            "up/1",
            {"time": "2026-03-04T18:20:07.000000456+01:00", "deviceInfo": {"deviceName": "g"}}
            | {"object": {"rain": 0.6}},
            GaugeReading("g", STAMP, 0.6, 900),
        ),
        (
            TASMOTA | {"wrap": 256},
            "tele/g/SENSOR",
            {"Time": "2026-03-05T02:20:07", "COUNTER": {"C1": 254}},
            CounterReading("g", STAMP, 50.8, 51.2),
        ),
        (ESPHOME, "g/sensor/rain/state", b"12.40", CounterReading("g", NOW, 12.4)),
        (
            ESPHOME | {"measure": "rate", "unit": "tips/min", "tip_mm": 0.2, "interval_s": 120},
            "g/sensor/rain/state",
            b"1.5",
            GaugeReading("g", NOW, 0.6, 120),
        ),
        (
            GENERAL | {"measure": "stage", "unit": "cm", "scale": -1, "offset": 450},
            "log/g",
            {"t": int(STAMP * 1000), "v": 330},
            FlowReading("g", STAMP, stage_m=1.2),
        ),
        (
            GENERAL | {"measure": "discharge", "unit": "l/s", "value": "a.1.flow.avg"},
            "log/g",
            {"t": int(STAMP) * 10**9, "a": [0, {"flow.avg": "2500"}]},
            FlowReading("g", STAMP, 2.5),
        ),
        (
            GENERAL | {"time_format": "%d/%m/%Y %H:%M:%S", "time_zone": "America/New_York"},
            "log/g",
            {"t": "04/03/2026 12:20:07", "v": 1},
            CounterReading("g", STAMP, 1),
        ),
    ],
)
def test_each_device_gives_its_reading(mapping, topic, body, expected):
    assert decode(mapping, topic, body) == [expected]


def test_openeew_is_in_gal_with_x_vertical_and_stamped_at_its_last_sample():
    body = {"device_id": "020", "x": [1, 2, 3], "y": [4, 5, 6], "z": [7, 8, 9]}
    found = decode(OPENEEW, "eew/1", body | {"device_t": STAMP, "sr": 31.25})
    assert {(w.station, w.time, w.rate_hz, w.unit) for w in found} == {
        ("MX.020", STAMP - 0.064, 31.25, "m/s2")
    }
    assert {w.channel: w.samples[0] for w in found} == {"BNZ": 0.01, "BN1": 0.04, "BN2": 0.07}


def test_real_openeew_packets_hold_the_samples_of_the_miniseed_made_from_them():
    import obspy

    case = shared("cases/openeew-oaxaca-2020")
    lines = [
        line for line in (case / "packets.jsonl").read_bytes().splitlines() if b'"007"' in line
    ]
    waveforms = [w for line in lines for w in decode(OPENEEW, "eew/1", line)]
    for trace in obspy.read(case / "waveforms" / "*007*").merge():
        ours = {w.time: w.samples for w in waveforms if w.channel == trace.stats.channel}
        assert min(ours) == pytest.approx(trace.stats.starttime.timestamp, abs=0.05)
        assert np.abs(list(ours.values())).max() == pytest.approx(abs(trace.data).max() / 1e5)


def test_a_raspberry_shake_packet_is_one_channel_in_counts():
    (found,) = decode(SHAKE, "shake/R1", b"{'ENZ', 1790000000.250, 412, -398}")
    assert (found.station, found.channel, found.time) == ("R1", "ENZ", 1790000000.25)
    assert (found.rate_hz, found.unit, found.samples.tolist()) == (100, "counts", [412, -398])


@pytest.mark.parametrize(
    ("mapping", "topic", "body"),
    [
        (RTL, "rtl_433/pi/events", {"id": 7, "temperature_C": 4.5}),
        (RTL, "rtl_433/pi/availability", b"online"),
        (RTL | {"stations": {"42": "g"}}, "rtl_433/pi/events", {"id": 7, "rain_mm": 1}),
        (SHAKE, "shake/R1", b"{'HDF', 1790000000.250, 412}"),
        (SHAKE | {"channels": {"ENZ": "ENZ"}}, "shake/R1", b"{'EHZ', 1790000000.250, 412}"),
    ],
)
def test_other_sensors_on_a_shared_topic_are_passed_over(mapping, topic, body):
    assert decode(mapping, topic, body) == []


def test_a_table_renames_devices():
    mapping = RTL | {"station": "{model}-{id}", "stations": {"WH40-42": "Town hall"}}
    (found,) = decode(mapping, "rtl_433/events", {"model": "WH40", "id": 42, "rain_mm": 1})
    assert found.station == "Town hall"


def test_a_retained_message_with_no_time_is_no_reading():
    depth = ESPHOME | {"measure": "depth", "interval_s": 60}
    assert decode(depth, "g/sensor/rain/state", b"0.4", retained=True) == []
    assert decode(ESPHOME, "g/sensor/rain/state", b"0.4", retained=True) == []
    assert not decode(depth, "g/sensor/rain/state", b"0.4")[0].is_stamped
    assert decode(THINGS, "up/1", uplink({"rain": 0.6}), retained=True)[0].time == STAMP


@pytest.mark.parametrize("sent", [b"nan", b"None", b"null", b"", b"-9999", b"NaN", b"65535"])
def test_a_missing_value_is_never_zero(sent):
    with pytest.raises(BadInput, match="is missing"):
        decode(ESPHOME | {"missing": [65535]}, "g/sensor/rain/state", sent)


def test_a_stations_other_readings_count_when_one_is_missing():
    both = devices(GENERAL, GENERAL | {"measure": "stage", "unit": "m", "value": "level"})
    payload = json.dumps({"t": STAMP, "v": None, "level": 1.5}).encode()
    assert both.decode(Message("log/g", payload, NOW)) == [FlowReading("g", STAMP, stage_m=1.5)]


def test_peaks_in_one_message_become_one_reading():
    pga = GENERAL | {"measure": "pga", "unit": "gal"}
    both = devices(pga, pga | {"measure": "intensity", "unit": None, "value": "i"})
    payload = json.dumps({"t": STAMP, "v": 120, "i": 4.1}).encode()
    assert both.decode(Message("log/g", payload, NOW)) == [
        PeakReading("g", STAMP, pga=1.2, intensity=4.1)
    ]


@pytest.mark.parametrize(
    ("arrival", "expected"), [("00:30:04", "00:30"), ("01:10:00", "00:30"), ("01:30:04", "01:30")]
)
def test_the_hour_that_repeats_is_placed_by_arrival(arrival, expected):
    body = {"time": "2026-10-25 02:30:00", "id": 1, "rain_mm": 1}
    (found,) = decode(RTL, "rtl_433/events", body, epoch(f"2026-10-25T{arrival}"))
    assert found.time == epoch(f"2026-10-25T{expected}")


@pytest.mark.parametrize(
    ("mapping", "body", "cause"),
    [
        (GENERAL | {"time_zone": "Europe/Berlin"}, {"t": "2025-10-26 02:30", "v": 1}, "came twice"),
        (GENERAL | {"time_zone": "Europe/Berlin"}, {"t": "2025-03-30 02:30", "v": 1}, "not exist"),
        (GENERAL, {"t": "2026-03-04 18:20", "v": 1}, "set time_zone"),
        (GENERAL, {"t": "04/03/2026 18:20", "v": 1}, "set time_format"),
        (GENERAL, {"t": "1970-01-01T00:03:00Z", "v": 1}, "clock is not set"),
        (GENERAL, {"v": 1}, "no time at t"),
        (GENERAL, {"t": STAMP}, "nothing at v"),
        (GENERAL, {"t": STAMP, "v": -3}, "must not be negative"),
        (GENERAL, b"12.4", "bare value"),
        (GENERAL | {"value": None}, {"t": STAMP, "v": 1}, "set value"),
        (WEEWX, {"dateTime": STAMP, "rain_mm": 1}, "set interval_s"),
        (WEEWX, {"dateTime": STAMP, "rain": 1, "interval": 5}, "set unit"),
        (THINGS, {"end_device_ids": {"device_id": "g"}}, "nothing at uplink_message"),
        (THINGS, uplink({"battery": 3.6}), "nothing at"),
        (THINGS | {"measure": "counter"}, uplink({"wind": 2.1}), "nothing at"),
        (THINGS | {"measure": "stage", "offset": 7e4}, uplink({"rain": 65535}), "is missing"),
        (THINGS | {"measure": "stage", "unit": "cm"}, uplink({"rain": 327.67}), "is missing"),
        (THINGS | {"measure": "discharge", "unit": "l/s"}, uplink({"rain": 9999}), "is missing"),
        (THINGS | {"measure": "stage"}, uplink({"battery": 3.6}), "nothing at"),
        (CHIRP, {"deviceInfo": {"deviceName": "g"}, "object": {}}, r"nothing at object\.rain"),
        (SHAKE, b"{'ENZ', 1790000000.250, 4x}", "is like"),
    ],
)
def test_a_refusal_says_what_is_wrong(mapping, body, cause):
    with pytest.raises(BadInput, match=cause):
        decode(mapping | {"topic": "log/+"}, "log/g", body)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"topic": "log/a+"}, "not an MQTT filter"),
        ({"topic": "#"}, "what fieldcast publishes"),
        ({"topic": "fieldcast/city/#"}, "what fieldcast publishes"),
        ({"topic": "log/a"}, "give station"),
        ({"station": "{2}"}, "1 wildcards"),
        ({"measure": None}, "give measure"),
        ({"unit": "m3/s"}, "one of mm, cm, in, tips"),
        ({"unit": "tips"}, "needs tip_mm"),
        ({"measure": "depth"}, "needs interval_s"),
        ({"time_zone": "CEST"}, "not a time zone"),
        ({"time_zone": "../x"}, "not a time zone"),
        ({"measure": "waveform", "unit": "g"}, "needs rate_hz"),
    ],
)
def test_a_mapping_that_cannot_work_is_refused_with_the_config(change, cause):
    with pytest.raises(ValidationError, match=cause):
        DeviceSettings(**GENERAL | change)


def test_filters_match_as_in_mqtt():
    both = devices(OPENEEW, TASMOTA)
    topics = ["eew", "eew/a/b", "eews", "tele//SENSOR", "tele/a/b/SENSOR"]
    assert [both.kind(topic) for topic in topics] == ["waveform", "waveform", None, "gauge", None]
    assert both.filters == ["eew/#", "tele/+/SENSOR"]


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12) | st.just("²"),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("rain"), inner),
    max_leaves=4,
)
SOUND = [
    (RTL, {"time": "2026-03-04 18:20:07", "id": 42, "rain_mm": 1}),
    (WEEWX, {"dateTime": STAMP, "interval_minute": 5, "rain_in": 1}),
    (THINGS, uplink({"rain": 1})),
    (CHIRP, {"time": STAMP, "deviceInfo": {"deviceName": "g"}, "object": {"rain": 1}}),
    (OPENEEW, {"device_id": "1", "x": [1], "y": [1], "z": [1], "device_t": STAMP, "sr": 31.25}),
]


def assert_sound_or_refused(mapping, body):
    try:
        found = decode(mapping | {"topic": "log/+"}, "log/g", body)
    except BadInput as refusal:
        assert "\n" not in str(refusal)
        return
    for each in found:
        values = [getattr(each, name, 0) for name in ("time", "rain_mm", "total_mm", "rate_hz")]
        assert np.isfinite([*values, *getattr(each, "samples", ())]).all()


@pytest.mark.parametrize(("mapping", "body"), SOUND, ids=range(len(SOUND)))
@given(data=st.data())
def test_any_value_in_any_field_gives_finite_readings_or_one_line(mapping, body, data):
    assert_sound_or_refused(
        mapping, body | {data.draw(st.sampled_from([*body])): data.draw(ANYTHING)}
    )


@given(st.binary(max_size=30), st.integers(0, 30))
def test_any_bytes_give_finite_readings_or_one_line(noise, place):
    packet = b"{'ENZ', 1790000000.250, 412, 398}"
    assert_sound_or_refused(SHAKE, packet[:place] + noise[:2] + packet[place:])
    assert_sound_or_refused(ESPHOME, noise)


def test_a_filter_inside_another_is_not_subscribed_to_again():
    topics = ["a/b/c", "a/+/c", "a/+", "b/+", "b/#", "b", "c/+/#", "c/+", "fieldcast/test/in/x/y"]
    mapped = devices(*(GENERAL | {"topic": topic, "station": "g"} for topic in topics))
    assert mapped.filters == ["a/+/c", "a/+", "b/#", "c/+/#"]
