"""Each station's health, from its quality flags and its silence."""

from collections import defaultdict
from typing import Any

from fieldcast.stream.area_status import Arrival
from fieldcast.stream.formats.maps import geojson
from fieldcast.stream.model.observations import (
    STATION_KINDS,
)
from fieldcast.stream.model.times import iso
from fieldcast.stream.web.page_data import PageData


def stations(area: PageData) -> dict[str, Any]:
    """GeoJSON. `health` is `ok`, `flagged`, `silent`, or `unheard` since the service started."""
    now = area.clock()
    # A reading that waits in a backlog is no fault of its station.
    read_up_to = now - area.status.backlog_age_s(now)
    flags = defaultdict(list)
    for flag in area.status.flags():
        flags[flag.station].append(f"{flag.check}: {flag.reason}")
    known = area.status.stations()
    details = {}
    for station, latest in known:
        details[station.id] = {
            "kind": station.kind or (STATION_KINDS.get(latest.kind) if latest else None),
            "health": _health(latest, station.id in flags, read_up_to),
            "flags": flags.get(station.id, []),
            "time": iso(round(latest.time)) if latest else None,
            "age_s": round(now - latest.received) if latest else None,
        }
    return geojson.stations((station for station, _ in known), details)


def _health(latest: Arrival | None, flagged: bool, now: float) -> str:
    if latest and latest.is_silent(now):
        return "silent"
    if flagged:
        return "flagged"
    return "ok" if latest else "unheard"
