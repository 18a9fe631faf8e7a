"""Where instruments stand, and where estimates are wanted."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput

StationKind = Literal["rain", "flow", "seismic"]
SensedUnit = Literal["m/s2", "m/s"]


@dataclass(frozen=True, slots=True)
class Site:
    """A named place with its own estimates. A site with a station's id is that station."""

    id: str
    lat: float
    lon: float
    vs30: float | None = None


@dataclass(frozen=True, slots=True)
class Gain:
    """A channel's counts per SI unit of what it senses, valid from `start` to `end`.

    `axis` is set where the channel's dip shows that its code names the wrong one.
    """

    counts: float
    unit: SensedUnit = "m/s2"
    start: float = float("-inf")
    end: float = float("inf")
    axis: str = ""


@dataclass(frozen=True, slots=True)
class Station:
    """An instrument's place. As an observation, it adds or moves the station.

    With no `kind`, a station may send anything. The keys of `gains`, from the most specific, are
    `location.channel` (`00.HNZ`), a channel code, an axis (`h1`, `h2`, `z`) and `*`.
    """

    id: str
    lat: float
    lon: float
    kind: StationKind | None = None
    vs30: float | None = None
    gains: Mapping[str, tuple[Gain, ...]] = field(default_factory=dict)

    def as_site(self) -> Site:
        return Site(self.id, self.lat, self.lon, self.vs30)

    def gain(self, channel: str, time: float, location: str = "") -> Gain | None:
        for key in (f"{location}.{channel}", channel, axis(channel), "*"):
            for gain in self.gains.get(key, ()):
                if gain.start <= time < gain.end:
                    return gain
        return None


_AXES = dict.fromkeys("E1X", "h1") | dict.fromkeys("N2Y", "h2") | dict.fromkeys("Z3U", "z")
_COMPASS = {"EW": "h1", "NS": "h2", "UD": "z"}
# A SEED band, and then a source that is not ground motion: clock error, mass position, tilt...
_NOT_MOTION = re.compile(r"[FGDCESHBMLVURPTQ][ABCDEFIJKMOQRSTUVW][A-Z0-9]")


def axis(channel: str) -> str:
    """`h1`, `h2` or `z` for a channel code such as `HNE`, `BN2`, `z` or `UD`; else empty."""
    if _NOT_MOTION.fullmatch(channel):
        return ""
    code = channel.upper()
    return _COMPASS.get(code) or _AXES.get(code[-1:], "")


def checked_name(name: str) -> str:
    """An id as it is compared: without padding, and with accents spelt one way."""
    name = unicodedata.normalize("NFC", name.strip())
    if not name:
        raise BadInput("the id is empty")
    if len(name) > limits.NAME_LENGTH:
        raise BadInput(f"an id of {len(name)} characters is past the limit of {limits.NAME_LENGTH}")
    if not name.isprintable() and any(map(_is_control, name)):
        raise BadInput(f"the id {name!r} holds a control character")
    return name


def checked_position(lat: float | None, lon: float | None) -> tuple[float, float]:
    """(lat, lon), with longitudes from 180 to 360 brought round."""
    if lat is None or lon is None:
        raise BadInput(f"{'lat' if lat is None else 'lon'} is missing")
    if abs(lat) > 90:
        hint = "are lat and lon swapped?" if abs(lon) <= 90 and abs(lat) <= 360 else "give degrees"
        raise BadInput(f"lat {lat:g} is not between -90 and 90: {hint}")
    if not -180 <= lon <= 360:
        raise BadInput(f"lon {lon:g} is not between -180 and 360: give degrees")
    return lat, lon - 360 if lon > 180 else lon


def _is_control(letter: str) -> bool:
    """With Unicode's non-characters: MQTT lets a broker hang up on a topic that holds either."""
    is_non_character = 0xFDD0 <= ord(letter) <= 0xFDEF or ord(letter) & 0xFFFE == 0xFFFE
    return is_non_character or unicodedata.category(letter) in ("Cc", "Cs")
