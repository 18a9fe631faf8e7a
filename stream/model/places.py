"""Where instruments stand, and where estimates are wanted."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput

StationKind = Literal["rain", "flow", "seismic"]
SensedUnit = Literal["m/s2", "m/s"]

SHORT_PERIOD_HZ = 0.1
"""A seismometer whose corner is above this is a short-period one, as SEED's band codes have it."""


@dataclass(frozen=True, slots=True)
class Site:
    """A named place with its own estimates. A site with a station's id is that station."""

    id: str
    lat: float
    lon: float
    vs30: float | None = None


@dataclass(frozen=True, slots=True)
class Gain:
    """A channel's counts per SI unit of what it senses, and its mounting, from `start` to `end`.

    `axis` is set where the channel's dip shows that its code names the wrong one.
    """

    counts: float
    unit: SensedUnit = "m/s2"
    start: float = float("-inf")
    end: float = float("inf")
    axis: str = ""
    azimuth_deg: float | None = None
    """Where a horizontal channel's positive motion points, clockwise from north, if known."""
    compass_axis: str = ""
    """Of two horizontals with azimuths, `h1` for the one nearer to east or west, and else `h2`."""
    depth_m: float = 0.0
    """Below the ground. It is negative for a sensor up in a building."""
    poles: tuple[tuple[float, float], ...] = ()
    """Those at the foot of a seismometer's band, if known: real and imaginary parts, in rad/s."""
    frequency_hz: float = 0.0
    """With `poles`, the frequency at which `counts` holds; 0 for well within the band."""
    in_fingerprint: bool = field(default=True, compare=False)
    """False for a gain worked out from a response, or a table's second. Snapshots ignore those."""
    is_reversed: bool = field(default=False, compare=False)
    """Whether the channel points down, west or south. `counts` and `azimuth_deg` turn it round."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "poles", tuple(map(tuple, self.poles)))  # Snapshots give lists.

    @property
    def is_short_period(self) -> bool:
        """Whether its poles show that it cuts off periods that matter to shaking."""
        return any(math.hypot(*pole) > 2 * math.pi * SHORT_PERIOD_HZ for pole in self.poles)

    @property
    def share_of_passband(self) -> float:
        """`counts` over the gain well within the band."""
        s = 2j * math.pi * self.frequency_hz
        return math.prod(abs(s / (s - complex(*pole))) for pole in self.poles) if s else 1.0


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
        """Of the epochs that cover this time, the one that began last, or else was listed last.

        A gain that names no channel goes only to the kind of sensor that its unit is for.
        """
        sensed = sensed_by(channel)
        by_code = (f"{location}.{channel}", None), (channel, None)
        for key, unit in (*by_code, (axis(channel), sensed), ("*", sensed)):
            newest = None
            for gain in self.gains.get(key, ()):
                applies = gain.start <= time < gain.end and unit in (None, gain.unit)
                if applies and (newest is None or gain.start >= newest.start):
                    newest = gain
            if newest:
                return newest
        return None

    def steady_span(self, time: float) -> tuple[float, float]:
        """The start and end of the span around this time in which no epoch starts or ends."""
        edges = [t for gains in self.gains.values() for g in gains for t in (g.start, g.end)]
        start = max((edge for edge in edges if edge <= time), default=-math.inf)
        return start, min((edge for edge in edges if edge > time), default=math.inf)


_AXES = dict.fromkeys("E1X", "h1") | dict.fromkeys("N2Y", "h2") | dict.fromkeys("Z3U", "z")
_COMPASS = {"EW": "h1", "NS": "h2", "UD": "z"}
# A SEED band, and then a source that is not ground motion: clock error, mass position, tilt...
_NOT_MOTION = re.compile(r"[FGDCESHBMLVURPTQ][ABCDEFIJKMOQRSTUVW][A-Z0-9]")
# SEED's L and G are left out: networks give them to accelerometers and to seismometers alike.
_SENSED: dict[str, SensedUnit] = {"N": "m/s2", "H": "m/s", "P": "m/s"}


def sensed_by(channel: str) -> SensedUnit | None:
    """The unit that a SEED code's instrument senses: `HNZ` is an accelerometer, `EHZ` is not."""
    return _SENSED.get(channel[1]) if len(channel) == 3 else None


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
