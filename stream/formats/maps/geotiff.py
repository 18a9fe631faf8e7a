"""A field as a north-up GeoTIFF, with one named float32 band for each layer."""

import io
from xml.sax.saxutils import escape

import numpy as np
import pyproj

from fieldcast.stream.formats.maps.palettes import layer_unit
from fieldcast.stream.model.products import Field
from fieldcast.stream.model.projection import unshifted
from fieldcast.stream.model.times import iso

# TIFF tags and GeoTIFF keys (OGC 19-008r4), and GDAL's two tags.
_PIXEL_SCALE, _TIEPOINT, _KEY_DIRECTORY, _KEY_TEXT = 33550, 33922, 34735, 34737
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_MODEL_TYPE, _RASTER_TYPE, _GEODETIC_CRS, _PROJECTED_CRS, _CITATION = 1024, 1025, 2048, 3072, 3073
_PROJECTED, _GEOGRAPHIC, _USER_DEFINED, _PIXEL_IS_AREA = 1, 2, 32767, 1

Tag = tuple[int, str, int, object, bool]


def field_bytes(field: Field) -> bytes:
    import tifffile

    grid = field.grid
    bands = np.stack(list(field.layers.values()), dtype=np.float32)
    bands = bands[:, :: -1 if grid.dy > 0 else 1, :: -1 if grid.dx < 0 else 1]
    width, height = abs(grid.dx), abs(grid.dy)
    corner = float(grid.x.min()) - width / 2, float(grid.y.max()) + height / 2
    tags: list[Tag] = [
        (_PIXEL_SCALE, "d", 3, (width, height, 0.0), True),
        (_TIEPOINT, "d", 6, (0.0, 0.0, 0.0, *corner, 0.0), True),
        *_system_tags(unshifted(grid.crs)),
        (_GDAL_METADATA, "s", 0, _metadata(field).encode(), True),
        (_GDAL_NODATA, "s", 0, "nan", True),
    ]
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        bands,
        photometric="minisblack",
        planarconfig="separate" if len(bands) > 1 else None,
        compression="zlib",
        software="fieldcast",
        metadata=None,
        extratags=tags,
        maxworkers=1,
    )
    return buffer.getvalue()


def _system_tags(crs: pyproj.CRS) -> list[Tag]:
    code, text = crs.to_epsg(min_confidence=100), b""
    if code and code < _USER_DEFINED:
        model = _PROJECTED if crs.is_projected else _GEOGRAPHIC
        system = (_PROJECTED_CRS if crs.is_projected else _GEODETIC_CRS, 0, 1, code)
    else:
        # How GDAL and ArcGIS both store a system that has no code.
        model, text = _USER_DEFINED, f"ESRI PE String = {_wkt(crs)}|".encode("ascii", "replace")
        system = (_CITATION, _KEY_TEXT, len(text), 0)
    keys = (1, 1, 0, 3, _MODEL_TYPE, 0, 1, model, _RASTER_TYPE, 0, 1, _PIXEL_IS_AREA, *system)
    directory: Tag = (_KEY_DIRECTORY, "H", len(keys), keys, True)
    return [directory, (_KEY_TEXT, "s", 0, text, True)] if text else [directory]


def _wkt(crs: pyproj.CRS) -> str:
    """Esri's dialect where it can say the system. It has no words for a rotated pole."""
    try:
        return crs.to_wkt("WKT1_ESRI")
    except pyproj.exceptions.CRSError:
        return crs.to_wkt()


def _metadata(field: Field) -> str:
    about = {"quantity": field.quantity, "time": iso(field.time), "covered": f"{field.covered:g}"}
    about |= {"event": field.event} if field.event else {}
    items = [f'<Item name="{name}">{escape(value)}</Item>' for name, value in about.items()]
    for band, layer in enumerate(field.layers):
        for role, value in ("description", layer), ("unittype", layer_unit(field.quantity, layer)):
            item = f'name="{role.upper()}" sample="{band}" role="{role}"'
            items.append(f"<Item {item}>{escape(value)}</Item>")
    return f"<GDALMetadata>{''.join(items)}</GDALMetadata>"
