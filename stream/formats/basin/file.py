"""Basin files: our own `basin.json`, or GeoJSON with a feature for each gauged basin."""

import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats.basin.outline import area_km2, geometry, read_rings, share_inside
from fieldcast.stream.formats.basin.rating import read_rating
from fieldcast.stream.formats.json_files import read_json, unique
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.errors import BadInput, found_in

_MOST_GAUGES = 50
_AREA_RATIO = 3
"""A stated area may differ from its polygon's by this factor. More suggests a wrong unit."""
_AREA_ROUNDING = 0.02
"""The share of its area by which a sub-basin may overfill its parent. Both are a judgement."""
_KEYS = (
    *("outlet", "area_km2", "polygon", "interior_area_km2", "interior_polygons", "drains_to"),
    *("ratings", "speed_m_s", "travel_time_s", "name", "description"),
)
_STATION_PROPERTIES = ("outlet", "station", "station_id", "gauge_id", "id", "name")


@dataclass
class _Entry:
    """What a file says of one gauge's basin. `whole` may hold the whole basin's routing."""

    outlet: str
    area: Any = None
    geometry: Any = None
    drains_to: Any = None
    rating: Any = None
    crs: Any = None
    whole: dict[str, Any] = field(default_factory=dict)


def read_basin(path: Path, tables: TableSettings | None = None) -> Basin:
    """Paths inside the file are relative to it."""
    document = read_json(path, tables.encoding if tables else None)
    with found_in(path):
        if not isinstance(document, dict):
            raise BadInput('must be an object, like {"outlet": "Q1", "area_km2": 120}')
        geojson = "type" in document and "polygon" not in document
        entries = _features(document) if geojson else _entries(document)
        basins = [_basin(entry, path.parent, tables) for entry in entries]
        return _assemble(entries, basins, path.parent, largest_is_whole=geojson)


def write_basin(path: Path, basin: Basin) -> None:
    """Write one self-contained file, which `read_basin` reads back as an equal basin."""
    parts = list(basin.walk())
    document = {
        "outlet": basin.outlet,
        "area_km2": basin.area_km2,
        "polygon": geometry(basin.rings),
        "interior_area_km2": {part.outlet: part.area_km2 for part in parts[1:]},
        "interior_polygons": {p.outlet: geometry(p.rings) for p in parts[1:] if p.outline},
        "drains_to": {inner.outlet: part.outlet for part in parts for inner in part.interior},
        "ratings": {part.outlet: part.rating for part in parts if part.rating},
        "speed_m_s": basin.speed_m_s,
        "travel_time_s": [(lon, lat, seconds) for lat, lon, seconds in basin.travel_times],
    }
    path.write_text(json.dumps({k: v for k, v in document.items() if v}) + "\n", encoding="utf-8")


def _entries(document: dict[str, Any]) -> list[_Entry]:
    document = unique((key.strip().lower(), value) for key, value in document.items())
    if unknown := [key for key in document if key not in _KEYS]:
        raise BadInput(f"unknown key {unknown[0][:40]!r}; the keys are {', '.join(_KEYS)}")
    areas, polygons, drains_to, ratings = (
        _by_station(document, key)
        for key in ("interior_area_km2", "interior_polygons", "drains_to", "ratings")
    )
    if "outlet" not in document:
        raise BadInput("outlet is missing: give the id of the flow station at the basin's bottom")
    outlet = _station(document["outlet"], "outlet")
    entries = [_Entry(outlet, document.get("area_km2"), document.get("polygon"), whole=document)]
    entries += [_Entry(name, areas.get(name), polygons.get(name)) for name in areas | polygons]
    if unlisted := (drains_to | ratings).keys() - {entry.outlet for entry in entries}:
        raise BadInput(f"{min(unlisted)!r} has neither an interior area nor an interior polygon")
    for entry in entries:
        entry.drains_to, entry.rating = drains_to.get(entry.outlet), ratings.get(entry.outlet)
    return entries


def _by_station(document: dict[str, Any], key: str) -> dict[str, Any]:
    values = document.get(key) or {}
    if not isinstance(values, dict):
        raise BadInput(f"{key} must be an object whose keys are flow stations")
    return {_station(name, f"each key of {key}"): value for name, value in values.items()}


def _features(document: dict[str, Any]) -> list[_Entry]:
    features = document.get("features") if document["type"] == "FeatureCollection" else [document]
    entries = []
    for feature in features if isinstance(features, list) else ():
        if not isinstance(feature, dict):
            raise BadInput("each feature must be an object")
        shape = feature.get("geometry", feature)
        # Delineation tools save the pour point and the streams beside the polygon.
        if not isinstance(shape, dict) or str(shape.get("type")).endswith(("Point", "String")):
            continue
        given = feature.get("properties")
        given = {**feature, **given} if isinstance(given, dict) else feature
        values = {key.strip().lower(): value for key, value in given.items() if value is not None}
        name = next((values[key] for key in _STATION_PROPERTIES if key in values), None)
        outlet = _station(name, "each polygon's property 'outlet'")
        area, drains_to, rating = map(values.get, ("area_km2", "drains_to", "rating"))
        entries.append(_Entry(outlet, area, shape, drains_to, rating, document.get("crs"), values))
    if not entries:
        raise BadInput("holds no polygon")
    return entries


def _station(value: Any, what: str) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise BadInput(f"{what} must be the id of a flow station")
    return str(value).strip()


def _positive(value: Any, what: str, most: float) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number <= most:
        raise BadInput(f"{what} must be a number above 0 and up to {most:g}, not {value!r:.40}")
    return number


def _assemble(
    entries: list[_Entry], basins: list[Basin], folder: Path, *, largest_is_whole: bool
) -> Basin:
    names = [entry.outlet for entry in entries]
    if len(names) > _MOST_GAUGES:
        raise BadInput(f"has {len(names)} gauged basins; an area takes up to {_MOST_GAUGES}")
    if twice := [name for name in names if names.count(name) > 1]:
        raise BadInput(f"{twice[0]!r} is given two basins")
    basins = sorted(basins, key=lambda b: -b.area_km2)
    whole = basins[0]
    if not largest_is_whole and whole.outlet != names[0]:
        raise BadInput(f"the interior basin {whole.outlet!r} is larger than the whole basin")
    drains_to = {e.outlet: _station(e.drains_to, "drains_to") for e in entries if e.drains_to}
    return _routed(_nest(basins, drains_to), entries[names.index(whole.outlet)].whole, folder)


def _basin(entry: _Entry, folder: Path, tables: TableSettings | None) -> Basin:
    rings = () if entry.geometry is None else read_rings(entry.geometry, entry.crs)
    if entry.area is None and not rings:
        raise BadInput(f"the basin of {entry.outlet!r} needs area_km2 or a polygon")
    drawn = area_km2(rings) if rings else None
    area = _positive(drawn if entry.area is None else entry.area, f"{entry.outlet}'s area_km2", 1e7)
    if drawn is not None and not 1 / _AREA_RATIO < drawn / area < _AREA_RATIO:
        raise BadInput(
            f"{entry.outlet}'s area_km2 is {area:g} but its polygon holds {drawn:.4g} km²: "
            "check the unit, and that coordinates are longitude first"
        )
    rating = () if entry.rating is None else read_rating(entry.rating, folder, tables)
    return Basin(entry.outlet, area, rings[0] if rings else (), rings[1:], rating=rating)


def _nest(basins: list[Basin], drains_to: dict[str, str]) -> Basin:
    """Join basins, given largest first, into a tree."""
    room = {basins[0].outlet: basins[0].area_km2}
    inside: dict[str, list[Basin]] = {basin.outlet: [] for basin in basins}
    for n, basin in enumerate(basins[1:], 1):
        parent = drains_to.get(basin.outlet) or _downstream(basin, basins[:n], room)
        if parent not in room:
            raise BadInput(f"{basin.outlet!r} drains to {parent!r}, which is not a larger basin")
        room[parent] -= basin.area_km2
        if room[parent] < -_AREA_ROUNDING * basin.area_km2:
            raise BadInput(
                f"the basins that drain to {parent!r} are larger than it: give drains_to"
            )
        room[basin.outlet] = basin.area_km2
        inside[parent].append(basin)

    def tree(basin: Basin) -> Basin:
        return replace(basin, interior=tuple(map(tree, inside[basin.outlet])))

    return tree(basins[0])


def _downstream(basin: Basin, larger: list[Basin], room: dict[str, float]) -> str:
    """The smallest basin whose outline contains this one, or else the largest with room for it."""
    if basin.outline:
        for other in reversed(larger):
            if other.outline and share_inside(basin.rings, other.rings) > 0.5:
                return other.outlet
        if larger[0].outline:
            raise BadInput(f"the polygon of {basin.outlet!r} lies outside {larger[0].outlet!r}'s")
    fitting = (other for other in larger if room[other.outlet] >= basin.area_km2)
    return next(fitting, larger[0]).outlet


def _routed(basin: Basin, given: dict[str, Any], folder: Path) -> Basin:
    if (speed := given.get("speed_m_s")) is not None:
        basin = replace(basin, speed_m_s=_positive(speed, "speed_m_s", 20))
    if (times := given.get("travel_time_s")) is not None:
        if speed is not None:
            raise BadInput("give speed_m_s or travel_time_s, not both")
        from fieldcast.stream.formats.basin.travel_times import read_travel_times

        basin = replace(basin, travel_times=read_travel_times(times, folder))
    return basin
