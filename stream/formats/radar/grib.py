"""GRIB edition 2, through ecCodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar.crs import plain_crs
from fieldcast.stream.formats.radar.image import (
    Coding,
    Image,
    Stored,
    check_shape,
    check_size,
    forecast_for,
)
from fieldcast.stream.formats.radar.units import DBZ, MM, MM_H, Unit
from fieldcast.stream.model.errors import BadInput, missing_extra
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import project


@dataclass(frozen=True, slots=True)
class _Parameter:
    """What a GRIB2 parameter measures. `integrable` marks a flux that accumulates to mm."""

    unit: Unit | None
    interval_s: float | None = None
    no_echo: tuple[float, ...] = ()
    integrable: bool = False


_FLUX = _Parameter(Unit("mm/s", seconds=1), integrable=True)
_WMO = {
    **dict.fromkeys(("0.1.7", "0.1.52", "0.1.65"), _FLUX),
    **dict.fromkeys(("0.1.8", "0.15.5"), _Parameter(MM)),
    "0.15.17": _Parameter(Unit("m/s", 1000, 1)),
    **dict.fromkeys(("0.15.1", "0.15.4", "0.15.15", "0.16.4", "0.16.5"), _Parameter(DBZ)),
}
_NCEP = dict.fromkeys(("7:0.16.195", "7:0.16.196"), _Parameter(DBZ))
_JMA = {
    "34:0.1.200": _Parameter(MM, 3600),
    "34:0.1.201": _Parameter(MM_H),
    "34:0.1.202": _Parameter(MM),
    "34:0.1.203": _Parameter(MM_H),
}
_MRMS_ECHOES = "3.57 3.58 8.8 9.0 9.1 10.0 10.2 11.0 11.1 11.2 11.3"
# MRMS labels every field as a snapshot. Its six kinds of total each come in seven lengths.
_MRMS = {
    "209.6.1": _Parameter(MM_H, 120),
    "209.6.45": _Parameter(MM, 900),
    **{
        f"209.6.{first + index}": _Parameter(MM, 3600 * hours)
        for first in range(2, 44, 7)
        for index, hours in enumerate((1, 3, 6, 12, 24, 48, 72))
    },
    **{f"209.{tail}": _Parameter(DBZ, 120, no_echo=(-99,)) for tail in _MRMS_ECHOES.split()},
}

_PARAMETERS = _WMO | _NCEP | _JMA | _MRMS
"""Those that are rain or reflectivity, from the WMO's tables and local ones."""

_PROJECTED = {
    "polar_stereographic": ("Dx", "Dy"),
    "lambert": ("Dx", "Dy"),
    "mercator": ("Di", "Dj"),
    "lambert_azimuthal_equal_area": (
        "xDirectionGridLengthInMillimetres",
        "yDirectionGridLengthInMillimetres",
    ),
}
"""Each projected grid type's keys for its cell size in mm."""


_MISSING = -1e30
_MOST_FIELDS = 10_000
_ACCUMULATION = 1
_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1}
"""Code table 4.4."""
_OBSERVATION, _ANALYSES = 8, (0, 12)
_FORECAST_PROCESSES = (2, 3, 4, 5, 10, 11, 13, 14, 15, 19)
"""Code table 4.3, the type of generating process."""
_FORECAST_DATA = (1, 3, 4, 5)
"""Code table 1.4, the type of data."""
_FORECAST_START, _FORECAST_VALID = 1, 2
"""Code table 1.2, what the reference time stands for."""
_JMA_TEMPLATES = (50008, 50011)
_TEMPLATE_8_BYTES = 58
_DATE = ("year", "month", "day", "hour", "minute", "second")


class _GribField:
    """One GRIB2 message, opened by ecCodes. Its keys are read by subscript."""

    def __init__(self, message: bytes) -> None:
        try:
            import eccodes
        except (ImportError, RuntimeError):
            raise missing_extra("GRIB2", "grib") from None
        self._codes = eccodes
        self._handle = eccodes.codes_new_from_message(message)

    def __getitem__(self, key: str) -> Any:
        return self._codes.codes_get(self._handle, key)

    def code(self, key: str) -> int | None:
        if not self._codes.codes_is_defined(self._handle, key):
            return None
        return int(self._codes.codes_get(self._handle, key, int))

    def read(self, grid: Grid, rows: slice, columns: slice) -> Stored:
        self._codes.codes_set(self._handle, "missingValue", _MISSING)
        values: Stored = self._codes.codes_get_values(self._handle)
        by_column = self["jPointsAreConsecutive"]
        lines = values.reshape(grid.shape[::-1] if by_column else grid.shape)
        if self["alternativeRowScanning"]:
            lines[1::2] = lines[1::2, ::-1]
        return (lines.T if by_column else lines)[rows, columns]

    def close(self) -> None:
        self._codes.codes_release(self._handle)


def images(data: bytes, settings: RadarSettings) -> Iterator[Image]:
    """The fields of one parameter: the configured one, or the first that is rain or an echo."""
    fields = list(_fields(data))
    names = list(dict.fromkeys(_name(sections) for sections in fields))
    known = [name for name in names if name in _PARAMETERS]
    wanted = settings.variable or (known or names)[0]
    if wanted not in names or not (known or settings.variable or len(names) == 1):
        raise BadInput(
            f"the GRIB2 file holds the parameters {str(names)[:120]}: set radar.variable to one"
        )
    cells = 0
    for sections in (sections for sections in fields if _name(sections) == wanted):
        field = _GribField(_message(sections))
        try:
            image = _image(field, wanted)
            cells += image.grid.nx * image.grid.ny
            check_size(cells)
            yield image
        finally:
            field.close()


def _fields(data: bytes) -> Iterator[dict[int, memoryview]]:
    """Each field's sections by number. A message may repeat its later ones for further fields."""
    view, start, count = memoryview(data), data.find(b"GRIB"), 0
    while start >= 0:
        if data[start + 7 : start + 8] != b"\x02":
            raise BadInput("only edition 2 of GRIB is read: convert with grib_set -s edition=2")
        end = start + int.from_bytes(data[start + 8 : start + 16])
        if end < start + 20 or data[end - 4 : end] != b"7777":
            raise BadInput("the GRIB2 file is damaged or incomplete: a message has no end")
        sections, at = {0: view[start : start + 8]}, start + 16
        while at < end - 4:
            length, number = int.from_bytes(data[at : at + 4]), data[at + 4]
            if length < 5 or at + length > end - 4 or not 1 <= number <= 7:
                raise BadInput("the GRIB2 file is damaged: its sections do not add up")
            reuses_bitmap = number == 6 and data[at + 5] == 254 and 6 in sections
            if not reuses_bitmap:
                sections[number] = view[at : at + length]
            at += length
            count += 1
            if count > 7 * _MOST_FIELDS:
                raise BadInput(f"the GRIB2 file is past the limit of {_MOST_FIELDS:,} fields")
            if number == 7:
                yield dict(sections)
        if not sections.keys() >= {1, 3, 4, 5, 6, 7}:
            raise BadInput("the GRIB2 file is damaged: a message lacks a section")
        start = data.find(b"GRIB", end)


def _name(sections: dict[int, memoryview]) -> str:
    """Discipline, category and number; after the centre's number where any is for local use."""
    numbers = sections[0][6], sections[4][9], sections[4][10]
    centre = [int.from_bytes(sections[1][5:7])] if max(numbers) >= 192 and numbers[0] < 192 else []
    return ":".join([*map(str, centre), ".".join(map(str, numbers))])


def _message(sections: dict[int, memoryview]) -> bytes:
    """A message of one field, less the local parts, which ecCodes may not know."""
    parts = {number: bytes(sections[number]) for number in (1, 3, 4, 5, 6, 7)}
    if int.from_bytes(parts[4][7:9]) in _JMA_TEMPLATES:  # Template 4.8, then the radars' status.
        parts[4] = _TEMPLATE_8_BYTES.to_bytes(4) + b"\x04\0\0\0\x08" + parts[4][9:_TEMPLATE_8_BYTES]
    body = b"".join(parts.values())
    return bytes(sections[0]) + (len(body) + 20).to_bytes(8) + body + b"7777"


def _image(field: _GribField, name: str) -> Image:
    grid = _grid(field)
    parameter = _PARAMETERS.get(name, _Parameter(None))
    unit, interval_s = parameter.unit, parameter.interval_s
    if (length := field.code("lengthOfTimeRange")) is None:
        lead = (field.code("forecastTime") or 0) * _step(field, "indicatorOfUnitOfTimeRange")
        time = _time(field, "") + lead
    else:
        time = _time(field, "OfEndOfOverallTimeInterval")
        interval_s = length * _step(field, "indicatorOfUnitForTimeRange") or interval_s
        if field.code("typeOfStatisticalProcessing") == _ACCUMULATION and parameter.integrable:
            unit = MM
    coding = Coding(1.0 if unit else None, 0.0, (_MISSING,), parameter.no_echo)
    read, forecast = partial(field.read, grid), _forecast(field, time)
    return Image("GRIB2", name, grid, read, coding, unit, time, interval_s, forecast=forecast)


def _forecast(field: _GribField, time: float) -> str | None:
    """A measured total may also end after its reference time, but does not begin after it."""
    process = field.code("typeOfGeneratingProcess")
    reference = field.code("significanceOfReferenceTime")
    if process == _OBSERVATION:
        return None
    if reference == _FORECAST_VALID:
        return "a forecast"
    is_labelled = process not in _ANALYSES and (
        process in _FORECAST_PROCESSES
        or reference == _FORECAST_START
        or field.code("typeOfProcessedData") in _FORECAST_DATA
    )
    begins_later = (field.code("forecastTime") or 0) > 0
    return forecast_for(time - _time(field, "")) if is_labelled or begins_later else None


def _step(field: _GribField, key: str) -> int:
    return _SECONDS.get(field.code(key) or 0, 0)


def _time(field: _GribField, suffix: str) -> float:
    year, month, day, hour, minute, second = (int(field[part + suffix]) for part in _DATE)
    return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()


def _grid(field: _GribField) -> Grid:
    kind = field["gridType"]
    in_degrees = kind in ("regular_ll", "rotated_ll")
    if not (in_degrees or kind in _PROJECTED):
        raise BadInput(f"the GRIB2 grid type {kind} is not a regular map grid")
    nx, ny = int(field["Nx"]), int(field["Ny"])
    check_shape(ny, nx, np.dtype(float).itemsize)
    if not field["numberOfValues"] <= field["numberOfDataPoints"] == nx * ny:
        raise BadInput(f"the GRIB2 file is damaged: its values do not fill {nx} x {ny} cells")
    lat, lon = (field[f"{name}OfFirstGridPointInDegrees"] for name in ("latitude", "longitude"))
    east, north = -1 if field["iScansNegatively"] else 1, 1 if field["jScansPositively"] else -1
    if in_degrees:
        # From the two ends: the stated step is rounded, which adds up over thousands of cells.
        width = (east * (field["longitudeOfLastGridPointInDegrees"] - lon)) % 360 or 360
        dy = (field["latitudeOfLastGridPointInDegrees"] - lat) / max(ny - 1, 1)
        crs = _rotated(field) if kind == "rotated_ll" else "EPSG:4326"
        return Grid(crs, lon, lat, east * width / max(nx - 1, 1), dy, nx, ny)
    crs = plain_crs(field["projString"])
    x0, y0 = project(crs, lat, lon)
    dx, dy = (field[key] / 1000 for key in _PROJECTED[kind])
    return Grid(crs, float(x0), float(y0), east * dx, north * dy, nx, ny)


def _rotated(field: _GribField) -> str:
    lat, lon = (field[f"{name}OfSouthernPoleInDegrees"] for name in ("latitude", "longitude"))
    return plain_crs(
        f"+proj=ob_tran +o_proj=longlat +o_lat_p={-lat} +o_lon_p=0 +lon_0={lon} +R=6371229"
    )
