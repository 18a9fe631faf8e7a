"""Tell which of the tables a CSV file is, by its name or else by its headings."""

import re
from pathlib import Path

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats import records
from fieldcast.stream.formats.basin.rating import read_rating
from fieldcast.stream.formats.stations import read_sites, read_stations
from fieldcast.stream.offline.inspect.observations import describe, describe_places
from fieldcast.stream.offline.inspect.report import Report

_TYPICAL_HEADINGS = {
    "gauges": {"rainmm", "totalmm", "intervals"},
    "flow": {"dischargem3s", "flowm3s", "stagem", "levelm", "qm3s"},
    "peaks": {"pgams2", "pgvms", "pgdm", "sims", "intensity"},
    "sites": set(),
    "stations": set(),
}


def explain_table(path: Path, text: str, setup: AreaSetup | None, tables: TableSettings) -> Report:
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
