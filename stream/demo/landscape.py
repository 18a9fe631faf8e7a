"""The demo's made-up rivers, coast and places: laid out on a plane, and given degrees here."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.maps.geojson import collection
from fieldcast.stream.model.places import Station, StationKind
from fieldcast.stream.model.projection import LocalProjection, unproject

Course = list[complex]
"""Kilometres east and north, as real and imaginary parts."""

_WATER = "#1f5fa8"
VALLEY: list[Course] = [
    [-20 + 6j, -13 + 3.5j, -6.5 + 1.5j, 2 - 2j, 10 - 4j, 17.5 - 7.5j, 27 - 13j, 43 - 16j],
    [-18 + 1j, -13 + 3.5j],
    [-10 + 10j, -3 + 5j, 2 - 2j],
    [-13 - 5j, -5 - 5j, 2 - 2j],
    [3 + 8j, 8 + 2j, 10 - 4j],
    [1 - 11j, 9 - 9j, 17.5 - 7.5j],
    [4 + 24j, 19 + 14j, 25 + 1j, 27 - 13j],
    [-33 - 9j, -24 - 19j, -7 - 23j, 2 - 33j],
    [-15 + 17j, -29 + 20j, -42 + 31j],
]
BAY: list[Course] = [
    [-90 - 45j, -45 - 37j, -21 - 31j, -11 - 12j, 1 - 15j, 3 - 33j, 40 - 37j, 90 - 48j],
    [-8 + 42j, 3 + 22j, -2 + 4j, -11 - 12j],
    [38 + 35j, 22 + 10j, 1 - 15j],
]


def write_outlines(path: Path, plane: LocalProjection, courses: list[Course]) -> None:
    random = np.random.default_rng(3)
    features = [(_line(plane, course, random), {"stroke": _WATER}) for course in courses]
    path.write_text(json.dumps(collection(features)))


def _line(plane: LocalProjection, course: Course, random: np.random.Generator) -> dict[str, Any]:
    """The course, made to wander by moving the middle of each stretch aside, again and again."""
    points = 1000 * np.array(course)
    for _ in range(5):
        aside = 0.13j * random.normal(size=len(points) - 1)
        middles = points[:-1] + np.diff(points) * (0.5 + aside)
        points = np.insert(points, range(1, len(points)), middles)
    lat, lon = unproject(plane.crs, points.real, points.imag)
    return {"type": "LineString", "coordinates": np.column_stack([lon, lat]).round(5).tolist()}


def made_up_station(
    plane: LocalProjection,
    name: str,
    xy: Floats | tuple[float, float],
    kind: StationKind | None = None,
) -> Station:
    lat, lon = unproject(plane.crs, xy[0], xy[1])
    return Station(name, round(float(lat), 5), round(float(lon), 5), kind)
