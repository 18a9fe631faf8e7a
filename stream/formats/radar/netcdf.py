"""NetCDF by the CF conventions: find the rain, and read it a few frames at a time."""

import io
import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar import netcdf_grid, netcdf_times
from fieldcast.stream.formats.radar.attributes import Attributes, Dataset, Variable
from fieldcast.stream.formats.radar.image import (
    POLAR,
    Coding,
    Image,
    Stored,
    check_shape,
    check_size,
    forecast_for,
)
from fieldcast.stream.formats.radar.units import QUANTITIES, Unit, parse_unit
from fieldcast.stream.model.errors import BadInput

_RAIN = re.compile(r"rain|precip|prcp|qpe|reflectiv|dbz|acrr|^(rr|r|rate|pr|tp|rzc|cpc)$", re.I)
_ABOUT_RAIN = re.compile(r"error|quality|probab|flag|type|std|uncertain|count|height|snow", re.I)
_BLOCK_CELLS = 2_000_000
_MOST_FRAMES = 10_000
"""In a message. A file on disk may be an archive of any length."""
_DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILL_FLOAT = 9.969209968386869e36


def classic_images(data: bytes, settings: RadarSettings) -> Iterator[Image]:
    if data[3] == 5:
        raise BadInput("NetCDF's CDF-5 encoding is not read: convert it with nccopy -k nc4")
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(data), mmap=False) as file:
        variables = {
            name: Variable(name, found.dimensions, Attributes(found._attributes), found.data)
            for name, found in file.variables.items()
        }
        dataset = Dataset(variables, Attributes(file._attributes))
    yield from images(dataset, settings, archive=True)


def images(dataset: Dataset, settings: RadarSettings, *, archive: bool) -> Iterator[Image]:
    rain = _chosen(dataset, settings.variable)
    y, x = netcdf_grid.axes(dataset, rain)
    shape, itemsize = rain.array.shape, rain.array.dtype.itemsize
    check_shape(shape[y], shape[x], itemsize)
    grid = netcdf_grid.grid(dataset, rain, y, x, settings)
    t = _time_axis(dataset, rain, (y, x))
    if not archive:
        check_size(math.prod(shape) * itemsize)
        if t is not None and shape[t] > _MOST_FRAMES:
            raise BadInput(f"{shape[t]:,} frames are past a message's limit of {_MOST_FRAMES:,}")
    frames, coding, unit = _BlockReader(rain, t, y, x), _coding(rain), _unit(rain)
    for when in netcdf_times.frame_times(dataset, rain, t, settings.interval_s):
        read = partial(frames.read, when.index)
        times = when.time, when.interval_s, when.end
        forecast = forecast_for(netcdf_times.lead_s(dataset, rain, t, when))
        yield Image("CF NetCDF", rain.name, grid, read, coding, unit, *times, forecast)


def _chosen(dataset: Dataset, variable: str | None) -> Variable:
    maps = [
        found
        for found in dataset.variables.values()
        if len(found.dimensions) >= 2
        and found.array.dtype.kind in "iuf"
        and not netcdf_grid.is_coordinate(dataset, found)
    ]
    if any({"range", "azimuth"} & {name.lower() for name in found.dimensions} for found in maps):
        raise BadInput(f"this is {POLAR}")
    if variable:
        wanted = [found for found in maps if found.name == variable]
    else:
        wanted = sorted((found for found in maps if _is_rain(found)), key=_preference)
        if not wanted and len(maps) == 1 and not maps[0].attributes.text("standard_name"):
            wanted = maps
    if not wanted:
        names = str([found.name for found in maps])[:120]
        raise BadInput(
            f"the NetCDF file holds {names}, not {variable or 'rain or reflectivity'}: "
            "set radar.variable to the one to read"
        )
    return wanted[0]


def _is_rain(variable: Variable) -> bool:
    names = [variable.name, *(variable.attributes.text(n) for n in ("standard_name", "long_name"))]
    unit = _unit(variable)
    named = any(_RAIN.search(name) for name in names) or (unit and unit.name in ("mm/h", "dBZ"))
    return bool(named) and not _ABOUT_RAIN.search(" ".join(names[:2]))


def _preference(variable: Variable) -> tuple[bool, ...]:
    unit = _unit(variable)
    standard = bool(variable.attributes.text("standard_name"))
    return unit is None, bool(unit and unit.is_reflectivity), not standard


def _unit(variable: Variable) -> Unit | None:
    text = variable.attributes.text("units", "unit", "Units")
    return parse_unit(text) if text else QUANTITIES.get(variable.name.upper())


def _time_axis(dataset: Dataset, rain: Variable, plane: tuple[int, int]) -> int | None:
    others = [axis for axis in range(len(rain.dimensions)) if axis not in plane]
    t = next((axis for axis in others if netcdf_times.along(dataset, rain.dimensions[axis])), None)
    for axis in others:
        if axis != t and rain.array.shape[axis] != 1:
            raise BadInput(
                f"{rain.name[:60]!r} has {rain.array.shape[axis]:,} maps along "
                f"{rain.dimensions[axis][:60]!r}, which is not a time: send one level or member"
            )
    return t


def _is_unsigned(variable: Variable) -> bool:
    """Classic NetCDF has only signed integers, and marks those that are not meant so."""
    marked = variable.attributes.text("_Unsigned").lower() == "true"
    return marked and variable.array.dtype.kind == "i"


def _coding(variable: Variable) -> Coding:
    attributes, dtype = variable.attributes, variable.array.dtype
    wrap = 256.0**dtype.itemsize if _is_unsigned(variable) else 0.0

    def codes(*names: str) -> tuple[float, ...]:
        found = (code for name in names for code in attributes.numbers(name))
        return tuple(code + wrap * (code < 0) for code in found if not math.isnan(code))

    nodata = codes("_FillValue", "missing_value", "nodata")
    if not attributes.numbers("_FillValue") and not wrap:
        default = _DEFAULT_FILL_FLOAT if dtype.kind == "f" else _DEFAULT_FILL.get(dtype.str[1:])
        nodata += (default,) if default else ()
    low, high = codes("valid_min") or (-math.inf,), codes("valid_max") or (math.inf,)
    valid = (*codes("valid_range"), low[0], high[0])[:2]
    scale, offset = attributes.number("scale_factor"), attributes.number("add_offset")
    # CF has the range in stored numbers. Writers that give it in the scale's type mean values.
    unpacked = any(map(attributes.is_float, ("valid_range", "valid_min", "valid_max")))
    if scale and dtype.kind != "f" and unpacked:
        ends = sorted((end - (offset or 0)) / scale for end in valid)
        valid = ends[0] - 0.5, ends[1] + 0.5
    return Coding(
        1.0 if scale is None and offset else scale,
        offset or 0.0,
        nodata,
        codes("_Undetect", "undetect", "undetect_value"),
        valid=(valid[0], valid[1]) if np.isfinite(valid).any() else None,
    )


class _BlockReader:
    """Reads a variable's frames in blocks, since each read costs as much as thousands of cells."""

    def __init__(self, rain: Variable, t: int | None, y: int, x: int) -> None:
        self._rain, self._t, self._y, self._x = rain, t, y, x
        self._block: Stored = np.empty(0)
        self._first = 0
        self._window: tuple[slice, slice] | None = None

    def read(self, index: int, rows: slice, columns: slice) -> Stored:
        if (rows, columns) != self._window or not 0 <= index - self._first < len(self._block):
            shape = self._rain.array.shape
            cells = len(range(shape[self._y])[rows]) * len(range(shape[self._x])[columns])
            count = max(_BLOCK_CELLS // cells, 1)
            self._first, self._window = index - index % count, (rows, columns)
            self._block = self._fetch(slice(self._first, self._first + count), rows, columns)
        frame: Stored = self._block[index - self._first]
        return frame

    def _fetch(self, times: slice, rows: slice, columns: slice) -> Stored:
        """(times, rows, columns), whatever the order of the file's axes."""
        wanted = {self._t: times, self._y: rows, self._x: columns}
        at = tuple(wanted.get(axis, slice(0, 1)) for axis in range(len(self._rain.dimensions)))
        block: Stored = np.moveaxis(self._rain.array[at], (self._y, self._x), (-2, -1))
        if _is_unsigned(self._rain):
            block = block.view(block.dtype.str.replace("i", "u"))
        return block.reshape(-1, *block.shape[-2:])
