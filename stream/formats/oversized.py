"""The sizes of publications, and what can be sent in place of one that is too large."""

import json
from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate

import msgpack

from fieldcast.stream.formats.topics import Publication, product_of
from fieldcast.stream.model.grid import Grid

_HEADER_BYTES = 9
"""The most that a PUBLISH packet adds to its topic and payload (MQTT 3.1.1, section 3.3)."""
_COUNT_BYTES = 8
"""Room for the numbers that say which part of the whole a message holds."""
_MAP_HEADER_BYTES = 2048
"""Room for a map's topic, its grid and the names of its layers."""
_STATION_BYTES = 170
"""A row of the event's table with every peak, and an id of a dozen characters."""


def packet_bytes(topic: str, payload: bytes) -> int:
    """The size that a broker compares with its limit, at most."""
    return _HEADER_BYTES + len(topic.encode()) + len(payload)


def map_bytes(grid: Grid, layers: int) -> int:
    """The size of a message with this many layers or members, if they do not compress."""
    return _MAP_HEADER_BYTES + 4 * grid.nx * grid.ny * layers


def event_bytes(stations: int) -> int:
    """About the size of an event that this many stations have recorded."""
    return _STATION_BYTES * (stations + 2)


def split_ensemble(publication: Publication, most_bytes: int) -> list[Publication]:
    """Its members over several messages; none if it is no ensemble, or a member is too large."""
    if product_of(publication.topic) != "ensemble":
        return []
    body = msgpack.unpackb(publication.payload)
    members, first = body["members"], body["first"]

    def part(start: int, count: int) -> Publication:
        changes = {"first": first + start, "members": members[start : start + count]}
        return replace(publication, payload=msgpack.packb(body | changes))

    room = most_bytes - packet_bytes(publication.topic, part(0, 0).payload) - _COUNT_BYTES
    step = room // max(len(msgpack.packb(member)) for member in members)
    return [part(start, step) for start in range(0, len(members), step)] if step > 0 else []


def shortened_event(publication: Publication, most_bytes: int) -> Publication | None:
    """The event with as many of its most shaken stations as fit; None if it is no event."""
    if product_of(publication.topic) != "event":
        return None
    body = json.loads(publication.payload)
    stations = sorted(body["stations"], key=_shaking, reverse=True)
    total = len(stations) + body.get("stations_omitted", 0)

    def keeping(count: int) -> Publication:
        changes = {"stations": stations[:count], "stations_omitted": total - count}
        return replace(publication, payload=_compact(body | changes))

    room = most_bytes - packet_bytes(publication.topic, keeping(0).payload)
    ends = list(accumulate(len(_compact(station)) + 1 for station in stations))
    return keeping(bisect_right(ends, room))


def _shaking(station: dict[str, float | None]) -> list[tuple[bool, float]]:
    """Stations rank by intensity, and those that report none by their other peaks."""
    peaks = (station.get(key) for key in ("intensity", "pga_m_s2", "pgv_m_s", "si_m_s", "pgd_m"))
    return [(peak is not None, peak or 0.0) for peak in peaks]


def _compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()
