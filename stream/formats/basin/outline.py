"""A basin's GeoJSON geometry as rings of (lat, lon)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.flow.catchment import contains, lattice, ring_area
from fieldcast.stream.formats.json_files import in_degrees
from fieldcast.stream.model.basin import Ring
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.projection import LocalProjection


def read_rings(shape: Any, crs: Any = None) -> tuple[Ring, ...]:
    """The rings of a polygon, multipolygon or lone feature, the largest first."""
    if isinstance(shape, dict) and shape.get("type") == "FeatureCollection":
        features, crs = shape.get("features"), shape.get("crs", crs)
        shape = features[0] if isinstance(features, list) and len(features) == 1 else None
    if isinstance(shape, dict) and shape.get("type") == "Feature":
        shape, crs = shape.get("geometry"), shape.get("crs", crs)
    if not isinstance(shape, dict) or shape.get("type") not in ("Polygon", "MultiPolygon"):
        raise BadInput("a basin's outline must be one GeoJSON Polygon or MultiPolygon")
    coordinates: Any = shape.get("coordinates")
    parts = [coordinates] if shape["type"] == "Polygon" else coordinates
    try:
        corners = [np.array([p[:2] for p in ring], float) for part in parts for ring in part]
    except (TypeError, ValueError, KeyError, OverflowError):
        corners = []
    if not corners or any(c.ndim != 2 or c.shape[1] != 2 or len(c) < 3 for c in corners):
        raise BadInput("a polygon's coordinates must be rings of three or more [lon, lat] pairs")
    rings = [_degrees(ring, shape.get("crs", crs)) for ring in corners]
    sizes = [ring_area(ring) for ring in _on_plane(rings, rings[0])]
    return tuple(rings[n] for n in np.argsort(np.negative(sizes), kind="stable"))


def geometry(rings: Sequence[Ring]) -> dict[str, Any] | None:
    """GeoJSON for rings that come largest first, each hole with the part that holds it."""
    if not rings:
        return None
    plane = _on_plane(rings, rings[0])
    parts: dict[int, list[Any]] = {}
    for n, ring in enumerate(rings):
        around = [k for k in range(n) if np.mean(contains([plane[k]], plane[n])) > 0.5]
        owner = around[-1] if len(around) % 2 else n
        parts.setdefault(owner, []).append([(lon, lat) for lat, lon in ring])
    if len(parts) == 1:
        return {"type": "Polygon", "coordinates": parts[0]}
    return {"type": "MultiPolygon", "coordinates": list(parts.values())}


def area_km2(rings: Sequence[Ring]) -> float:
    """A ring that lies inside an odd number of others is a hole."""
    plane = _on_plane(rings, rings[0])
    total = 0.0
    for n, ring in enumerate(plane):
        hole = np.mean(contains(plane[:n], ring)) > 0.5
        total += -ring_area(ring) if hole else ring_area(ring)
    return total / 1e6


def share_inside(inner: Sequence[Ring], outer: Sequence[Ring]) -> float:
    points = lattice(_on_plane(inner, outer[0]), 100)
    return float(np.mean(contains(_on_plane(outer, outer[0]), points)))


def _on_plane(rings: Sequence[Ring], around: Ring) -> list[Floats]:
    plane = LocalProjection.around(*np.transpose(around))
    return [plane.points(*np.transpose(ring)) for ring in rings]


def _degrees(corners: Floats, crs: Any) -> Ring:
    lon, lat = in_degrees(corners, crs).T
    return tuple(zip(lat.tolist(), np.where(lon > 180, lon - 360, lon).tolist(), strict=True))
