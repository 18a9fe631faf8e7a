"""The GRIB2 parameters that are rain or reflectivity, from the WMO's tables and local ones."""

from dataclasses import dataclass

from fieldcast.stream.formats.radar.units import DBZ, MM, MM_H, Unit


@dataclass(frozen=True, slots=True)
class Parameter:
    """What a GRIB2 parameter measures. `integrable` marks a flux that accumulates to mm."""

    unit: Unit | None
    interval_s: float | None = None
    no_echo: tuple[float, ...] = ()
    integrable: bool = False


_FLUX = Parameter(Unit("mm/s", seconds=1), integrable=True)
_WMO = {
    **dict.fromkeys(("0.1.7", "0.1.52", "0.1.65"), _FLUX),
    **dict.fromkeys(("0.1.8", "0.15.5"), Parameter(MM)),
    "0.15.17": Parameter(Unit("m/s", 1000, 1)),
    **dict.fromkeys(("0.15.1", "0.15.4", "0.15.15", "0.16.4", "0.16.5"), Parameter(DBZ)),
}
_NCEP = dict.fromkeys(("7:0.16.195", "7:0.16.196"), Parameter(DBZ))
_JMA = {
    "34:0.1.200": Parameter(MM, 3600),
    "34:0.1.201": Parameter(MM_H),
    "34:0.1.202": Parameter(MM),
    "34:0.1.203": Parameter(MM_H),
}
_MRMS_ECHOES = "3.57 3.58 8.8 9.0 9.1 10.0 10.2 11.0 11.1 11.2 11.3"
# MRMS labels every field as a snapshot. Its six kinds of total each come in seven lengths.
_MRMS = {
    "209.6.1": Parameter(MM_H, 120),
    "209.6.45": Parameter(MM, 900),
    **{
        f"209.6.{first + index}": Parameter(MM, 3600 * hours)
        for first in range(2, 44, 7)
        for index, hours in enumerate((1, 3, 6, 12, 24, 48, 72))
    },
    **{f"209.{tail}": Parameter(DBZ, 120, no_echo=(-99,)) for tail in _MRMS_ECHOES.split()},
}

KNOWN = _WMO | _NCEP | _JMA | _MRMS

PROJECTED = {
    "polar_stereographic": ("Dx", "Dy"),
    "lambert": ("Dx", "Dy"),
    "mercator": ("Di", "Dj"),
    "lambert_azimuthal_equal_area": (
        "xDirectionGridLengthInMillimetres",
        "yDirectionGridLengthInMillimetres",
    ),
}
"""Each projected grid type's keys for its cell size in mm."""
