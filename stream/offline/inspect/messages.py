"""Explain messages, live or saved, by putting them through the service's own decoder."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.devices import DeviceSettings, filter_pattern
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import payloads
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.formats.devices.bodies import parse_body
from fieldcast.stream.formats.radar.crop import Crop
from fieldcast.stream.formats.radar.files import format_of, head_of
from fieldcast.stream.formats.radar.summary import summarise
from fieldcast.stream.formats.topics import input_topic
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message, Observation
from fieldcast.stream.model.quantities import PEAK_COLUMNS
from fieldcast.stream.model.times import iso
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.offline.inspect.observations import describe
from fieldcast.stream.offline.inspect.report import Report, reporting_problems, shortened

_PRESET_KEYS = {
    "rtl_433": {"model", "id"},
    "ecowitt2mqtt": {"dailyrain"},
    "weewx": {"dateTime"},
    "things_stack": {"end_device_ids"},
    "chirpstack": {"deviceInfo"},
    "tasmota": {"COUNTER"},
    "openeew": {"device_id", "x", "y", "z"},
}
_KIND_KEYS = {
    "gauge": {"rain_mm", "total_mm"},
    "flow": {"discharge_m3_s", "stage_m"},
    "radar": {"grid", "values"},
    "waveform": {"channels", "rate_hz"},
    "peaks": set(PEAK_COLUMNS.values()),
    "event": {"magnitude", "depth_km"},
    "station": {"lat", "lon"},
}
_MOST_PATHS = 60
_IGNORED = "it is another sensor's, or is retained with no time of its own"


class MessageExplainer:
    """Explains each message as it would be read by the first area that listens to its topic.

    With no areas there are no stations to check, and only the decoding is tried.
    """

    def __init__(self, setups: Sequence[AreaSetup]) -> None:
        self._decoders = [(setup, Decoder(setup)) for setup in setups]
        self._areas: dict[str, Area] = {}
        self.filters = [each for _, decoder in self._decoders for each in decoder.filters]

    def explain(self, message: Message) -> Report:
        report: Report = {"topic": message.topic, "received": iso(round(message.received, 3))}
        report |= {"bytes": len(message.payload), "retained": message.retained}
        with reporting_problems(report):
            setup, decoder = self._reader(message.topic)
            report["area"] = setup.name
            if format_of(head_of(message.payload)):
                name = message.topic.rpartition("/")[2]
                report |= summarise(message.payload, name, Crop.of(setup), setup.settings.radar)
            losses: list[str] = []
            found = decoder.decode(message, losses)
            report |= {"left_out": losses[0]} if losses else {}
            report |= describe(found) if found else {"ignored": _IGNORED}
            if found and self._decoders:
                if setup.name not in self._areas:
                    self._areas[setup.name] = Area(setup)
                outcomes = {str(self._areas[setup.name].update(each)) for each in found}
                report["outcome"] = " and ".join(sorted(outcomes))
        if "refused" in report or "ignored" in report:
            report |= _contents(message.payload)
        return report

    def _reader(self, topic: str) -> tuple[AreaSetup, Decoder]:
        for setup, decoder in self._decoders:
            if any(filter_pattern(each).fullmatch(topic) for each in decoder.filters):
                return setup, decoder
        own = filter_pattern("fieldcast/+/in/#").fullmatch(topic)
        if own and not self._decoders:
            setup = AreaSetup(own[1])
            return setup, Decoder(setup)
        raise BadInput(
            "no area listens to this topic: map it in [[areas.<name>.devices]] and give --config"
        )


def explain_saved(
    lines: Sequence[bytes], topic: str | None, setup: AreaSetup | None, now: float
) -> Report:
    """Payloads from a file. Without `topic`, the first one's keys tell what they are."""
    report: Report = {"format": "payloads", "messages": len(lines)}
    reader = setup or AreaSetup(topic.split("/")[1] if topic and "/in/" in topic else "area")
    if topic is None:
        body = payloads.parse_object(lines[0])
        preset = _preset(body)
        kind = next((kind for kind, keys in _KIND_KEYS.items() if keys & body.keys()), None)
        if preset == "openeew":  # The only preset that needs nothing from a config.
            topic, device = preset, DeviceSettings(topic=preset, preset="openeew")
            reader = AreaSetup("area", AreaSettings(devices=(device,)))
            report["preset"] = preset
        elif kind and not preset:
            topic = input_topic(reader.name, kind, None if kind == "event" else "any")
        else:
            cause = "this needs a device mapping: give --config, and the --topic that it comes on"
            return report | {"refused": cause} | _contents(lines[0])
        setup = None  # The station is in the topic, which is not known.
    refusals: Counter[str] = Counter()
    report |= describe(_decoded(lines, topic, Decoder(reader), now, refusals), setup)
    if refusals.total() == len(lines):
        return report | {"refused": next(iter(refusals))} | _contents(lines[0])
    if refusals:
        report["warnings"] = shortened([f"{n} refused: {why}" for why, n in refusals.most_common()])
    return report


def _decoded(
    lines: Sequence[bytes], topic: str, decoder: Decoder, now: float, refusals: Counter[str]
) -> Iterator[Observation]:
    for line in lines:
        try:
            yield from decoder.decode(Message(topic, line, now))
        except BadInput as refusal:
            refusals[str(refusal)] += 1


def _preset(body: Any) -> str | None:
    keys = body.keys() if isinstance(body, dict) else set()
    return next((name for name, typical in _PRESET_KEYS.items() if typical <= keys), None)


def _contents(payload: bytes) -> Report:
    """What a person needs to write a mapping for it."""
    with suppress(BadInput):
        body = parse_body(payload)
        if isinstance(body, str):
            return {"bare_value": body}
        found: Report = {"looks_like_preset": preset} if (preset := _preset(body)) else {}
        return found | {"paths": dict(islice(_paths(body, ""), _MOST_PATHS))}
    return {}


def _paths(value: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) or (isinstance(value, list) and len(value) <= 3):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _paths(inner, f"{path}.{key!s:.40}".lstrip("."))
    else:
        yield path, f"{len(value):,} values" if isinstance(value, list) else f"{value!r:.60}"
