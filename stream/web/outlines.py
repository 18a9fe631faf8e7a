"""The fixed shapes on an area's map: its basin, the user's outlines and alerts' polygons."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.config.setup import AreaSetup, GeoJson

_LONGEST_NAME = 60
_COLOUR = re.compile(r"#([0-9a-fA-F]{3}){1,2}")


@dataclass(frozen=True, slots=True, eq=False)
class Outline:
    """A shape to draw. Each line is (points, 2) of (lat, lon); one point is a named place."""

    role: Literal["basin", "outline", "alert"]
    name: str
    lines: list[Floats]
    stroke: str | None = None
    fill: str | None = None


def outlines(setup: AreaSetup) -> list[Outline]:
    found = []
    for feature in setup.outlines:
        properties = feature.get("properties") or {}
        name = str(properties.get("name") or "")[:_LONGEST_NAME]
        stroke, fill = (_colour(properties.get(key)) for key in ("stroke", "fill"))
        found.append(Outline("outline", name, list(_lines(feature)), stroke, fill))
    if setup.basin:
        rings = [np.array([*ring, ring[0]], float) for ring in setup.basin.rings]
        found.append(Outline("basin", "", rings))
    found += [Outline("alert", rule, list(_lines(shape))) for rule, shape in setup.polygons.items()]
    return [outline for outline in found if outline.lines]


def layout(setup: AreaSetup) -> dict[str, Any]:
    """All that the page draws once."""
    return {
        "sites": [{"id": site.id, "lat": site.lat, "lon": site.lon} for site in setup.sites],
        "outlines": [
            asdict(outline) | {"lines": [line.round(5).tolist() for line in outline.lines]}
            for outline in outlines(setup)
        ],
    }


def _colour(value: object) -> str | None:
    return value if isinstance(value, str) and _COLOUR.fullmatch(value) else None


def _lines(shape: GeoJson) -> Iterator[Floats]:
    if shape.get("type") == "Feature":
        yield from _lines(shape.get("geometry") or {})
    elif shape.get("type") == "MultiPoint":
        for point in shape["coordinates"]:
            yield from _nested_lines(point)
    else:
        for part in shape.get("geometries", ()):
            yield from _lines(part)
        yield from _nested_lines(shape.get("coordinates", ()))


def _nested_lines(coordinates: Any) -> Iterator[Floats]:
    if not coordinates:
        return
    if isinstance(coordinates[0], int | float):
        coordinates = [coordinates]
    if coordinates[0] and isinstance(coordinates[0][0], int | float):
        yield np.array([(point[1], point[0]) for point in coordinates], float)
    else:
        for part in coordinates:
            yield from _nested_lines(part)
