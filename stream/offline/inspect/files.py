"""Tell what a file is by its content, and read it with the reader that the service would use."""

import json
import re
from contextlib import suppress
from pathlib import Path

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.load import load_case_settings, load_config
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats import miniseed, payloads, records
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.formats.basin import read_basin
from fieldcast.stream.formats.basin.rating import read_rating
from fieldcast.stream.formats.case import Case
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.formats.json_files import read_json
from fieldcast.stream.formats.outlines import read_features
from fieldcast.stream.formats.radar import files as radar_files
from fieldcast.stream.formats.radar.crop import Crop
from fieldcast.stream.formats.radar.summary import summarise
from fieldcast.stream.formats.stations import read_sites, read_stations
from fieldcast.stream.formats.stationxml import read_stationxml
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.text import read_bytes, read_text
from fieldcast.stream.offline.inspect.messages import explain_saved
from fieldcast.stream.offline.inspect.observations import describe, describe_places
from fieldcast.stream.offline.inspect.report import Report, reporting_problems

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".geojson", ".toml", ".xml", ".xls", ".xlsx")
"""With spreadsheets, which the text reader refuses with advice."""
_TYPICAL_HEADINGS = {
    "gauges": {"rainmm", "totalmm", "intervals"},
    "flow": {"dischargem3s", "flowm3s", "stagem", "levelm", "qm3s"},
    "peaks": {"pgams2", "pgvms", "pgdm", "sims", "intensity"},
    "sites": set(),
    "stations": set(),
}


def explain_file(path: Path, setup: AreaSetup | None, topic: str | None, now: float) -> Report:
    """It has no `format` if nothing could be read. With `topic`, the file holds payloads."""
    report: Report = {"file": str(path)}
    with reporting_problems(report):
        if path.is_dir():
            report |= _folder(path, setup, now)
        elif topic:
            report |= explain_saved(_payloads(read_bytes(path)), topic, setup, now)
        else:
            report |= _file(path, setup, now)
    return report


def _file(path: Path, setup: AreaSetup | None, now: float) -> Report:
    head = radar_files.head_of(path)
    area = setup or AreaSetup("area")
    if miniseed.is_miniseed(head):
        read = miniseed.read_records(read_bytes(path), most=float("inf"))
        losses = {"left_out": read.losses()} if read.left_out else {}
        return {"format": "miniSEED"} | describe(read.checked(), setup) | losses
    is_radar = radar_files.format_of(head) is not None
    is_named_as_text = path.suffix.lower() in _TEXT_SUFFIXES
    if not is_named_as_text and payloads.is_object(head) and 0x80 <= head[0] <= 0xDE:  # msgpack
        return explain_saved([read_bytes(path)], None, setup, now)
    is_text = b"\0" not in head or head[:2] in (b"\xff\xfe", b"\xfe\xff")
    if (is_named_as_text or is_text) and not is_radar:
        return _text(path, setup, area.settings.tables, now)
    return summarise(path, path.name, Crop.of(area), area.settings.radar)


def _text(path: Path, setup: AreaSetup | None, tables: TableSettings, now: float) -> Report:
    text = read_text(path, tables.encoding).strip()
    if path.suffix.lower() == ".toml":
        return _config(path, text)
    if text.startswith("<"):
        if text.startswith(("<VRTDataset", "<volume ")):
            radar_files.require_format(text.encode())
        return {"format": "StationXML", "stations": describe_places(read_stationxml(path))}
    if not text.startswith(("{", "[")):
        return _table(path, text, setup, tables)
    if len(lines := _payloads(text.encode())) > 1:
        return explain_saved(lines, None, setup, now)
    document = read_json(path, tables.encoding)
    keys = {key.strip().lower() for key in document} if isinstance(document, dict) else set()
    if keys & {"outlet", "area_km2", "polygon"} or path.stem == "basin":
        return _basin(path, tables)
    if "type" in keys and keys & {"features", "geometry", "coordinates"}:
        with suppress(BadInput):
            return _basin(path, tables)
        return {"format": "GeoJSON outlines", "features": len(read_features(path, tables.encoding))}
    if not keys or {"time", "lat", "lon"} <= keys or path.stem == "event":
        return {"format": "event"} | describe(records.read_events(path))
    return explain_saved(lines, None, setup, now)


def _payloads(data: bytes) -> list[bytes]:
    """One to a line if the first line is a whole object or number; else all as one."""
    lines = [line for line in data.splitlines() if line.strip()]
    with suppress(ValueError, IndexError, RecursionError):
        if lines[0].startswith(b"{'") or isinstance(json.loads(lines[0]), dict | int | float):
            return lines
    return [data]


def _basin(path: Path, tables: TableSettings) -> Report:
    parts = {
        part.outlet: {
            "area_km2": part.area_km2,
            "local_area_km2": round(part.local_area_km2, 3),
            "gauged_upstream": [inner.outlet for inner in part.interior],
            "outline_corners": len(part.outline),
            "rating_rows": len(part.rating),
        }
        for part in read_basin(path, tables).walk()
    }
    return {"format": "basin", "gauges": parts}


def _config(path: Path, text: str) -> Report:
    if not re.search(r"^\s*\[*\s*(areas|mqtt|http|state)\b", text, re.MULTILINE):
        settings = load_case_settings(path, None)[0]
        given = settings.model_dump(mode="json", exclude_unset=True)
        return {"format": "one area's settings", "settings": given}
    config = load_config(path)
    areas = {name: _area(load_area(name, each, config.dask)) for name, each in config.areas.items()}
    return {"format": "config", "areas": areas}


def _area(setup: AreaSetup) -> Report:
    report: Report = {"monitors": list(setup.settings.monitors)}
    report |= {"listens_to": Decoder(setup).filters, "publishes": setup.settings.published()}
    for name, places in (("stations", setup.stations), ("sites", setup.sites)):
        report |= {name: describe_places(places)} if places else {}
    return report


def _folder(folder: Path, setup: AreaSetup | None, now: float) -> Report:
    try:
        case = Case(folder)
    except BadInput:
        paths = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
        files = {path.name: explain_file(path, setup, None, now) for path in paths}
        return {"format": "folder", "files": files}
    own = case.setup(setup.settings if setup else AreaSettings())
    report: Report = {"format": "case folder", "could_feed": list(case.monitors)}
    report |= {"stations": describe_places(own.stations)}
    return report | describe(case.observations(own), own)


def _table(path: Path, text: str, setup: AreaSetup | None, tables: TableSettings) -> Report:
    """Tell which of the tables a CSV file is, by its name or else by its headings."""
    cells = re.split(r"[,;\t|\n]", "\n".join(text.split("\n", 30)[:30]).lower())
    headings = {re.sub(r"[\W_]", "", cell.replace("³", "3").replace("²", "2")) for cell in cells}
    kind = path.stem.lower()
    if kind not in _TYPICAL_HEADINGS:
        kind = next(
            (kind for kind, typical in _TYPICAL_HEADINGS.items() if typical & headings), "stations"
        )
    report: Report = {"format": f"table of {kind}"}
    match kind:
        case "gauges":
            return report | describe(records.read_gauges(path, tables), setup)
        case "flow" if not any("time" in heading or "date" in heading for heading in headings):
            return _rating(path, tables)
        case "flow":
            return report | describe(records.read_flow(path, tables), setup)
        case "peaks":
            stations, peaks = records.read_peaks(path, 0.0, tables)
            report |= describe([*stations, *peaks])
            if not any(peak.time for peak in peaks) and "peaks" in report:
                report["peaks"]["time"] = "that of the event"
            return report
        case "sites":
            return report | {"sites": describe_places(read_sites(path, tables))}
    return report | {"stations": describe_places(read_stations(path, tables))}


def _rating(path: Path, tables: TableSettings) -> Report:
    rows = read_rating(path.name, path.parent, tables)
    ranges = ({"least": min(column), "most": max(column)} for column in zip(*rows, strict=True))
    report = {"format": "rating table", "rows": len(rows)}
    return report | dict(zip(("stage_m", "discharge_m3_s"), ranges, strict=True))
