"""Write observations as a case folder, which `Case` reads back."""

import json
import logging
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import replace
from pathlib import Path

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import inputs, miniseed
from fieldcast.stream.formats.stations import write_stations
from fieldcast.stream.formats.stationxml import write_stationxml
from fieldcast.stream.formats.tables import write_table
from fieldcast.stream.formats.topics import escape
from fieldcast.stream.model import observations as obs
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.places import Gain, Station, axis
from fieldcast.stream.model.quantities import PEAK_COLUMNS
from fieldcast.stream.model.times import iso

log = logging.getLogger(__name__)

_READING_COLUMNS = {
    "gauges.csv": (
        (obs.GaugeReading, obs.CounterReading),
        ("rain_mm", "interval_s", "total_mm", "wrap_mm"),
    ),
    "flow.csv": ((obs.FlowReading,), ("discharge_m3_s", "stage_m")),
}


def write_case(folder: Path, setup: AreaSetup, observations: Iterable[obs.Observation]) -> int:
    """`folder` must be new or empty. Gives the count of readings written; warns of the rest."""
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise BadInput(f"{folder} is not empty")
    stations = {station.id: station for station in setup.stations}
    readings: list[obs.Observation] = []
    reported: set[str] = set()
    left_out: Counter[str] = Counter()
    written = 0
    for observation in observations:
        if isinstance(observation, Station):
            stations[observation.id] = _moved(observation, stations.get(observation.id), reported)
        elif cause := _unwritable(observation, setup, stations):
            left_out[cause] += 1
        else:
            written += 1
            reported.add(getattr(observation, "station", ""))
            if isinstance(observation, obs.RadarFrame):
                _write_frame(folder / "radar" / escape(observation.source), observation)
            elif isinstance(observation, obs.Waveform):
                _write_waveform(folder / "waveforms", observation, stations)
            else:
                readings.append(observation)
    for cause, count in left_out.items():
        log.warning("readings left out: %d %s", count, cause)
    _write_readings(folder, readings, stations)
    _write_setup(folder, setup, list(stations.values()))
    return written


def _moved(station: Station, known: Station | None, reported: set[str]) -> Station:
    """A case has one place and one gain for a station: the last. Gains by channel are kept."""
    if known is None:
        return station
    by_channel = {key: gains for key, gains in known.gains.items() if "." in key}
    gains = {**by_channel, **station.gains} if station.gains else known.gains
    changed = (station.lat, station.lon, gains) != (known.lat, known.lon, known.gains)
    if changed and station.id in reported:
        log.warning("%r changed, and all its readings get its last place and gain", station.id)
    return replace(station, gains=gains)


def _unwritable(it: obs.Observation, setup: AreaSetup, stations: Container[str]) -> str | None:
    """Why an observation is left out, or None. The service could not have used it either."""
    if isinstance(it, obs.RadarFrame | obs.Hypocentre | Station):
        return None
    if it.station not in stations:
        return f"from the unknown station {it.station!r}"
    if isinstance(it, obs.Waveform) and not axis(it.channel):
        return f"of the channel {it.channel!r}, which has no direction"
    if isinstance(it, obs.FlowReading) and setup.basin is None:
        return "of rivers, as the area has no basin"
    return None


def _write_frame(folder: Path, frame: obs.RadarFrame) -> None:
    """As the plain radar payload, which loses nothing. A correction replaces its frame."""
    folder.mkdir(parents=True, exist_ok=True)
    name = iso(frame.time).replace(":", "")
    (folder / f"{name}.msgpack").write_bytes(inputs.encode("case", frame).payload)


def _write_waveform(folder: Path, waveform: obs.Waveform, stations: dict[str, Station]) -> None:
    """miniSEED has no unit, so samples that came in one are stored in terms of the gain."""
    if waveform.unit != "counts":
        station, code = stations[waveform.station], miniseed.seed_channel(waveform.channel)
        gain = station.gain(code, waveform.time, waveform.location)
        if gain is None or gain.unit != waveform.unit:
            gain = Gain(1.0, waveform.unit)
            gains = {**station.gains, f"{waveform.location}.{code}": (gain,)}
            stations[station.id] = replace(station, gains=gains)
        waveform = replace(waveform, samples=waveform.samples * gain.counts)
    elif (code := miniseed.seed_channel(waveform.channel)) != waveform.channel:
        gain = stations[waveform.station].gain(waveform.channel, waveform.time)
        if gain and gain.unit == "m/s":  # An accelerometer's code would not be given this gain.
            waveform = replace(waveform, channel=f"HH{code[-1]}")
    folder.mkdir(exist_ok=True)
    with (folder / f"{escape(waveform.station)}.mseed").open("ab") as file:
        file.writelines(miniseed.write_records(waveform))


def _write_readings(
    folder: Path, readings: list[obs.Observation], stations: dict[str, Station]
) -> None:
    for name, (kinds, columns) in _READING_COLUMNS.items():
        rows = [
            [iso(each.time), each.station, *(getattr(each, column, None) for column in columns)]
            for each in readings
            if isinstance(each, kinds)
        ]
        if rows:
            write_table(folder / name, ["time", "station", *columns], rows)
    peaks = [(stations[p.station], p) for p in readings if isinstance(p, obs.PeakReading)]
    if peaks:
        header = ["id", "lat", "lon", "time", *PEAK_COLUMNS.values(), "lower_bound"]
        rows = [
            [s.id, s.lat, s.lon, iso(p.time), *inputs.peak_values(p).values(), int(p.lower_bound)]
            for s, p in peaks
        ]
        write_table(folder / "peaks.csv", header, rows)
    if events := [inputs.hypocentre_values(e) for e in readings if isinstance(e, obs.Hypocentre)]:
        text = json.dumps(events if events[1:] else events[0], indent=1)
        (folder / "event.json").write_text(text + "\n", encoding="utf-8")


def _write_setup(folder: Path, setup: AreaSetup, stations: list[Station]) -> None:
    if stations:
        write_stations(folder / "stations.csv", stations)
    if by_channel := [each for each in stations if any("." in key for key in each.gains)]:
        write_stationxml(folder / "stations.xml", by_channel)
    if setup.sites:
        rows = ([site.id, site.lat, site.lon, site.vs30] for site in setup.sites)
        write_table(folder / "sites.csv", ["id", "lat", "lon", "vs30"], rows)
    if setup.basin:
        from fieldcast.stream.formats.basin import write_basin

        write_basin(folder / "basin.json", setup.basin)
