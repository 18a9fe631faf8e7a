"""Decode a message by an area's device mappings. No state is kept between messages."""

from dataclasses import replace
from itertools import zip_longest

from fieldcast.stream.config.devices import filter_pattern
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.devices.readings import observations
from fieldcast.stream.formats.topics import input_topic
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message, Observation, PeakReading
from fieldcast.stream.model.quantities import PEAK_COLUMNS

_KINDS = {
    **dict.fromkeys(("counter", "depth", "rate"), "gauge"),
    **dict.fromkeys(("discharge", "stage"), "flow"),
    **dict.fromkeys(PEAK_COLUMNS, "peaks"),
    "waveform": "waveform",
}


class Devices:
    """An area's device mappings, and the MQTT filters that they need."""

    def __init__(self, setup: AreaSetup) -> None:
        self._mappings = [(filter_pattern(each.topic), each) for each in setup.settings.devices]
        own = input_topic(setup.name, "#")
        filters = dict.fromkeys([own, *(each.topic for each in setup.settings.devices)])
        # A broker may deliver a message once for each filter that it matches.
        self.filters = [
            inner
            for inner in filters
            if inner != own and not any(_covers(outer, inner) for outer in filters.keys() - {inner})
        ]

    def kind(self, topic: str) -> str | None:
        """The `in/` topic kind of the first mapping that matches; None if none does."""
        found = (each for pattern, each in self._mappings if pattern.fullmatch(topic))
        return next((_KINDS[each.measured] for each in found), None)

    def decode(self, message: Message) -> list[Observation]:
        """The observations of every matching mapping. One that fails does not stop the others."""
        found: list[Observation] = []
        refusals = []
        for pattern, settings in self._mappings:
            if match := pattern.fullmatch(message.topic):
                try:
                    found += observations(message, match.groups(""), settings)
                except BadInput as refusal:
                    refusals.append(refusal)
        if refusals and not found:
            raise refusals[0]
        return _with_peaks_joined(found)


def _covers(outer: str, inner: str) -> bool:
    """Whether every topic that the filter `inner` matches is matched by `outer` too."""
    for wide, narrow in zip_longest(outer.split("/"), inner.split("/")):
        if wide == "#":
            return True
        if wide != narrow and (wide != "+" or narrow in ("#", None)):
            return False
    return True


def _with_peaks_joined(found: list[Observation]) -> list[Observation]:
    """Join a station's measures into one reading, or the second would count as a correction."""
    joined: dict[tuple[str, float], PeakReading] = {}
    for each in found:
        if isinstance(each, PeakReading):
            given = {name: v for name in PEAK_COLUMNS if (v := getattr(each, name)) is not None}
            key = each.station, each.time
            joined[key] = replace(joined.get(key, each), **given)
    return [*(each for each in found if not isinstance(each, PeakReading)), *joined.values()]
