"""FDSN StationXML: positions, and each channel's gain, depth and direction in each epoch."""

import codecs
import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import defusedxml.ElementTree

from fieldcast.stream.formats.payloads import number
from fieldcast.stream.formats.response import read_gains, write_response
from fieldcast.stream.model.errors import BadInput, found_in
from fieldcast.stream.model.places import Gain, Station, axis, checked_name, checked_position
from fieldcast.stream.model.text import read_bytes, read_text
from fieldcast.stream.model.times import iso, parse_time

log = logging.getLogger(__name__)

_VERTICAL_DIP_DEG, _REVERSED_DEG = 60, 45
"""A channel that dips more steeply than the first is vertical. One within the second of due west or
south is reversed. Both are a judgement, and allow for a badly aligned sensor."""
_LEAST_APART_DEG = 45
"""Two horizontals that are nearer than this to one line have azimuths that were left unfilled."""


def read_stationxml(path: Path) -> list[Station]:
    """Ids are `NETWORK.STATION`. A station that has moved stands where its last epoch has it."""
    try:
        root = defusedxml.ElementTree.fromstring(read_text(path, _code_page(path)).lstrip())
    except (ElementTree.ParseError, defusedxml.DefusedXmlException) as error:
        raise BadInput(f"{path} is not valid XML: {error}") from None
    if not root.tag.endswith("FDSNStationXML"):
        raise BadInput(f"{path} is not StationXML: its root is {root.tag!r:.80}")
    stations: dict[str, Station] = {}
    epochs = [
        (f"{network.get('code', '')}.{element.get('code', '')}".lstrip("."), element)
        for network in root.iterfind("{*}Network")
        for element in network.iterfind("{*}Station")
    ]
    for name, element in sorted(epochs, key=lambda epoch: epoch[1].get("startDate", "")):
        with found_in(f"{path}, station {name}"):
            stations[name] = _station(checked_name(name), element, stations.get(name))
    for station in stations.values():
        _warn_of_overlaps(station)
    return [replace(each, gains=_with_bare_codes(each.gains)) for each in stations.values()]


def write_stationxml(path: Path, stations: Iterable[Station]) -> None:
    """The stations that have gains by channel code, with as much as `read_stationxml` needs."""
    root = Element("FDSNStationXML", xmlns="http://www.fdsn.org/xml/station/1", schemaVersion="1.2")
    SubElement(root, "Source").text = "fieldcast"
    SubElement(root, "Created").text = iso(0)
    for station in stations:
        network, _, code = station.id.rpartition(".")
        element = _placed(SubElement(root, "Network", code=network), "Station", code, station)
        SubElement(SubElement(element, "Site"), "Name").text = station.id
        for key in filter(lambda key: "." in key, station.gains):
            for gain in station.gains[key]:
                _add_channel(element, station, key, gain)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _code_page(path: Path) -> str | None:
    """The encoding that the file declares, if we know it. An editor may belie a claim of UTF-8."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", read_bytes(path), re.I)
    try:
        return codecs.lookup(declared[1].decode()).name if declared else None
    except LookupError:
        return None


def _station(name: str, element: Element, earlier: Station | None) -> Station:
    lat, lon = (number(element.findtext("{*}" + tag), tag) for tag in ("Latitude", "Longitude"))
    gains = dict(earlier.gains) if earlier else {}
    channels = element.findall("{*}Channel")
    for channel in channels:
        for gain in read_gains(name, channel):
            key, (start, end) = _key(channel), _epoch(channel)
            gain = replace(gain, start=start, end=end, depth_m=_depth_m(channel, element))
            gain = _with_azimuth(name, _oriented(gain, channel, channels), channel, channels)
            gains[key] = (*gains.get(key, ()), gain)
    return Station(name, *checked_position(lat, lon), "seismic", gains=gains)


def _key(channel: Element) -> str:
    return f"{channel.get('locationCode', '').strip(' -')}.{channel.get('code', '')}"


def _with_bare_codes(gains: Mapping[str, tuple[Gain, ...]]) -> dict[str, tuple[Gain, ...]]:
    """Add each gain under its bare channel code too, unless the locations disagree about it."""
    by_code: dict[str, list[tuple[str, Gain]]] = defaultdict(list)
    for key, epochs in gains.items():
        by_code[key.partition(".")[2]] += [(key, gain) for gain in epochs]
    bare = {
        code: tuple(
            gain
            for key, gain in listed
            if not any(at != key and _conflict(gain, other) for at, other in listed)
        )
        for code, listed in by_code.items()
    }
    return {**gains, **bare}


def _conflict(a: Gain, b: Gain) -> bool:
    """A gain that was worked out is compared with others of its kind, and a stated one likewise."""
    overlap = a.start < b.end and b.start < a.end and a.in_fingerprint == b.in_fingerprint
    return overlap and (a.counts, a.unit) != (b.counts, b.unit)


def _warn_of_overlaps(station: Station) -> None:
    for key, gains in station.gains.items():
        if any(_conflict(*pair) for pair in combinations(gains, 2)):
            log.warning(
                "StationXML gives channel %s of %s epochs that overlap, with different gains: "
                "the one that began last is used",
                key.lstrip("."),
                station.id,
            )


def _oriented(gain: Gain, channel: Element, channels: Iterable[Element]) -> Gain:
    """Up, east and north are positive. Some networks number the vertical 1, or a horizontal 3."""
    key, named = _key(channel), axis(channel.get("code", ""))
    dip = _value(channel, "Dip")
    if dip is None or not named:
        return gain
    if _is_vertical(channel):
        return replace(gain if dip < 0 else _turned_round(gain), axis="" if named == "z" else "z")
    sensor = [other for other in channels if _key(other)[:-1] == key[:-1]]
    # A dip of 0 all round is a form that was left unfilled.
    if named == "z" and any(map(_is_vertical, sensor)):
        taken = {axis(other.get("code", "")) for other in sensor if not _is_vertical(other)}
        return replace(gain, axis="h2" if "h1" in taken else "h1")
    return _turned_round(gain) if _is_reversed(channel) else gain


def _turned_round(gain: Gain) -> Gain:
    return replace(gain, counts=-gain.counts, is_reversed=True)


def _is_reversed(channel: Element) -> bool:
    azimuth, backwards = _value(channel, "Azimuth"), {"E": 270, "N": 180}.get(_key(channel)[-1])
    if azimuth is None or backwards is None or _value(channel, "Dip") is None:
        return False
    return abs(azimuth % 360 - backwards) < _REVERSED_DEG


def _with_azimuth(station: str, gain: Gain, channel: Element, channels: Iterable[Element]) -> Gain:
    """A horizontal's azimuth, once it is turned round, if its sensor's other one bears it out."""
    key, azimuth = _key(channel), _value(channel, "Azimuth")
    if azimuth is None or (gain.axis or axis(channel.get("code", ""))) not in ("h1", "h2"):
        return gain
    partners = [
        (_epoch(other)[0] == gain.start, angle)
        for other in channels
        if _key(other) != key and _key(other)[:-1] == key[:-1] and _is_horizontal(other)
        if _epoch(other)[0] < gain.end and gain.start < _epoch(other)[1]
        if (angle := _value(other, "Azimuth")) is not None
    ]
    partner = max(partners)[1] if partners else azimuth + 90
    if abs((azimuth - partner) % 180 - 90) > 90 - _LEAST_APART_DEG:
        log.warning(
            "StationXML points channel %s of %s along its other horizontal: it is not rotated",
            key.lstrip("."),
            station,
        )
        return gain
    is_nearer_east = _turn_to_east(azimuth) < _turn_to_east(partner)
    azimuth = (azimuth + 180 * _is_reversed(channel)) % 360
    return replace(gain, azimuth_deg=azimuth, compass_axis="h1" if is_nearer_east else "h2")


def _turn_to_east(azimuth: float) -> tuple[float, float]:
    """The angle to the line from east to west, and its sign, which settles a tie."""
    turn = azimuth % 180 - 90
    return abs(turn), turn


def _is_horizontal(channel: Element) -> bool:
    """A `Z` with no dip is a vertical whose form was left unfilled."""
    return not _is_vertical(channel) and not _key(channel).endswith("Z")


def _depth_m(channel: Element, station: Element) -> float:
    """Some files leave the depth at 0, and show a borehole or a roof by the elevation alone."""
    ground, sensor = _value(station, "Elevation"), _value(channel, "Elevation")
    return _value(channel, "Depth") or (ground - sensor if ground and sensor else 0.0)


def _value(element: Element, name: str) -> float | None:
    return number(element.findtext("{*}" + name), name)


def _is_vertical(channel: Element) -> bool:
    return abs(_value(channel, "Dip") or 0) > _VERTICAL_DIP_DEG


def _epoch(channel: Element) -> tuple[float, float]:
    """Open epochs are written with years such as 2599 or 3000, which we have no use for."""
    start, end = channel.get("startDate", ""), channel.get("endDate") or "9999"
    return (
        parse_time(start) if start > "1901" else -math.inf,
        parse_time(end) if end < "2199" else math.inf,
    )


def _placed(parent: Element, tag: str, code: str, station: Station) -> Element:
    element = SubElement(parent, tag, code=code)
    for name, value in (("Latitude", station.lat), ("Longitude", station.lon), ("Elevation", 0)):
        SubElement(element, name).text = repr(value)
    return element


def _add_channel(parent: Element, station: Station, key: str, gain: Gain) -> None:
    location, _, code = key.partition(".")
    channel = _placed(parent, "Channel", code, station)
    channel.set("locationCode", location)
    for name, time in (("startDate", gain.start), ("endDate", gain.end)):
        if math.isfinite(time):
            channel.set(name, iso(time))
    SubElement(channel, "Depth").text = repr(gain.depth_m)
    if gain.azimuth_deg is not None:
        SubElement(channel, "Azimuth").text = repr(gain.azimuth_deg)
    SubElement(channel, "Dip").text = "-90" if (gain.axis or axis(code)) == "z" else "0"
    write_response(channel, gain)
