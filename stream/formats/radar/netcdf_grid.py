"""Where a CF variable's cells lie: its axes, their units and its grid mapping."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar.attributes import Attributes, Dataset, Variable
from fieldcast.stream.formats.radar.crs import proj_string, stated_or_configured
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import metres_a_unit, parse_crs

_LONGITUDE = re.compile(r"degrees?_?e(ast)?|lon(gitude)?s?", re.I)
_LATITUDE = re.compile(r"degrees?_?n(orth)?|lat(itude)?s?", re.I)
_X = re.compile(
    rf"projection_x_coordinate|grid_longitude|rlon|x.?|easting|{_LONGITUDE.pattern}", re.I
)
_Y = re.compile(
    rf"projection_y_coordinate|grid_latitude|rlat|y.?|northing|{_LATITUDE.pattern}", re.I
)
_SYSTEM_KEYS = (
    *("crs_wkt", "spatial_ref", "proj4", "proj4_params", "proj4text", "proj4string"),
    *("proj4_string", "proj_string", "proj4_str", "projdef", "epsg_code", "esri_pe_string"),
)
_METRES = {r"km|kilomet(er|re)s?|1000 ?m": 1000.0, r"m|met(er|re)s?": 1.0, r"ft|feet": 0.3048}
_UNEVEN = 0.2
"""How far, in cells, a rounded coordinate may lie from its place on an even axis."""


def _is(kind: re.Pattern[str], variable: Variable) -> bool:
    names = (variable.attributes.text(name) for name in ("standard_name", "axis", "units"))
    return any(kind.fullmatch(name) for name in (variable.name, *names))


def is_coordinate(dataset: Dataset, variable: Variable) -> bool:
    bounds = (other.attributes.text("bounds") for other in dataset.variables.values())
    return _is(_LONGITUDE, variable) or _is(_LATITUDE, variable) or variable.name in bounds


def axes(dataset: Dataset, rain: Variable) -> tuple[int, int]:
    """Which of the variable's dimensions are y and x; the last two unless the file says."""
    y, x = (
        [axis for axis, name in enumerate(rain.dimensions) if _line(dataset, name, kind)]
        for kind in (_Y, _X)
    )
    count = len(rain.dimensions)
    return (y[-1], x[-1]) if y and x and y[-1] != x[-1] else (count - 2, count - 1)


def _line(dataset: Dataset, dimension: str, kind: re.Pattern[str]) -> Variable | None:
    lines = [found for found in dataset.variables.values() if found.dimensions == (dimension,)]
    lines.sort(key=lambda found: found.name != dimension)
    return next((found for found in lines if _is(kind, found)), None)


def grid(dataset: Dataset, rain: Variable, y: int, x: int, settings: RadarSettings) -> Grid:
    ny, nx = rain.array.shape[y], rain.array.shape[x]
    down, across = (
        _line(dataset, rain.dimensions[axis], kind) or dataset.variables.get(rain.dimensions[axis])
        for axis, kind in ((y, _Y), (x, _X))
    )
    fit = down and across and (down.array.shape, across.array.shape) == ((ny,), (nx,))
    if down and across and fit and (crs := _system(dataset, rain, across, settings)):
        degrees = parse_crs(crs).is_geographic
        (y0, dy), (x0, dx) = (_even(dataset, line, degrees) for line in (down, across))
        unit = 1.0 if degrees else _axis_unit(across, dx, crs)
        return Grid(crs, x0 * unit, y0 * unit, dx * unit, dy * unit, nx, ny)
    if found := _from_mesh(dataset, (rain.dimensions[y], rain.dimensions[x]), ny, nx):
        return found
    raise BadInput(
        f"{rain.name[:60]!r} has neither evenly spaced latitudes and longitudes nor x and y axes "
        "with a grid_mapping: if only the mapping is missing, set radar.crs"
    )


def _even(dataset: Dataset, line: Variable, degrees: bool) -> tuple[float, float]:
    """The first centre and the step. Bounds settle whether a coordinate is a centre or a corner."""
    centres, bounds = line.coordinates(), dataset.bounds(line)
    if bounds is not None:
        bounds = np.unwrap(bounds, period=360) if degrees else bounds
        centres = bounds.mean(axis=1)
        if len(centres) == 1:
            return float(centres[0]), float(bounds[0, 1] - bounds[0, 0])
    if found := _spacing(np.unwrap(centres, period=360) if degrees else centres):
        return found
    raise BadInput(f"the axis {line.name[:60]!r} does not have two or more evenly spaced values")


def _spacing(centres: Floats) -> tuple[float, float] | None:
    if len(centres) < 2 or not np.isfinite(centres).all():
        return None
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    is_even = np.abs(centres - even).max() < _UNEVEN * abs(step)
    return (float(centres[0]), float(step)) if is_even else None


def _stated_metres(line: Variable) -> float | None:
    units = line.attributes.text("units").lower()
    return next((size for form, size in _METRES.items() if re.fullmatch(form, units)), None)


def _axis_unit(line: Variable, step: float, crs: str) -> float:
    """In the system's own units. No radar has cells under 20 m, so unlabelled ones are km."""
    own = metres_a_unit(crs)
    return (_stated_metres(line) or (1000.0 if abs(step) * own < 20 else own)) / own


def _system(
    dataset: Dataset, rain: Variable, across: Variable, settings: RadarSettings
) -> str | None:
    is_rotated = across.name == "rlon" or "grid" in across.attributes.text("standard_name")
    if _is(_LONGITUDE, across) and not is_rotated:
        return "EPSG:4326"
    named = re.split(r"[:\s]", rain.attributes.text("grid_mapping"))[0]
    mappings = [dataset.variables[named]] if named in dataset.variables else []
    mappings += [
        found
        for found in dataset.variables.values()
        if found.attributes.text("grid_mapping_name", *_SYSTEM_KEYS)
    ]
    text = ""
    if mappings:
        mapping = mappings[0].attributes
        text = mapping.text(*_SYSTEM_KEYS) or _from_parameters(mapping, _stated_metres(across) or 1)
    for attributes in (rain.attributes, dataset.attributes):
        stated = (attributes.text(key) for key in (*_SYSTEM_KEYS, "crs", "projection"))
        text = text or next((s for s in stated if re.search(r"proj=|epsg:|\[", s, re.I)), "")
    if text.isdecimal():
        text = f"EPSG:{text}"
    return stated_or_configured(text, settings) if text or settings.crs else None


def _from_parameters(mapping: Attributes, metres: float) -> str:
    """Only numbers are passed on: pyproj would hand the names of datums to PROJ unvetted."""
    name = mapping.text("grid_mapping_name")
    numbers = {key: found for key in mapping.names()[:64] if (found := mapping.numbers(key))}
    numbers = {key: found for key, found in numbers.items() if not key.endswith("name")}
    for key in ("false_easting", "false_northing", "earth_radius"):
        # CF gives false origins in the unit of the axes, but many writers keep to metres.
        if key in numbers and abs(numbers[key][0]) < 20_000:
            numbers[key] = (numbers[key][0] * (1000 if key == "earth_radius" else metres),)
    return _from_cf(name, tuple(sorted(numbers.items()))) if name else ""


@lru_cache(maxsize=16)
def _from_cf(name: str, numbers: tuple[tuple[str, tuple[float, ...]], ...]) -> str:
    given: dict[str, Any] = {key: found if len(found) > 1 else found[0] for key, found in numbers}
    try:
        return proj_string(pyproj.CRS.from_cf(given | {"grid_mapping_name": name}))
    except KeyError as error:
        raise BadInput(f"the grid mapping {name[:60]!r} lacks {error}") from None
    except pyproj.exceptions.CRSError:
        raise BadInput(f"the grid mapping {name[:60]!r} is not one that CF defines") from None


def _from_mesh(dataset: Dataset, plane: tuple[str, str], ny: int, nx: int) -> Grid | None:
    """From 2-D latitudes and longitudes, if they are a plain grid written out in full."""
    meshes = [found for found in dataset.variables.values() if found.dimensions == plane]
    lat, lon = (next((m for m in meshes if _is(kind, m)), None) for kind in (_LATITUDE, _LONGITUDE))
    if lat is None or lon is None:
        return None
    every = slice(None)
    west, middle, east = (lat.coordinates((every, at)) for at in (0, nx // 2, nx - 1))
    first, last = (np.unwrap(lon.coordinates((at, every)), period=360) for at in (0, ny - 1))
    down, across = _spacing(west), _spacing(first)
    if not (down and across):
        return None
    bent_rows = np.abs([middle - west, east - west]).max() / down[1]
    bent_columns = np.abs(last - first).max() / across[1]
    if not np.abs([bent_rows, bent_columns]).max() < _UNEVEN:
        return None
    return Grid("EPSG:4326", across[0], down[0], across[1], down[1], nx, ny)
