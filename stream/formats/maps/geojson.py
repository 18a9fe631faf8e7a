"""Contours and stations as RFC 7946 GeoJSON: degrees, wound anticlockwise, cut at 180 degrees."""

import json
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.maps import palettes
from fieldcast.stream.formats.maps.palettes import layer_unit
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Field
from fieldcast.stream.model.projection import parse_crs
from fieldcast.stream.model.times import iso

_DECIMALS = 6
_POLAR_MERIDIANS = 1440


def stations(
    places: Iterable[Station], details: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, Any]:
    """A point for each station. `details` holds further properties, by station."""
    return collection(
        (
            {"type": "Point", "coordinates": [(place.lon + 180) % 360 - 180, place.lat]},
            {"id": place.id, "kind": place.kind, **(details or {}).get(place.id, {})},
        )
        for place in places
    )


def contours(field: Field, layer: str | None = None) -> dict[str, Any]:
    """For each class of the layer's legend that occurs, the land from `min` up to `max`."""
    import contourpy
    import shapely

    layer = layer or palettes.estimate_layer(field)
    legend = palettes.legend(field.quantity, layer)
    grid, values = _clear_of_poles(field.grid, field.layers[layer])
    # A rim of repeated values takes the contours out to the edges of the outer cells.
    y, x = (np.r_[-0.5, np.arange(n), n - 0.5] for n in grid.shape)
    tracer = contourpy.contour_generator(
        x, y, np.pad(values, 1, mode="edge"), fill_type=contourpy.FillType.ChunkCombinedOffsetOffset
    )
    about = {"quantity": field.quantity, "layer": layer, "time": iso(field.time)}
    about["unit"] = layer_unit(field.quantity, layer)
    # The tracer leaves out a class's lower edge, which the legend includes.
    levels = [edge * (1 - 1e-7) for edge in legend.edges] + [math.inf]
    features = []
    for i, (low, high) in enumerate(zip(legend.edges, [*legend.edges[1:], None], strict=True)):
        traced: Any = tracer.filled(levels[i], levels[i + 1])
        (points,), (rings,), (outer_rings,) = traced
        if points is None:
            continue
        offsets = rings.astype(int), outer_rings.astype(int)
        polygons = shapely.from_ragged_array(
            shapely.GeometryType.POLYGON, _degrees(grid, points), offsets
        )
        if len(polygons := _conforming(polygons)):
            band = {"min": low, "max": high, "label": legend.labels[i], "fill": legend.colours[i]}
            shape = json.loads(shapely.to_geojson(shapely.multipolygons(polygons)))
            features.append((shape, about | band))
    return collection(features)


def collection(features: Iterable[tuple[Any, Mapping[str, Any]]]) -> dict[str, Any]:
    return {
        "type": "FeatureCollection",
        "features": [
            {"type": "Feature", "geometry": geometry, "properties": properties}
            for geometry, properties in features
        ],
    }


def _degrees(grid: Grid, points: Floats) -> Floats:
    """(lon, lat) of (column, row). Longitudes run on past 180, so that no ring is torn."""
    middle = float(grid.position((grid.ny - 1) / 2, (grid.nx - 1) / 2)[1])
    lat, lon = grid.position(points[:, 1], points[:, 0])
    east = (lon - middle + 180) % 360 - 180
    if _is_latlon(grid):
        east = (points[:, 0] - (grid.nx - 1) / 2) * grid.dx
    return np.column_stack([middle + east, np.clip(lat, -90, 90)]).round(_DECIMALS)


def _conforming(polygons: Any) -> Any:
    """An array of polygons, made valid, cut at 180 degrees and wound anticlockwise."""
    import shapely

    # Rounding can press a hole against its shell. The default repair would fill that hole.
    broken = ~shapely.is_valid(polygons)
    polygons[broken] = shapely.make_valid(polygons[broken], method="structure")
    beyond = (abs(shapely.bounds(polygons)) > 180).any(axis=1)
    world, pieces = shapely.box(-180, -90, 180, 90), [polygons[~beyond]]
    for turn in (-360, 0, 360):
        turned = shapely.transform(polygons[beyond], partial(np.add, (turn, 0)))
        pieces.append(shapely.intersection(turned, world))
    parts = shapely.get_parts(shapely.get_parts(np.concatenate(pieces)))
    return shapely.reverse(shapely.normalize(parts[shapely.area(parts) > 0]))


def _is_latlon(grid: Grid) -> bool:
    crs = parse_crs(grid.crs)
    return crs.is_geographic and not crs.is_derived


def _clear_of_poles(grid: Grid, values: Floats) -> tuple[Grid, Floats]:
    """A ring round a pole is no polygon in degrees, so such a map is resampled in degrees."""
    rows, columns = grid.locate([90, -90], [0, 0])
    inside = (abs(rows - (grid.ny - 1) / 2) <= grid.ny / 2) & (
        abs(columns - (grid.nx - 1) / 2) <= grid.nx / 2
    )
    if _is_latlon(grid) or not inside.any():
        return grid, values
    lat = grid.latlon()[0]
    north, south = np.where(inside, [90, -90], [np.nanmax(lat), np.nanmin(lat)])
    ny, dx = min(2 * max(grid.shape), _POLAR_MERIDIANS), 360 / _POLAR_MERIDIANS
    dy = float(north - south) / ny
    cap = Grid("EPSG:4326", dx / 2 - 180, float(south) + dy / 2, dx, dy, _POLAR_MERIDIANS, ny)
    rows, columns = np.rint(grid.locate(*cap.latlon()))
    known = (rows >= 0) & (rows < grid.ny) & (columns >= 0) & (columns < grid.nx)
    resampled = np.full(cap.shape, np.nan)
    resampled[known] = values[rows[known].astype(int), columns[known].astype(int)]
    return cap, resampled
