"""Radar files and plain arrays to frames of rain rate, cropped to an area."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.radar import files, sandbox
from fieldcast.stream.formats.radar.crop import Crop, Window
from fieldcast.stream.formats.radar.crs import in_plain_system
from fieldcast.stream.formats.radar.image import Coding, Image, check_shape
from fieldcast.stream.formats.radar.units import Unit, parse_unit, to_rate
from fieldcast.stream.model.errors import BadInput, ForecastLeftOut
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import RadarFrame
from fieldcast.stream.model.times import LAST_TIME

_SNAPSHOT_S = 300.0
"""The interval of a rate or an echo whose file gives none: most radars scan every five minutes."""
_LONGEST_S = 86400.0


def read_frames(
    data: bytes | Path, source: str, setup: AreaSetup, name: str | None = None
) -> Iterator[RadarFrame]:
    """A file's frames in order of time, each read when it is asked for.

    A file that holds no time takes it from its `name`: by default the path's, or else `source`.
    If it holds forecasts, `ForecastLeftOut` is raised after its measured frames.
    """
    kind = files.require_format(files.head_of(data))
    name = name or (data.name if isinstance(data, Path) else source)
    job = data, name, source, Crop.of(setup), setup.settings.radar
    # Starting a process would double the cost of reading a case's own archive.
    if kind == "RADOLAN" or (isinstance(data, Path) and data.name == "radar.nc"):
        return frames_in(*job)
    return sandbox.run(frames_in, *job)


def frames_in(
    data: bytes | Path, name: str, source: str, crop: Crop, settings: RadarSettings
) -> Iterator[RadarFrame]:
    """The work of `read_frames`, in this process."""
    windows: dict[Grid, Window] = {}
    forecast = None
    with files.refusing_damaged_files():
        for image in files.images(data, name, settings):
            if image.forecast:
                forecast = forecast or image
                continue
            if image.grid not in windows:
                windows[image.grid] = crop.window(image.grid)
            yield _frame(image, source, windows[image.grid], settings)
    if forecast:
        raise _left_out(forecast)


def _left_out(image: Image) -> ForecastLeftOut:
    return ForecastLeftOut(
        f"{image.format} {image.variable[:60]} holds {image.forecast}, "
        "and forecasts are not taken as measured rain"
    )


def to_frame(
    values: ArrayLike,
    unit: str,
    grid: Grid,
    time: float,
    interval_s: float | None,
    source: str,
    setup: AreaSetup,
) -> RadarFrame:
    """A frame from a sender's own (ny, nx) array, with NaN or negative rain for unknown."""
    check_shape(grid.ny, grid.nx)
    array = np.asarray(values)
    if array.shape != grid.shape or array.dtype.kind not in "iuf":
        raise BadInput(f"values must be {grid.ny} rows of {grid.nx} numbers, as the grid says")
    if (known := parse_unit(unit)) is None:
        raise BadInput(f"unit {unit[:40]!r} is not a rate (mm/h), a depth (mm) or dBZ")
    if interval_s is None:
        interval_s = setup.settings.radar.interval_s
    grid = in_plain_system(grid)
    image = Image("plain", "values", grid, lambda *at: array[at], Coding(), known, time, interval_s)
    return _frame(image, source, Crop.of(setup).window(grid), setup.settings.radar)


def unit_and_interval(image: Image) -> tuple[Unit, float, float]:
    """The unit, the end of the interval and its length; or why the image cannot be used."""
    if image.forecast:
        raise _left_out(image)
    if image.unit is None:
        raise BadInput(f"{image.variable[:60]!r} has no unit of rain or dBZ: set radar.unit")
    time = image.time if image.end is None else image.end
    if time is None:
        raise BadInput(
            "the radar file holds no time, and its name gives none: put a stamp such as "
            "202603041820 (UTC) in the name, or set radar.time_in_name"
        )
    if not 0 <= time < LAST_TIME:
        raise BadInput("the radar's time is not between 1970 and 2200")
    if image.interval_s is None and image.unit.is_depth:
        raise BadInput(
            f"the radar gives {image.unit.name} over no stated time: set radar.interval_s"
        )
    interval_s = _SNAPSHOT_S if image.interval_s is None else image.interval_s
    if not 1 <= interval_s <= _LONGEST_S:
        raise BadInput(f"a radar interval of {interval_s:g} s is not between a second and a day")
    return image.unit, time, interval_s


def _frame(image: Image, source: str, window: Window, settings: RadarSettings) -> RadarFrame:
    unit, time, interval_s = unit_and_interval(image)
    rate = to_rate(image.coding.values(image.read(*window), unit), unit, interval_s, settings)
    grid = image.grid.window(*window)
    return RadarFrame(source, float(time), float(interval_s), grid, np.ascontiguousarray(rate))
