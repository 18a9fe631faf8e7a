"""GeoTIFF, through GDAL. The format has no place for a time or a unit, so agencies use tags."""

import html
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar.attributes import Attributes
from fieldcast.stream.formats.radar.crs import in_plain_system, stated_or_configured
from fieldcast.stream.formats.radar.fallbacks import time_in_name
from fieldcast.stream.formats.radar.image import (
    Coding,
    Image,
    Stored,
    check_shape,
    forecast_for,
    period_s,
)
from fieldcast.stream.formats.radar.netcdf_times import ISSUE_TIMES, LEADS, moment
from fieldcast.stream.formats.radar.units import DBZ, QUANTITIES, Unit, parse_period, parse_unit
from fieldcast.stream.model.errors import BadInput, missing_extra
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import refuse_files

_NO_SIDECARS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_GEOREF_SOURCES": "INTERNAL",
}
_ITEM = re.compile(r'<Item name="([^"<]*)"([^<>]*)>([^<]*)</Item>')
_TIME_TAGS = ("observation_time", "valid_time", "end_time", "time", "datetime", "timestamp")
_LEAD_TAGS = (*LEADS, *(f"netcdf_dim_{name}" for name in LEADS), "grib_forecast_seconds")
"""GDAL writes all but the first three when it converts NetCDF or GRIB."""
_FORECAST_NAME = re.compile(r"forecast|nowcast|fcst", re.I)


def images(data: bytes, name: str, settings: RadarSettings) -> Iterator[Image]:
    try:
        import rasterio
    except ImportError:
        raise missing_extra("GeoTIFF", "geotiff") from None
    # GDAL hands WKT in a citation to PROJ as it opens the file, before we could see the system.
    for citation in re.finditer(rb"(?i)PE String[^\0]*", data):
        refuse_files(citation[0].decode("latin-1"))
    with rasterio.Env(**_NO_SIDECARS), rasterio.MemoryFile(data, filename="radar.tif") as memory:
        with warnings.catch_warnings(action="ignore"):  # We say so ourselves if it has no place.
            file = memory.open(driver="GTiff")
        with file:
            items = _items(data)
            bands = _bands(file, settings.variable)
            first = _image(file, bands[0], items, name, settings)
            yield first
            # A nowcast's bands may hold its analysis and its leads, in any order.
            for band in bands[1:]:
                other = _image(file, band, items, name, settings)
                if bool(other.forecast) != bool(first.forecast) and other.unit == first.unit:
                    yield other
                    break


def _image(file: Any, band: int, items: str, name: str, settings: RadarSettings) -> Image:
    dtype = np.dtype(file.dtypes[band - 1])
    if dtype.kind not in "iuf":
        raise BadInput(f"the GeoTIFF holds {dtype.name}, not real numbers")
    check_shape(file.height, file.width, dtype.itemsize * file.count)
    own = file.tags()
    tags = Attributes(_tags(file.tags(band)), _tags(own, own.get("GDAL_METADATA", items)))
    variable = file.descriptions[band - 1] or tags.text("quantity") or str(band)

    def read(rows: slice, columns: slice) -> Stored:
        window = rows.indices(file.height)[:2], columns.indices(file.width)[:2]
        stored: Stored = file.read(band, window=window)
        return stored

    return Image(
        "GeoTIFF",
        variable,
        _grid(file, settings),
        read,
        _coding(file, band, tags),
        _unit(file.units[band - 1] or tags.text("units", "unit", "quantity_unit"), variable),
        _time(tags, name, settings),
        _interval_s(tags),
        forecast=_forecast(tags, name, settings),
    )


def _forecast(tags: Attributes, name: str, settings: RadarSettings) -> str | None:
    """By a lead or a time of issue among the tags. With neither, the name is all that can tell."""
    if lead := re.match(r"(?:PT|\+)?(\d+(?:\.\d*)?)", tags.text(*_LEAD_TAGS)):
        return "a forecast, by its lead" if float(lead[1]) else None
    if issued := moment(tags.text(*ISSUE_TIMES, "reference_time")):
        return forecast_for(period_s(issued, _time(tags, name, settings)))
    is_named = _FORECAST_NAME.search(name + tags.text("product", "product_type"))
    return "a forecast, by its name" if is_named else None


def _bands(file: Any, variable: str | None) -> list[int]:
    if {"red", "green", "blue"} <= {colour.name for colour in file.colorinterp}:
        raise BadInput("this GeoTIFF is a coloured picture: send the product that holds values")
    if bands := [
        int(band)
        for band in file.indexes
        if variable in (None, str(band), file.descriptions[band - 1]) or file.count == 1
    ]:
        return bands
    raise BadInput(f"the GeoTIFF has the bands {str(file.descriptions)[:120]}, not {variable!r}")


def _items(data: bytes) -> str:
    """GDAL's tag as it is stored, since GDAL drops the `unit` that FMI gives its items."""
    start = data.find(b"<GDALMetadata>")
    return "" if start < 0 else data[start : start + 2**16].partition(b"\0")[0].decode("latin-1")


def _tags(tags: dict[str, str], items: str = "") -> dict[str, str]:
    """By lower-case name, with XML `items`, which FMI may also nest inside one tag."""
    found = dict(tags)
    for name, attributes, text in _ITEM.findall(items):
        if "sample=" not in attributes:  # Those are one band's.
            found[name] = html.unescape(text)
        if unit := re.search(r'unit="([^"]*)"', attributes):
            found[f"{name} unit"] = unit[1]
    return {name.lower().replace(" ", "_"): text for name, text in found.items()}


def _unit(stated: str, variable: str) -> Unit | None:
    if stated:
        return parse_unit(stated)
    return DBZ if "reflectivity" in variable.lower() else QUANTITIES.get(variable.upper())


def _coding(file: Any, band: int, tags: Attributes) -> Coding:
    scale, offset = file.scales[band - 1], file.offsets[band - 1]
    if (scale, offset) == (1, 0):
        scale = tags.number("gain") or tags.number("scale_factor") or tags.number("scale")
        offset = tags.number("offset") or tags.number("add_offset") or 0.0
    own = file.nodatavals[band - 1]
    no_echo = tags.numbers("undetect")
    nodata = tags.numbers("nodata") + (() if own is None or own in no_echo else (own,))
    return Coding(1.0 if scale is None and offset else scale, offset, nodata, no_echo)


def _time(tags: Attributes, name: str, settings: RadarSettings) -> float | None:
    """TIFF's own tag comes last, since it is usually when the file was written."""
    return (
        moment(tags.text(*_TIME_TAGS))
        or time_in_name(name, settings.time_in_name)
        or moment(tags.text("tifftag_datetime").replace(":", "-", 2))
    )


def _interval_s(tags: Attributes) -> float | None:
    accumulation = tags.text("accumulation_time") + tags.text("accumulation_time_unit")
    return tags.number("interval_s") or parse_period(accumulation)


def _grid(file: Any, settings: RadarSettings) -> Grid:
    """GDAL's transform starts at the outer corner, also for a file that lists centres."""
    to_map = file.transform
    if to_map.is_identity:
        raise BadInput("the TIFF is not georeferenced: write it as a GeoTIFF, with no world file")
    if abs(to_map.b) * file.height + abs(to_map.d) * file.width > 0.01 * abs(to_map.a):
        raise BadInput("the GeoTIFF's grid is rotated: warp it to north-up with gdalwarp")
    placed = file.crs and (file.crs.is_projected or file.crs.is_geographic)
    crs = file.crs.to_wkt() if placed else stated_or_configured(None, settings)
    x0, y0 = to_map.c + to_map.a / 2, to_map.f + to_map.e / 2
    return in_plain_system(Grid(crs, x0, y0, to_map.a, to_map.e, file.width, file.height))
