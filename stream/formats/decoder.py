"""Decode a message to observations. The result depends only on the message and the setup."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import inputs, miniseed, payloads
from fieldcast.stream.formats.devices.mapping import Devices
from fieldcast.stream.formats.radar_payload import radar_frames
from fieldcast.stream.formats.topics import KINDS, input_topic, unescape
from fieldcast.stream.formats.waveforms import checked_waveforms
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput, FutureStamp
from fieldcast.stream.model.observations import (
    Message,
    Observation,
    Waveform,
    sender_of,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.times import iso

_READINGS: dict[str, Callable[[str, float, inputs.Body], Observation]] = {
    "gauge": inputs.gauge_reading,
    "flow": inputs.flow_reading,
    "peaks": inputs.peak_reading,
}


class Decoder:
    """Reads an area's own `in/` topics, and those of the devices that it maps."""

    def __init__(self, setup: AreaSetup) -> None:
        self._setup = setup
        self._prefix = input_topic(setup.name, "")
        self._station_ids = {station.id for station in setup.stations}
        self._devices = Devices(setup)
        self._split = lru_cache(4 * limits.STATIONS)(self._split_topic)
        self.filters = [self._prefix + "#", *self._devices.filters]

    def kind(self, topic: str) -> str:
        """One of `KINDS`, or `unknown`: never the sender's own text."""
        if mapped := self._devices.kind(topic):
            return mapped
        kind = topic.removeprefix(self._prefix).partition("/")[0]
        return kind if kind in KINDS and topic.startswith(self._prefix) else "unknown"

    def decode(self, message: Message, losses: list[str] | None = None) -> list[Observation]:
        """Empty for a message that is to be ignored, such as a retained, unstamped reading.

        If only some of its records can be used, a line that says why is added to `losses`.
        """
        payloads.check_size(message.size)
        if self._devices.kind(message.topic):
            found = self._devices.decode(message)
        else:
            found = self._decode_own(message, [] if losses is None else losses)
        for each in found:
            if not isinstance(each, Station) and each.time > message.received + limits.FUTURE_S:
                reason = (
                    f"time {iso(each.time)} is {each.time - message.received:,.0f} s in the "
                    "future: check the sender's clock and time zone, and this host's clock"
                )
                raise FutureStamp(reason, sender_of(each), each.time)
        return found

    def _decode_own(self, message: Message, losses: list[str]) -> list[Observation]:
        kind, names = self._split(message.topic)
        if kind == "event":
            return [inputs.hypocentre(payloads.parse_object(message.payload))]
        name, *file_name = names
        if kind == "radar":
            return [*radar_frames(message.payload, name, self._setup, *file_name)]
        if kind == "waveform" and miniseed.is_miniseed(message.payload):
            return self._records(message, name, losses)
        try:
            body = payloads.parse_object(message.payload)
        except BadInput:
            if kind == "waveform" and miniseed.holds_records(message.payload):
                return self._records(message, name, losses)
            raise
        if kind == "waveform":
            return [*checked_waveforms(inputs.waveforms(name, body))]
        if kind == "station":
            return [inputs.new_station(name, body)]
        if "time" in body:
            return [_READINGS[kind](name, inputs.stamp(body), body)]
        return inputs.dated_by_arrival(_READINGS[kind](name, message.received, body), message)

    def _records(self, message: Message, station: str, losses: list[str]) -> list[Observation]:
        """The miniSEED records that can be the topic's station's."""

        def misaddressed(record: Waveform) -> str | None:
            other = miniseed.other_station(record.station, station, self._station_ids)
            return other and f"the header names station {other}, and the topic {station}"

        records, latest = miniseed.read_records(message.payload), message.received + limits.FUTURE_S
        records.leave_out(misaddressed)
        # If all are in the future, a clock is wrong, and it may be the host's.
        if any(each.time <= latest for each in records.waveforms):
            records.leave_out(lambda it: "stamped in the future" if it.time > latest else None)
        found = records.checked()
        if records.left_out:
            losses.append(records.losses())
        return [it if it.station == station else replace(it, station=station) for it in found]

    def _split_topic(self, topic: str) -> tuple[str, tuple[str, ...]]:
        """The kind, and the names after it: an id, and for radar perhaps a file's name too."""
        kind, *levels = topic.removeprefix(self._prefix).split("/")
        if kind not in KINDS or not topic.startswith(self._prefix):
            raise BadInput(f"unknown topic: {self._prefix} is followed by {', '.join(KINDS)}")
        if len(levels) not in {"event": (0, 1), "radar": (1, 2)}.get(kind, (1,)):
            raise BadInput(
                f"the topic must be {self._prefix}{kind}/<id>, with one level for the id"
            )
        return kind, tuple(map(unescape, levels))
