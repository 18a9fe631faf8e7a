"""What we read in a radar file, in the file's own unit and grid."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar import files, sandbox
from fieldcast.stream.formats.radar.crop import Crop, check_placement
from fieldcast.stream.formats.radar.frames import unit_and_interval
from fieldcast.stream.formats.radar.image import Image, among
from fieldcast.stream.formats.radar.units import to_rate
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.times import iso

_BLOCK_CELLS = 1_000_000


def summarise(data: bytes | Path, name: str, crop: Crop, settings: RadarSettings) -> dict[str, Any]:
    """The facts of the first frame, and the count, end and peak of them all.

    A file that can be read but not used has its cause under `refused`.
    """
    files.require_format(files.head_of(data))
    (facts,) = sandbox.run(_summary, data, name, crop, settings)
    return facts


def _summary(
    data: bytes | Path, name: str, crop: Crop, settings: RadarSettings
) -> Iterator[dict[str, Any]]:
    facts: dict[str, Any] = {}
    with files.refusing_damaged_files():
        for count, image in enumerate(files.images(data, name, settings), 1):
            if count == 1:
                facts = _description(image) | _cells(image)
                facts |= _use(image, facts["max"], crop, settings)
            facts |= {"frames": count, "last_time": _shown(image.time)}
    yield facts


def _shown(time: float | None) -> str | None:
    return None if time is None else iso(time)


def _description(image: Image) -> dict[str, Any]:
    grid = image.grid
    check_placement(grid)
    return {
        "format": image.format,
        "variable": image.variable,
        "time": _shown(image.time),
        "interval_s": image.interval_s,
        "unit": image.unit.name if image.unit else None,
        "shape": list(grid.shape),
        "crs": grid.crs,
        "cell_m": [round(size, 1) for size in grid.cell_size_m()],
        "first_row": "north" if grid.dy < 0 else "south",
    }


def _cells(image: Image) -> dict[str, Any]:
    """In double precision, a block of rows at a time. Clutter is counted apart from no data."""
    stored = image.read(slice(None), slice(None))
    unknown = clutter = dry = 0
    peak, at = -np.inf, None
    step = max(_BLOCK_CELLS // image.grid.nx, 1)
    nothing = -np.inf if image.unit and image.unit.is_reflectivity else 0
    for top in range(0, image.grid.ny, step):
        block = stored[top : top + step]
        values = image.coding.values(block, image.unit, float)
        missing = np.isnan(values) | (values == np.inf)
        unknown += int(missing.sum())
        clutter += int(among(block, image.coding.clutter).sum())
        dry += int((values == nothing).sum())
        values[missing] = -np.inf
        row, column = np.unravel_index(values.argmax(), values.shape)
        if values[row, column] > peak:
            peak, at = values[row, column], (top + row, column)
    lat, lon = (round(float(angle), 5) for angle in image.grid.position(*(at or (0, 0))))
    is_placed = at is not None and np.isfinite(lat + lon)
    return {
        "nodata_cells": unknown - clutter,
        "clutter_cells": clutter,
        "dry_cells": dry,
        "max": float(f"{peak:.7g}") if at else None,
        "max_lat": lat if is_placed else None,
        "max_lon": lon if is_placed else None,
    }


def _use(image: Image, peak: float | None, crop: Crop, settings: RadarSettings) -> dict[str, Any]:
    """What the service would make of the image."""
    try:
        unit, end, interval_s = unit_and_interval(image)
        window = image.grid.window(*crop.window(image.grid))
    except BadInput as refusal:
        return {"refused": str(refusal)}
    with np.errstate(over="ignore"):
        rate = to_rate(np.array([peak], np.float32), unit, interval_s, settings)[0]
    used = {"from": iso(end - interval_s), "to": iso(end), "shape": list(window.shape)}
    return {"used": used | {"max_mm_h": float(f"{rate:.5g}") if np.isfinite(rate) else None}}
