"""KNMI's own HDF5 image format (versions 3.4 to 3.7)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar import hdf5
from fieldcast.stream.formats.radar.attributes import Attributes
from fieldcast.stream.formats.radar.crs import stated_or_configured
from fieldcast.stream.formats.radar.image import POLAR, Coding, Image, forecast_for, period_s
from fieldcast.stream.formats.radar.units import Unit, parse_unit
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.projection import metres_a_unit, parse_crs

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"
_FORMULA = re.compile(rf"GEO=(?:({_NUMBER})\*)?PV(?:\+?({_NUMBER}))?")
_TIME = re.compile(r"(\d\d?)-([A-Z]{3})-(\d{4});(\d\d):(\d\d):(\d\d)")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def recognises(file: Any) -> bool:
    return hdf5.has_group(file, "overview") and hdf5.has_group(file, "image1", "scan1")


def images(file: Any, settings: RadarSettings) -> Iterator[Image]:
    """One map, or a nowcast's. That has one for each lead, and starts when it was issued."""
    if "image1" not in file:
        raise BadInput(f"this is {POLAR}")
    parameter, group = _chosen(file, settings.variable)
    series = [
        (valid, each)
        for each in hdf5.numbered(file, "image")
        if hdf5.attributes(each).text("image_geo_parameter") == parameter
        and (valid := _time(hdf5.attributes(each).text("image_datetime_valid")))
    ]
    overview = hdf5.attributes(file["overview"])
    start, end = (_time(overview.text(f"product_datetime_{edge}")) for edge in ("start", "end"))
    times = sorted({valid for valid, _ in series})
    if len(times) > 1:
        for valid, each in sorted(series, key=lambda pair: pair[0]):
            forecast = forecast_for(valid - (start or times[0]))
            image = _image(file, parameter, each, settings)
            yield replace(image, time=valid, interval_s=times[1] - times[0], forecast=forecast)
    else:
        lead_s = period_s(end or start, times[0]) if times else None
        yield replace(_image(file, parameter, group, settings), forecast=forecast_for(lead_s))


def _image(file: Any, parameter: str, group: Any, settings: RadarSettings) -> Image:
    array = group.get("image_data")
    times = hdf5.attributes(group, file["overview"])
    start, end = (
        _time(times.text(f"product_datetime_{edge}", f"image_datetime_{edge}"))
        for edge in ("start", "end")
    )
    return Image(
        "KNMI HDF5",
        parameter,
        _grid(file, *hdf5.map_shape(array), settings),
        lambda rows, columns: array[rows, columns],
        _coding(hdf5.attributes(group.get("calibration"))),
        _unit(parameter),
        start if end is None else end,
        period_s(start, end),
    )


def _chosen(file: Any, variable: str | None) -> tuple[str, Any]:
    found = [
        (hdf5.attributes(group).text("image_geo_parameter"), group)
        for group in hdf5.numbered(file, "image")
    ]
    for parameter, group in found:
        if parameter == variable if variable else _unit(parameter):
            return parameter, group
    if not variable and "[" not in found[0][0]:
        return found[0]
    names = str([parameter for parameter, _ in found])[:120]
    raise BadInput(f"the KNMI file holds {names}, not {variable or 'rain or reflectivity'}")


def _unit(parameter: str) -> Unit | None:
    """From `ACCUMULATED_PRECIPITATION_[MM]`. An echo top in metres is no depth of rain."""
    unit = parse_unit(parameter.partition("[")[2])
    return None if unit and unit.name == "m" else unit


def _coding(calibration: Attributes) -> Coding:
    text = calibration.text("calibration_formulas")
    formula = _FORMULA.fullmatch("".join(text.upper().split()))
    if text and not formula:
        raise BadInput(f"the KNMI calibration {text[:60]!r} is not of the form GEO = a * PV + b")
    missing = calibration.numbers("calibration_missing_data")
    outside = calibration.numbers("calibration_out_of_image")
    # Reflectivity composites call 0 missing, but use it for no echo inside the radars' range.
    nodata, no_echo = (outside, missing) if missing == (0,) else (missing + outside, ())
    if not formula:
        return Coding(nodata=nodata, no_echo=no_echo)
    return Coding(float(formula[1] or 1), float(formula[2] or 0), nodata, no_echo)


def _time(text: str) -> float | None:
    """From `26-AUG-2010;04:00:00.000`, in any locale. A day may end at 24:00."""
    if not (match := _TIME.match(text.upper())) or match[2] not in _MONTHS:
        return None
    day = datetime(int(match[3]), _MONTHS.index(match[2]) + 1, int(match[1]), tzinfo=UTC)
    since = timedelta(hours=int(match[4]), minutes=int(match[5]), seconds=int(match[6]))
    return (day + since).timestamp()


def _grid(file: Any, ny: int, nx: int, settings: RadarSettings) -> Grid:
    """The offsets count pixels from the projection's origin to the image's upper left."""
    where = hdf5.attributes(file.get("geographic"), file.get("geographic/map_projection"))
    crs = stated_or_configured(where.text("projection_proj4_params"), settings)
    metres = 1.0 if where.text("geo_dim_pixel").upper().startswith("M") else 1000.0
    unit = 1.0 if parse_crs(crs).is_geographic else metres / metres_a_unit(crs)
    dx, dy = (where.required(f"geo_pixel_size_{axis}") * unit for axis in "xy")
    half = 0.0 if where.text("geo_pixel_def").upper().startswith("C") else 0.5
    x0 = (where.required("geo_column_offset") + half) * dx
    return Grid(crs, x0, (where.required("geo_row_offset") + half) * dy, dx, dy, nx, ny)
