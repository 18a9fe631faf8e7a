"""FDSN StationXML: positions, and each channel's overall sensitivity for each of its epochs."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import defusedxml.ElementTree

from fieldcast.stream.formats.payloads import number
from fieldcast.stream.model.errors import BadInput, found_in
from fieldcast.stream.model.places import Gain, Station, axis, checked_name, checked_position
from fieldcast.stream.model.text import read_text
from fieldcast.stream.model.times import iso, parse_time
from fieldcast.stream.model.units import motion_unit

log = logging.getLogger(__name__)

_VERTICAL_DIP_DEG, _REVERSED_DEG = 60, 45
"""A channel that dips more steeply than the first is vertical. One within the second of due west or
south is reversed. Both are a judgement, and allow for a badly aligned sensor."""


def read_stationxml(path: Path) -> list[Station]:
    """Ids are `NETWORK.STATION`. A station that has moved stands where its last epoch has it."""
    try:
        root = defusedxml.ElementTree.fromstring(read_text(path).lstrip())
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


def _station(name: str, element: Element, earlier: Station | None) -> Station:
    lat, lon = (number(element.findtext("{*}" + tag), tag) for tag in ("Latitude", "Longitude"))
    gains = dict(earlier.gains) if earlier else {}
    channels = element.findall("{*}Channel")
    for channel in channels:
        if gain := _gain(name, channel):
            key = _key(channel)
            gains[key] = (*gains.get(key, ()), _oriented(gain, channel, channels))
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
    return a.start < b.end and b.start < a.end and (a.counts, a.unit) != (b.counts, b.unit)


def _oriented(gain: Gain, channel: Element, channels: Iterable[Element]) -> Gain:
    """Up, east and north are positive. Some networks number the vertical 1, or a horizontal 3."""
    key, named = _key(channel), axis(channel.get("code", ""))
    dip, azimuth = _angle(channel, "Dip"), _angle(channel, "Azimuth")
    if dip is None or not named:
        return gain
    if _is_vertical(channel):
        counts = gain.counts if dip < 0 else -gain.counts
        return replace(gain, counts=counts, axis="" if named == "z" else "z")
    sensor = [other for other in channels if _key(other)[:-1] == key[:-1]]
    # A dip of 0 all round is a form that was left unfilled.
    if named == "z" and any(map(_is_vertical, sensor)):
        taken = {axis(other.get("code", "")) for other in sensor if not _is_vertical(other)}
        return replace(gain, axis="h2" if "h1" in taken else "h1")
    backwards = {"E": 270, "N": 180}.get(key[-1])
    if azimuth is not None and backwards and abs(azimuth % 360 - backwards) < _REVERSED_DEG:
        return replace(gain, counts=-gain.counts)
    return gain


def _angle(channel: Element, name: str) -> float | None:
    return number(channel.findtext("{*}" + name), name)


def _is_vertical(channel: Element) -> bool:
    return abs(_angle(channel, "Dip") or 0) > _VERTICAL_DIP_DEG


def _gain(station: str, channel: Element) -> Gain | None:
    """None for a channel that gives no sensitivity, or senses something other than motion."""
    sensitivity = channel.find("{*}Response/{*}InstrumentSensitivity")
    if sensitivity is None:
        return None
    counts = number(sensitivity.findtext("{*}Value"), "InstrumentSensitivity")
    motion = motion_unit(sensitivity.findtext("{*}InputUnits/{*}Name", ""))
    if not (counts and motion):
        return None
    if sensitivity.findtext("{*}OutputUnits/{*}Name", "").strip().lower() in ("v", "volt", "volts"):
        log.warning(
            "StationXML gives channel %s of %s in volts, not counts: it is left out",
            channel.get("code"),
            station,
        )
        return None
    gain = Gain(counts / motion[1], motion[0])
    # Open epochs are written with years such as 2599 or 3000, which we have no use for.
    if (start := channel.get("startDate", "")) > "1901":
        gain = replace(gain, start=parse_time(start))
    if (end := channel.get("endDate") or "9999") < "2199":
        gain = replace(gain, end=parse_time(end))
    return gain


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
    SubElement(channel, "Depth").text = "0"
    SubElement(channel, "Dip").text = "-90" if (gain.axis or axis(code)) == "z" else "0"
    sensitivity = SubElement(SubElement(channel, "Response"), "InstrumentSensitivity")
    SubElement(sensitivity, "Value").text = repr(gain.counts)
    SubElement(sensitivity, "Frequency").text = "1"
    for tag, unit in (("InputUnits", gain.unit.replace("s2", "s**2")), ("OutputUnits", "count")):
        SubElement(SubElement(sensitivity, tag), "Name").text = unit
