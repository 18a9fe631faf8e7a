"""The units of radar products, however they are spelt, and the way from each to mm/h."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.config.radar import RadarSettings

_DRY_DBZ = 0.0
"""Up to here an echo is clear air, under 0.04 mm/h. Many products also store 0 for no echo."""
_MOST_MM_H = 2000.0
"""Past the heaviest minute of rain on record. A higher rate is read as a code for no data."""


@dataclass(frozen=True, slots=True)
class Unit:
    """A depth of `mm` millimetres, which with `seconds` is a rate; or reflectivity."""

    name: str
    mm: float = 1.0
    seconds: float | None = None

    @property
    def is_reflectivity(self) -> bool:
        return self.name == "dBZ"

    @property
    def is_depth(self) -> bool:
        return self.seconds is None and not self.is_reflectivity


DBZ, MM, MM_H = Unit("dBZ"), Unit("mm"), Unit("mm/h", seconds=3600)

QUANTITIES = {"RATE": MM_H, "ACRR": MM} | dict.fromkeys(("DBZH", "DBZ", "DBZV", "TH", "TV"), DBZ)
"""ODIM's names, which other formats borrow, from the most to the least direct measure of rain."""

_DEPTHS = {
    "mm": (r"mm|millimet(?:er|re)s?|kg/?m-?2|l/m2", 1.0),
    "cm": (r"cm", 10.0),
    "in": (r"in|inch|inches", 25.4),
    "m": (r"m|met(?:er|re)s?", 1000.0),
}
_PERIODS = {
    "s": (r"s|secs?|seconds?", 1.0),
    "min": (r"mins?|minutes?", 60.0),
    "h": (r"h|hrs?|hours?", 3600.0),
    "day": (r"d|days?", 86400.0),
}
_UNIT = re.compile(
    r"(?P<factor>\d*\.?\d+(?:e-\d)?)?(?P<depth>{})(?:/?(?P<count>[1-9]\d*)?(?P<period>{})(?:-1)?)?".format(
        *("|".join(spelling for spelling, _ in table.values()) for table in (_DEPTHS, _PERIODS))
    )
)


@lru_cache(maxsize=64)
def parse_unit(text: str) -> Unit | None:
    """`mm h-1`, `MM/HR`, `kg m**-2`, `0.01 mm`, `mm/5min` and the like; None for anything else."""
    plain = re.sub(r"[\s*^()\[\]_]|(?<=[a-z])\.|(?<=2)\.", "", text[:60].lower())
    plain = plain.replace("per", "/").replace("²", "2")
    if plain in ("dbz", "db"):
        return DBZ
    if not (match := _UNIT.fullmatch(plain)) or float(match["factor"] or 1) == 0:
        return None
    name, mm = _look_up(_DEPTHS, match["depth"])
    if (factor := float(match["factor"] or 1)) != 1:
        name, mm = f"{factor:g} {name}", mm * factor
    if not match["period"]:
        return Unit(name, mm)
    period, seconds = _look_up(_PERIODS, match["period"])
    count = int(match["count"] or 1)
    return Unit(f"{name}/{count if count > 1 else ''}{period}", mm, count * seconds)


def parse_period(text: str) -> float | None:
    """The seconds in `5 min`, `1h` or `hours`."""
    unit = parse_unit(f"mm/{text}")
    return unit.seconds if unit else None


def _look_up(table: dict[str, tuple[str, float]], word: str) -> tuple[str, float]:
    return next((name, size) for name, (form, size) in table.items() if re.fullmatch(form, word))


def to_rate(values: Floats, unit: Unit, interval_s: float, settings: RadarSettings) -> Floats:
    """mm/h from float32 `values`, which are overwritten."""
    with np.errstate(over="ignore"):
        if unit.is_reflectivity:
            dry = values <= _DRY_DBZ
            z = np.float32(10) ** (np.minimum(values, settings.hail_cap_dbz) / 10)
            values = (z / settings.zr_a) ** (1 / settings.zr_b)
            values[dry] = 0
        else:
            values *= unit.mm * 3600 / (unit.seconds or interval_s)
    values[values > _MOST_MM_H] = np.nan
    return values
