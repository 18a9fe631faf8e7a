"""The payloads of the `in/` topics, to observations and back."""

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, Literal

import msgpack
import numpy as np

from fieldcast.stream.formats import miniseed
from fieldcast.stream.formats.arrays import decode_array, encode_array, encode_grid
from fieldcast.stream.formats.payloads import number, required
from fieldcast.stream.formats.stations import NUMBERS, station, station_values
from fieldcast.stream.formats.topics import Publication, input_topic
from fieldcast.stream.model import limits
from fieldcast.stream.model import observations as obs
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.no_data import is_code
from fieldcast.stream.model.places import Station, checked_name, checked_position
from fieldcast.stream.model.quantities import PEAK_COLUMNS
from fieldcast.stream.model.times import iso, parse_time
from fieldcast.stream.model.units import ACCELERATION, SPEED, motion_unit

Body = Mapping[str, Any]

_LONGEST_INTERVAL_S = 31 * 86400
_CHANNELS = 32


def stamp(body: Body) -> float:
    if body.get("time") is None:
        raise BadInput("time is missing")
    return parse_time(body["time"])


def interval(body: Body) -> float:
    seconds = required(body, "interval_s")
    if not 0 < seconds <= _LONGEST_INTERVAL_S:
        raise BadInput(f"interval_s must be above 0 and at most 31 days, not {seconds:g}")
    return seconds


def gauge_reading(name: str, time: float, body: Body) -> obs.GaugeReading | obs.CounterReading:
    if "total_mm" in body and "rain_mm" not in body:
        wrap = _not_negative(body, "wrap_mm") if body.get("wrap_mm") else None
        return obs.CounterReading(name, time, _not_negative(body, "total_mm"), wrap)
    if "rain_mm" not in body:
        raise BadInput("a gauge sends rain_mm with interval_s, or total_mm")
    return obs.GaugeReading(name, time, _not_negative(body, "rain_mm"), interval(body))


def flow_reading(name: str, time: float, body: Body) -> obs.FlowReading:
    stage, discharge = (_river_value(body, key) for key in ("stage_m", "discharge_m3_s"))
    if discharge is not None:
        return obs.FlowReading(name, time, _not_negative(body, "discharge_m3_s"))
    if stage is not None:
        return obs.FlowReading(name, time, stage_m=stage)
    key = "stage_m" if "stage_m" in body and "discharge_m3_s" not in body else "discharge_m3_s"
    raise BadInput(f"{key} is missing" + (f" ({body[key]!r:.20})" if key in body else ""))


def _river_value(body: Body, key: str) -> float | None:
    value = number(body.get(key), key)
    return None if value is None or is_code(value) else value


def peak_reading(name: str, time: float, body: Body) -> obs.PeakReading:
    peaks = {measure: number(body.get(key), key) for measure, key in PEAK_COLUMNS.items()}
    if all(value is None for value in peaks.values()):
        raise BadInput(f"peaks need one of {', '.join(PEAK_COLUMNS.values())}")
    for measure, value in peaks.items():
        if measure != "intensity" and value is not None:
            _not_negative(body, PEAK_COLUMNS[measure])
    if (mark := body.get("lower_bound")) not in (None, False, True):
        raise BadInput(f"lower_bound must be true or false, or 1 or 0, not {mark!r:.40}")
    return obs.PeakReading(name, time, lower_bound=bool(mark), **peaks)


def hypocentre(body: Body) -> obs.Hypocentre:
    lat, lon = checked_position(required(body, "lat"), required(body, "lon"))
    depth, magnitude = (number(body.get(key), key) for key in ("depth_km", "magnitude"))
    if depth is not None and not -10 <= depth <= 800:
        raise BadInput(f"depth_km must be from -10 to 800, not {depth:g}")
    if magnitude is not None and not -5 <= magnitude <= 10:
        raise BadInput(f"magnitude must be from -5 to 10, not {magnitude:g}")
    return obs.Hypocentre(stamp(body), lat, lon, depth, magnitude, _earthquake_id(body.get("id")))


def _earthquake_id(given: object) -> str | None:
    if given is None or given == "":
        return None
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise BadInput(f"id must be text or a whole number, not {given!r:.40}")
    return checked_name(str(given))


def new_station(name: str, body: Body) -> Station:
    numbers = {key: number(body.get(key), key) for key in NUMBERS}
    return station(name, str(body.get("kind") or ""), numbers)


def sample_unit(text: str) -> tuple[Literal["counts", "m/s2", "m/s"], float]:
    """A waveform's unit, and what its samples are multiplied by to be in it."""
    if text.lower() in ("counts", "count"):
        return "counts", 1.0
    if (found := motion_unit(text)) is None:
        known = ", ".join(["counts", *ACCELERATION, *SPEED])
        raise BadInput(f"unit must be one of {known}, not {text!r:.40}")
    return found


def waveforms(name: str, body: Body) -> list[obs.Waveform]:
    """Samples with no value are left as NaN, for `checked_waveforms` to turn into gaps."""
    time, rate, channels = stamp(body), required(body, "rate_hz"), body.get("channels")
    unit, scale = sample_unit(str(body.get("unit")))
    if not isinstance(channels, dict) or not 0 < len(channels) <= _CHANNELS:
        raise BadInput(f"channels must map 1 to {_CHANNELS} channel codes to their samples")
    found, room = [], limits.SAMPLES
    for code, values in channels.items():
        samples = decode_array(values, f"channel {code!s:.20}", room)
        if samples.ndim != 1 or not len(samples):
            raise BadInput(f"channel {code!s:.20} must be a flat list of samples")
        room -= len(samples)
        location, _, channel = checked_name(str(code)).rpartition(".")
        samples = scale * samples.astype(float)
        found.append(obs.Waveform(name, channel, time, rate, unit, samples, location))
    return found


def encode(area: str, observation: obs.Observation) -> Publication:
    """The message that decodes to `observation`."""
    kind, name, body = _parts(observation)
    if isinstance(body, dict):
        body = json.dumps({key: value for key, value in body.items() if value is not None}).encode()
    return Publication(input_topic(area, kind, name), body)


def hypocentre_values(origin: obs.Hypocentre) -> dict[str, Any]:
    place = {"time": iso(origin.time), "lat": origin.lat, "lon": origin.lon}
    named = {"id": origin.id} if origin.id else {}
    return place | {"depth_km": origin.depth_km, "magnitude": origin.magnitude} | named


def reading_values(
    reading: obs.GaugeReading | obs.CounterReading | obs.FlowReading,
) -> dict[str, float | None]:
    """What a rain or river gauge measured. The fields are named as the payload's keys are."""
    names = (each.name for each in fields(reading)[2:] if each.compare)
    return {name: getattr(reading, name) for name in names}


def peak_values(peaks: obs.PeakReading) -> dict[str, float | None]:
    return {key: getattr(peaks, measure) for measure, key in PEAK_COLUMNS.items()}


def _parts(it: obs.Observation) -> tuple[str, str | None, dict[str, Any] | bytes]:
    if isinstance(it, Station):
        return "station", it.id, station_values(it)
    if isinstance(it, obs.Waveform):
        return "waveform", it.station, _waveform_payload(it)
    body: dict[str, Any] = {"time": iso(it.time)}
    match it:
        case obs.GaugeReading() | obs.CounterReading():
            return "gauge", it.station, body | reading_values(it)
        case obs.FlowReading():
            return "flow", it.station, body | reading_values(it)
        case obs.PeakReading():
            return "peaks", it.station, body | peak_values(it) | {"lower_bound": it.lower_bound}
        case obs.Hypocentre():
            return "event", None, hypocentre_values(it)
        case obs.RadarFrame():
            body |= {"interval_s": it.interval_s, "unit": "mm/h", "grid": encode_grid(it.grid)}
            return "radar", it.source, msgpack.packb(body | {"values": encode_array(it.rate)})


def _waveform_payload(waveform: obs.Waveform) -> bytes:
    if waveform.unit == "counts" and len(waveform.channel) == 3:
        return b"".join(miniseed.write_records(waveform, version=3))
    samples = np.asarray(waveform.samples, "<f8")
    array = {"dtype": "<f8", "shape": samples.shape, "codec": "raw", "data": samples.tobytes()}
    code = f"{waveform.location}.{waveform.channel}".lstrip(".")
    body = {"time": waveform.time, "rate_hz": waveform.rate_hz, "unit": waveform.unit}
    return bytes(msgpack.packb(body | {"channels": {code: array}}))


def _not_negative(body: Body, key: str) -> float:
    value = required(body, key)
    if value < 0:
        raise BadInput(f"{key} must not be negative, and is {value:g}")
    return value


def dated_by_arrival(reading: obs.Observation, message: obs.Message) -> list[obs.Observation]:
    """A reading that came with no time stamp, or nothing if the broker had retained it.

    A retained message comes again at each subscription, perhaps long after its sender has died.
    """
    if message.retained:
        return []
    return [
        replace(reading, is_stamped=False) if isinstance(reading, obs.GaugeReading) else reading
    ]
