"""GeoJSON that users supply: outlines to draw, and the polygons of alert rules."""

from functools import partial
from pathlib import Path

import shapely

from fieldcast.stream.config.setup import GeoJson
from fieldcast.stream.formats.json_files import in_degrees, read_json
from fieldcast.stream.model.errors import BadInput, found_in


def read_features(path: Path, encoding: str | None = None) -> list[GeoJson]:
    """The features of a collection, a feature or a bare geometry, in degrees."""
    document = read_json(path, encoding)
    try:
        listed = document["features"] if document["type"] == "FeatureCollection" else [document]
        features = [each if each["type"] == "Feature" else {"geometry": each} for each in listed]
        drawn = [(f, shapely.geometry.shape(f["geometry"])) for f in features if f["geometry"]]
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        raise BadInput(f"{path} is not a GeoJSON geometry, feature or collection") from None
    with found_in(path):
        to_degrees = partial(in_degrees, crs=document.get("crs"))
        shapes = shapely.transform([shape for _, shape in drawn], to_degrees)
    return [
        {
            "type": "Feature",
            "properties": each["properties"] if isinstance(each.get("properties"), dict) else {},
            "geometry": shapely.geometry.mapping(shape),
        }
        for (each, _), shape in zip(drawn, shapes, strict=True)
    ]


def read_polygon(path: Path, encoding: str | None = None) -> GeoJson:
    """All the file's polygons as one geometry."""
    shapes = [shapely.geometry.shape(each["geometry"]) for each in read_features(path, encoding)]
    polygons = [shapely.make_valid(shape) for shape in shapes if "Polygon" in shape.geom_type]
    if not polygons:
        raise BadInput(f"{path} holds no polygon")
    return dict(shapely.geometry.mapping(shapely.union_all(polygons)))
