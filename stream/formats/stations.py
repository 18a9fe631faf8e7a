"""Stations and sites, from a table or from the values of a message."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import cast, get_args

from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats.tables import CsvTable, write_table
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput, found_in
from fieldcast.stream.model.places import (
    Gain,
    SensedUnit,
    Site,
    Station,
    StationKind,
    checked_position,
)

PLACE_COLUMNS = {
    "id": ("station", "station_id", "site", "site_id", "code", "name"),
    "lat": ("latitude",),
    "lon": ("longitude", "long", "lng"),
    "vs30": ("vs30_m_s",),
}
GAIN_COLUMNS: dict[str, tuple[str, SensedUnit]] = {
    f"counts_per_{unit.replace('/', '_')}{suffix}": (key, unit)
    for unit in get_args(SensedUnit)
    for suffix, key in (("", "*"), ("_h1", "h1"), ("_h2", "h2"), ("_z", "z"))
}
"""The key in `Station.gains`, and the unit, that each column gives."""
NUMBERS = ("lat", "lon", "vs30", *GAIN_COLUMNS)

_COLUMNS = PLACE_COLUMNS | dict.fromkeys(("kind", *GAIN_COLUMNS), ())


def station(name: str, kind: str, numbers: Mapping[str, float | None]) -> Station:
    if kind and kind.lower() not in get_args(StationKind):
        raise BadInput(f"kind must be rain, flow or seismic, not {kind!r:.40}")
    vs30 = numbers.get("vs30") or None
    if vs30 is not None and not 10 <= vs30 <= 10_000:
        raise BadInput(f"vs30 must be in m/s, from 10 to 10,000, not {vs30:g}")
    gains: dict[str, tuple[Gain, ...]] = {}
    for column, (key, unit) in GAIN_COLUMNS.items():
        if (counts := numbers.get(column)) == 0:
            raise BadInput(f"{column} must not be 0")
        if counts is not None:
            # An accelerometer's gain goes last, so that a code which names no kind takes it.
            others = (replace(gain, in_fingerprint=False) for gain in gains.get(key, ()))
            gains[key] = (Gain(counts, unit), *others)
    lat, lon = checked_position(numbers.get("lat"), numbers.get("lon"))
    return Station(name, lat, lon, cast(StationKind | None, kind.lower() or None), vs30, gains)


def station_values(station: Station) -> dict[str, float | str | None]:
    """The inverse of `station`. Gains by channel code or by date need StationXML instead."""
    values: dict[str, float | str | None] = {"lat": station.lat, "lon": station.lon}
    values |= {"kind": station.kind, "vs30": station.vs30}
    for column, (key, unit) in GAIN_COLUMNS.items():
        gains = [gain.counts for gain in station.gains.get(key, ()) if gain.unit == unit]
        values[column] = gains[-1] if gains else None
    return values


def stations_in(table: CsvTable) -> list[Station]:
    """One for each id. A row may be repeated, but not contradicted."""
    columns = {column: table.numbers(column) for column in NUMBERS if column in table}
    found: dict[str, Station] = {}
    for row, (name, kind) in enumerate(zip(table.names("id"), table.texts("kind"), strict=True)):
        with found_in(table.where(row)):
            new = station(name, kind, {column: columns[column][row] for column in columns})
            if found.setdefault(name, new) != new:
                raise BadInput(f"the id {name!r} is already given, with other values")
            if len(found) > limits.STATIONS:
                raise BadInput(f"the table is past the limit of {limits.STATIONS:,} stations")
    return list(found.values())


def read_stations(path: Path, settings: TableSettings | None = None) -> list[Station]:
    return stations_in(CsvTable(path, _COLUMNS, ("id", "lat", "lon"), settings))


def read_sites(path: Path, settings: TableSettings | None = None) -> list[Site]:
    table = CsvTable(path, PLACE_COLUMNS, ("id", "lat", "lon"), settings)
    return [each.as_site() for each in stations_in(table)]


def write_stations(path: Path, stations: Iterable[Station]) -> None:
    rows = [{"id": each.id} | station_values(each) for each in stations]
    extra = [name for name in ("kind", *NUMBERS[2:]) if any(row[name] for row in rows)]
    header = ["id", "lat", "lon", *extra]
    write_table(path, header, ([row[name] for name in header] for row in rows))
