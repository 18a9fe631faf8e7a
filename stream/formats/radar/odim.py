"""ODIM_H5 composites and images (EUMETNET OPERA's information model, versions 2.0 to 2.4)."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar import hdf5
from fieldcast.stream.formats.radar.attributes import Attributes
from fieldcast.stream.formats.radar.crs import stated_or_configured
from fieldcast.stream.formats.radar.image import POLAR, Coding, Image, forecast_for, period_s
from fieldcast.stream.formats.radar.units import QUANTITIES
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import metres_a_unit, parse_crs, project

_POLAR_OBJECTS = {"PVOL", "SCAN", "RAY", "AZIM", "ELEV"}
_STRETCH = 0.02
"""Scales that miss the corners by more than this are ground metres, not the map's own units."""
_SCAN_CYCLE_S = 300.0
"""A sweep may begin after its product's nominal time, but by less than this."""


def recognises(file: Any) -> bool:
    return hdf5.has_group(file, "what") and hdf5.has_group(file, "dataset1", "where")


def images(file: Any, settings: RadarSettings) -> Iterator[Image]:
    """The wanted quantity's first measured map, and then its first forecast."""
    if hdf5.attributes(file["what"]).text("object").upper() in _POLAR_OBJECTS:
        raise BadInput(f"this is {POLAR}")
    found = _chosen(file, settings.variable)
    measured = [levels for levels in found if not _forecast(levels)]
    forecasts = [levels for levels in found if _forecast(levels)]
    return (_image(levels, settings) for levels in measured[:1] + forecasts[:1])


def _forecast(levels: tuple[Any, ...]) -> str | None:
    """The nominal time is when a forecast was issued, but may also be when a total begins."""
    what = _inherited(levels, "what")
    nominal, start, end = (_time(what, prefix) for prefix in ("", "start", "end"))
    ahead = forecast_for(period_s(nominal, end))
    if _inherited(levels, "how").text("simulated").lower() == "true":
        return ahead or "a simulation"
    is_named = re.search("forecast|nowcast", what.text("prodname") + what.text("product"), re.I)
    return ahead if is_named or (period_s(nominal, start) or 0) >= _SCAN_CYCLE_S else None


def _image(levels: tuple[Any, ...], settings: RadarSettings) -> Image:
    what, where = _inherited(levels, "what"), _inherited(levels, "where")
    array = levels[0].get("data")
    grid = _grid(where, *hdf5.map_shape(array), settings)
    quantity = what.text("quantity")
    unit = QUANTITIES.get(quantity.upper())
    start, end = _time(what, "start"), _time(what, "end")
    period = period_s(start, end)
    is_depth = unit is not None and unit.is_depth
    # The period of a rate or an echo may be just the sweep, and not the time between products.
    if period and not is_depth and (period % 300 or settings.interval_s):
        period = None
    nominal = _time(what, "")
    nodata, no_echo = what.numbers("nodata"), what.numbers("undetect")
    return Image(
        "ODIM HDF5",
        quantity,
        grid,
        lambda rows, columns: array[rows, columns],
        Coding(what.number("gain") or 1.0, what.number("offset") or 0.0, nodata, no_echo),
        unit,
        end if nominal is None else nominal,
        period,
        end if is_depth and period else None,
        _forecast(levels),
    )


def _inherited(levels: tuple[Any, ...], name: str) -> Attributes:
    """The most local one counts. Some writers put attributes on a level, and not in its group."""
    return hdf5.attributes(*(level.get(name) for level in levels), *levels)


def _chosen(file: Any, variable: str | None) -> list[tuple[Any, ...]]:
    """For each map of the wanted quantity, the groups from its data up to the root."""
    found: dict[str, list[tuple[Any, ...]]] = {}
    for dataset in hdf5.numbered(file, "dataset"):
        for data in hdf5.numbered(dataset, "data"):
            levels = data, dataset, file
            found.setdefault(_inherited(levels, "what").text("quantity").upper(), []).append(levels)
    wanted = [variable.upper()] if variable else list(QUANTITIES)
    if present := [found[quantity] for quantity in wanted if quantity in found]:
        return min(present, key=lambda maps: all(map(_forecast, maps)))
    raise BadInput(f"the ODIM file holds {str(list(found))[:120]}, not {' or '.join(wanted)}")


def _time(what: Attributes, prefix: str) -> float | None:
    date, clock = what.text(f"{prefix}date"), what.text(f"{prefix}time").ljust(6, "0")
    try:
        day = datetime.strptime(date, "%Y%m%d").replace(tzinfo=UTC)
        since = timedelta(hours=int(clock[:2]), minutes=int(clock[2:4]), seconds=int(clock[4:6]))
    except ValueError:
        return None
    return (day + since).timestamp() if what.text(f"{prefix}time") else None


def _grid(where: Attributes, ny: int, nx: int, settings: RadarSettings) -> Grid:
    """The first row is the northern one."""
    if where.number("nbins") and not where.text("projdef"):
        raise BadInput(f"this is {POLAR}")
    crs = stated_or_configured(where.text("projdef"), settings)
    unit = 1.0 if parse_crs(crs).is_geographic else metres_a_unit(crs)
    dx, dy = (abs(where.number(name) or 0) / unit for name in ("xscale", "yscale"))
    west, east, north, south = _box(where, crs)
    width, height = east - west, north - south
    if abs(width - (nx - 1) * dx) < dx / 4 and abs(height - (ny - 1) * dy) < dy / 4:
        return Grid(crs, west, north, dx, -dy, nx, ny)  # Centres, though edges are prescribed.
    if abs(width - nx * dx) > _STRETCH * width or abs(height - ny * dy) > _STRETCH * height:
        dx, dy = width / nx, height / ny
    return Grid(crs, west + dx / 2, north - dy / 2, dx, -dy, nx, ny)


def _box(where: Attributes, crs: str) -> tuple[float, float, float, float]:
    """(west, east, north, south) from a diagonal. Early versions give only LL and UR."""
    corners = {}
    for name in ("UL", "LR", "LL", "UR"):
        lat, lon = where.number(f"{name}_lat"), where.number(f"{name}_lon")
        if lat is not None and lon is not None and np.isfinite(xy := project(crs, lat, lon)).all():
            corners[name] = float(xy[0]), float(xy[1])
    for left, right in (("UL", "LR"), ("LL", "UR")):
        if left in corners and right in corners:
            (west, y0), (east, y1) = corners[left], corners[right]
            east += 360 * (east < west and parse_crs(crs).is_geographic)
            return west, east, max(y0, y1), min(y0, y1)
    raise BadInput("the ODIM file's `where` lacks two opposite corners, such as LL and UR")
