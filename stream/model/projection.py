"""Latitude and longitude to plane metres, right at the poles and at 180 degrees."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.model.errors import BadInput

_LONGEST = 20_000
_METRES_A_DEGREE = 111_195.0
_NAMES_NO_FILE = re.compile(r'(?:nadgrids=@null|init=(?:epsg|esri):\d{1,6})(?=\s|$|"(?!"))', re.I)
_NAMES_A_FILE = re.compile(
    r'PARAMETERFILE|PROJ-based|pipeline|[{]|(?:grids|(?<![a-z])(?:init|file|model))\s*[="”]', re.I
)


def refuse_files(text: str) -> None:
    """Refuse a coordinate system that names a file, which PROJ would open even to parse it."""
    if _NAMES_A_FILE.search(_NAMES_NO_FILE.sub("", text)):
        raise BadInput(
            "a coordinate system that names a file, a grid or a pipeline, or is JSON, is never "
            "opened: give an EPSG code or plain projection parameters"
        )


@lru_cache(maxsize=64)
def parse_crs(text: str) -> pyproj.CRS:
    if len(text) > _LONGEST:
        raise BadInput(f"a coordinate system is past the limit of {_LONGEST:,} characters")
    refuse_files(text)
    try:
        crs = pyproj.CRS(text)
    except (pyproj.exceptions.CRSError, UnicodeError):
        raise BadInput(f"{text[:80]!r} is not a coordinate reference system") from None
    if not (crs.is_projected or crs.is_geographic):
        raise BadInput(f"{text[:80]!r} is neither a projected nor a geographic system")
    return crs


def metres_a_unit(text: str) -> float:
    """Metres in one unit of the system's axes; for degrees, along a meridian."""
    crs = parse_crs(text)
    return _METRES_A_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def unshifted(text: str) -> pyproj.CRS:
    """The system for a file that we write: our degrees need no datum shift, so it names none."""
    crs = parse_crs(text)
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


@lru_cache(maxsize=64)
def _from_degrees(text: str) -> pyproj.Transformer:
    # Degrees are read on the system's own ellipsoid. Radar grids are often defined on a sphere,
    # where a datum shift would move them by kilometres.
    crs = parse_crs(text)
    base = crs.source_crs if crs.is_derived and crs.is_geographic else crs.geodetic_crs
    if base is not None and not _is_greenwich_degrees(base):  # The old French grids use grads.
        shape = base.get_geod()
        base = pyproj.CRS(proj="longlat", a=shape.a, b=shape.b) if shape else base
    return pyproj.Transformer.from_crs(base, crs, always_xy=True)


def _is_greenwich_degrees(crs: pyproj.CRS) -> bool:
    meridian = crs.prime_meridian
    return crs.axis_info[0].unit_name.lower() != "grad" and not (meridian and meridian.longitude)


def project(crs: str, lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
    """(x, y) in the units of `crs`."""
    return _transform(crs, lon, lat, "FORWARD")


def unproject(crs: str, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """(lat, lon), with longitudes from -180 to 180."""
    lon, lat = _transform(crs, x, y, "INVERSE")
    with np.errstate(invalid="ignore"):
        return lat, (lon + 180) % 360 - 180


def _transform(crs: str, a: ArrayLike, b: ArrayLike, direction: str) -> tuple[Floats, Floats]:
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    # pyproj takes an array of one value for a scalar, which numpy warns about.
    given = (a.item(), b.item()) if a.size == 1 else (a, b)
    u, v = _from_degrees(crs).transform(given[0], given[1], direction=direction)
    return np.reshape(u, a.shape), np.reshape(v, a.shape)


@dataclass(frozen=True, slots=True)
class LocalProjection:
    """An azimuthal equidistant plane: distances are within 0.5% up to 1,000 km from its centre."""

    lat: float
    lon: float

    @classmethod
    def around(cls, lat: ArrayLike, lon: ArrayLike) -> Self:
        """Centred on the mean of the points, taken on the sphere."""
        phi, lam = np.radians(lat), np.radians(lon)
        x, y = np.mean(np.cos(phi) * np.cos(lam)), np.mean(np.cos(phi) * np.sin(lam))
        centre = np.degrees([np.arctan2(np.mean(np.sin(phi)), np.hypot(x, y)), np.arctan2(y, x)])
        return cls(round(float(centre[0]), 3), round(float(centre[1]), 3))

    @property
    def crs(self) -> str:
        return f"+proj=aeqd +lat_0={self.lat} +lon_0={self.lon} +datum=WGS84 +units=m"

    def points(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """(..., 2): metres east and north of the centre."""
        return np.stack(project(self.crs, lat, lon), axis=-1)
