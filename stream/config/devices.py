"""`[[areas.<name>.devices]]`: equipment that publishes on topics of its own."""

import re
from typing import Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from fieldcast.stream.config.device_presets import PRESETS, UNITS, Measure, Preset, PresetName
from fieldcast.stream.config.table import Table

PLACEHOLDER = re.compile(r"\{([^{}]+)\}")


def filter_pattern(topic_filter: str) -> re.Pattern[str]:
    """An MQTT filter as a regular expression, with a group for each wildcard."""
    pattern = "/".join(
        {"+": "([^/]*)", "#": "(.*)"}.get(level, re.escape(level))
        for level in topic_filter.split("/")
    )
    return re.compile(re.sub(r"/\(\.\*\)$", "(?:/(.*))?", pattern), re.DOTALL)


class DeviceSettings(Table):
    """One device mapping. Its paths have dots between levels: `object.rain`, `data.0.mm`."""

    topic: str = Field(min_length=1)
    """An MQTT filter."""
    preset: PresetName | None = None
    station: str | None = Field(None, min_length=1)
    """Text in which `{path}` stands for a value and `{1}` for the topic's first wildcard."""
    stations: dict[str, str] = Field(default_factory=dict)
    """From what `station` gives to station ids. If given, other devices are passed over."""
    measure: Measure | None = None
    value: str | None = None
    """A path. Without one the payload is a bare number."""
    channels: dict[str, str] = Field(default_factory=dict)
    """For a waveform: from channel codes to the paths of their samples."""
    unit: str | None = None
    scale: float = 1.0
    """The value in `unit` is `scale * number + offset`."""
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    """Numbers that mean no value, besides the usual ones such as -9999."""
    tip_mm: float | None = Field(None, gt=0, le=10)
    wrap: float | None = Field(None, gt=0)
    """The number, as sent, at which a counter is back at 0."""
    interval_s: float | None = Field(None, ge=1, le=86400)
    rate_hz: float | None = Field(None, ge=0.1, le=20_000)
    time: str | None = None
    """A path. Without one, or if it is empty, the time is that of arrival."""
    time_format: str | None = None
    """For `strptime`, where the time is neither ISO 8601 nor a count from 1970."""
    time_zone: str | None = None
    """Of times that give no offset."""

    @property
    def defaults(self) -> Preset:
        return PRESETS[self.preset] if self.preset else Preset()

    @property
    def measured(self) -> Measure:
        return self.measure or self.defaults.measure or "counter"

    @field_validator("topic")
    @classmethod
    def _is_a_filter(cls, topic: str) -> str:
        levels = topic.split("/")
        mixed = any(len(level) > 1 and {"+", "#"} & set(level) for level in levels)
        if mixed or "#" in levels[:-1] or "\0" in topic or topic.startswith("$"):
            raise ValueError("not an MQTT filter: + stands for one whole level, and # for the rest")
        area = levels[1] if levels[0] == "fieldcast" and len(levels) > 1 else "\0"
        own = ("status", "out/rejected", "out/field/\0", "out/site/\0")
        if any(filter_pattern(topic).fullmatch(f"fieldcast/{area}/{tail}") for tail in own):
            raise ValueError("this filter would also take in what fieldcast publishes: narrow it")
        return topic

    @field_validator("time_zone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone such as Europe/Berlin or UTC") from None

    @model_validator(mode="after")
    def _names_a_station(self) -> Self:
        wildcards = filter_pattern(self.topic).groups
        if not (self.station or self.defaults.station or wildcards):
            raise ValueError("give station, since the topic has no + to take it from")
        for name in PLACEHOLDER.findall(self.station or ""):
            if name.isdecimal() and not 1 <= int(name) <= wildcards:
                raise ValueError(f"station has {{{name}}}, and the topic has {wildcards} wildcards")
        return self

    @model_validator(mode="after")
    def _has_a_unit(self) -> Self:
        if not (self.measure or self.defaults.measure):
            raise ValueError(f"give measure: one of {', '.join(UNITS)}")
        known, values = UNITS[self.measured], self.defaults.values
        implied = values.get(self.value) if self.value else next(iter(values.values()), None)
        unit = self.unit or implied or self.defaults.unit or (len(known) == 1 and next(iter(known)))
        if unit not in known:
            raise ValueError(f"the unit of a {self.measured} is one of {', '.join(known)}")
        if str(unit).startswith("tips") != (self.tip_mm is not None):
            raise ValueError("a unit of tips needs tip_mm, and no other unit takes it")
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        return self

    @model_validator(mode="after")
    def _suits_its_measure(self) -> Self:
        measure, preset = self.measured, self.defaults
        if measure in ("depth", "rate") and not (self.interval_s or preset.minutes):
            raise ValueError(f"a {measure} needs interval_s, the time between its readings")
        if self.wrap and measure != "counter":
            raise ValueError("only a counter has a wrap")
        if measure != "waveform" and (self.channels or self.rate_hz):
            raise ValueError("only a waveform has channels and rate_hz")
        if measure != "waveform" and preset.inside and not self.value:
            raise ValueError(f"give value: the reading's name under {preset.inside}")
        if measure == "waveform":
            self._check_waveform()
        return self

    def _check_waveform(self) -> None:
        preset = self.defaults
        if not (self.rate_hz or preset.rate):
            raise ValueError("a waveform needs rate_hz")
        if not (self.channels or preset.measure == "waveform"):
            raise ValueError('a waveform needs channels, such as { HNZ = "z" }')
        if not (preset.times if self.time is None else self.time):
            raise ValueError("a waveform needs time, the path to its first sample's time")
