"""Apply one device mapping to one message."""

import math
import re
from typing import Any

from fieldcast.stream.config.device_presets import UNITS
from fieldcast.stream.config.devices import PLACEHOLDER, DeviceSettings
from fieldcast.stream.formats import inputs
from fieldcast.stream.formats.arrays import decode_array
from fieldcast.stream.formats.devices.bodies import ABSENT, at, first_at, parse_body, parse_shake
from fieldcast.stream.formats.devices.stamps import read_stamp
from fieldcast.stream.formats.inputs import dated_by_arrival
from fieldcast.stream.formats.payloads import number
from fieldcast.stream.formats.waveforms import checked_waveforms
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.no_data import is_code, may_be_code
from fieldcast.stream.model.observations import Message, Observation, Waveform
from fieldcast.stream.model.places import checked_name
from fieldcast.stream.model.quantities import PEAK_COLUMNS

_RAIN = ("counter", "depth", "rate")
_SHAKE_PRESSURE = "HDF"


def observations(
    message: Message, wildcards: tuple[str, ...], settings: DeviceSettings
) -> list[Observation]:
    """Empty for another device's message, and for an old one that cannot be placed in time."""
    is_shake = settings.preset == "raspberry_shake"
    body = parse_shake(message.payload) if is_shake else parse_body(message.payload)
    if settings.measured == "waveform":
        station = _station(body, wildcards, settings)
        return [*_waveforms(station, body, message, settings)] if station else []
    found = _value(body, message.topic, settings)
    station = found and _station(body, wildcards, settings)
    if not (found and station):
        return []
    time = _time(body, message, settings)
    reading = _reading(station, message.received if time is None else time, *found, body, settings)
    return dated_by_arrival(reading, message) if time is None else [reading]


def _station(body: Any, wildcards: tuple[str, ...], settings: DeviceSettings) -> str | None:
    def filled(placeholder: re.Match[str]) -> str:
        name = placeholder[1]
        value = wildcards[int(name) - 1] if name.isdecimal() else at(body, name)
        if isinstance(value, bool) or not isinstance(value, str | int):
            raise BadInput(f"the payload has no {name} to name its station by: set station")
        return str(value)

    own = None if isinstance(body, str) and wildcards else settings.defaults.station
    name = PLACEHOLDER.sub(filled, settings.station or own or f"{{{len(wildcards)}}}")
    if settings.stations and name not in settings.stations:
        return None
    return checked_name(settings.stations.get(name, name))


def _time(body: Any, message: Message, settings: DeviceSettings) -> float | None:
    paths = settings.defaults.times if settings.time is None else (settings.time,)
    stamp = first_at(body, paths)
    if stamp is None and settings.time:
        raise BadInput(f"the payload has no time at {settings.time}")
    return None if stamp is None else read_stamp(stamp, settings, message)


def _value(body: Any, topic: str, settings: DeviceSettings) -> tuple[str, Any] | None:
    """The reading's name and what was sent for it: `ABSENT` if it should be there, and is not."""
    preset = settings.defaults
    paths = (settings.value,) if settings.value else tuple(preset.values)
    if isinstance(body, str):  # On a topic of its own, named for the field.
        name = topic.rpartition("/")[2]
        if name in paths or not paths:
            return name, body
        if preset.values:
            return None
        raise BadInput(f"the payload is a bare value, with no {paths[0]} in it: leave value out")
    if preset.inside:
        path = paths[0].removeprefix(f"{preset.inside}.")
        return f"{preset.inside}.{path}", at(at(body, preset.inside), path)
    for path in paths:
        if (value := at(body, path)) is not ABSENT:
            return path, value
    if not paths:
        raise BadInput("the payload is not a bare number: set value to the reading's path")
    return None if preset.values else (paths[0], ABSENT)


def _size(name: str, settings: DeviceSettings) -> float:
    """The factor from the reading's unit to fieldcast's own."""
    known, preset = UNITS[settings.measured], settings.defaults
    implied = None if settings.tip_mm else preset.values.get(name)
    unit = implied or settings.unit or preset.unit or (next(iter(known)) if len(known) == 1 else "")
    if unit not in known:
        raise BadInput(f"{name!r:.60} does not give its unit: set unit for this device")
    return known[unit] * (settings.tip_mm or 1)


def _reading(
    station: str, time: float, name: str, sent: Any, body: Any, settings: DeviceSettings
) -> Observation:
    if sent is ABSENT:
        raise BadInput(f"the payload has nothing at {name}")
    plain = number(sent, name[:60])
    if plain is None or plain in settings.missing or _is_river_code(plain, settings):
        raise BadInput(f"{name[:60]} is missing ({sent!r:.20})")
    size, measure = _size(name, settings), settings.measured
    value = float(f"{(settings.scale * plain + settings.offset) * size:.12g}")
    if measure == "counter":
        wrap = settings.wrap and settings.wrap * settings.scale * size
        return inputs.gauge_reading(station, time, {"total_mm": value, "wrap_mm": wrap})
    if measure in _RAIN:
        interval_s = _interval_s(body, settings)
        rain = value * interval_s / 3600 if measure == "rate" else value
        return inputs.gauge_reading(station, time, {"rain_mm": rain, "interval_s": interval_s})
    if measure in PEAK_COLUMNS:
        return inputs.peak_reading(station, time, {PEAK_COLUMNS[measure]: value})
    key = "stage_m" if measure == "stage" else "discharge_m3_s"
    return inputs.flow_reading(station, time, {key: value})


def _is_river_code(plain: float, settings: DeviceSettings) -> bool:
    """The flow monitor judges a number that may be a code, but cannot once we have disguised it."""
    if settings.measured not in ("stage", "discharge"):
        return False
    is_disguised = (settings.scale, settings.offset) != (1, 0) or settings.unit not in ("m", "m3/s")
    return is_code(plain) or (is_disguised and not plain.is_integer() and may_be_code(plain))


def _interval_s(body: Any, settings: DeviceSettings) -> float:
    if minutes := number(first_at(body, settings.defaults.minutes), "the interval"):
        return 60 * minutes
    if settings.interval_s is None:
        raise BadInput("the message gives no interval: send archive records, or set interval_s")
    return settings.interval_s


def _waveforms(
    station: str, body: Any, message: Message, settings: DeviceSettings
) -> list[Waveform]:
    preset = settings.defaults
    time = _time(body, message, settings)
    rate = settings.rate_hz or number(first_at(body, (preset.rate or "",)), "the sampling rate")
    if time is None or not rate:
        raise BadInput(f"the packet lacks {preset.times[0] if time is None else preset.rate}")
    channels = settings.channels or preset.channels
    if settings.preset == "raspberry_shake":  # Each packet holds one channel.
        wanted = channels or {code: code for code in body.keys() - {"time", _SHAKE_PRESSURE}}
        channels = {code: path for code, path in wanted.items() if path in body}
    unit, size = inputs.sample_unit(settings.unit or preset.unit or "")
    found = []
    for code, path in channels.items():
        if not isinstance(values := at(body, path), list | dict):
            raise BadInput(f"the packet has no list of samples at {path}")
        sent = decode_array(values, path, limits.SAMPLES).astype(float)
        if sent.ndim != 1 or not len(sent):
            raise BadInput(f"{path} must be a flat list of samples")
        for code_for_none in settings.missing:
            sent[sent == code_for_none] = math.nan
        samples = (settings.scale * sent + settings.offset) * size
        start = time - preset.stamps_last_sample * (len(samples) - 1) / rate
        found.append(Waveform(station, code, start, rate, unit, samples))
    return checked_waveforms(found) if found else []
