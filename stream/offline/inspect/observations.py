"""Sum up observations, however many, in the units that the monitors get."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.inputs import hypocentre_values, peak_values, reading_values
from fieldcast.stream.model import observations as obs
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.times import iso
from fieldcast.stream.offline.inspect.report import Report, shortened

_HEADINGS = {
    obs.GaugeReading: "rain",
    obs.CounterReading: "rain_counters",
    obs.RadarFrame: "radar",
    obs.FlowReading: "flow",
    obs.Waveform: "waveforms",
    obs.PeakReading: "peaks",
    obs.Hypocentre: "events",
}
"""The report's section for each kind of observation."""


@dataclass
class _ValueRanges:
    """A running summary: the distinct texts, and the least and greatest of each number."""

    count: int = 0
    names: dict[str, dict[str, None]] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def add(self, values: Iterable[tuple[str, Any]]) -> None:
        self.count += 1
        for key, value in values:
            if isinstance(value, str):
                self.names.setdefault(key, {})[value] = None
            elif value is not None and not np.isnan(value):
                least, most = self.ranges.get(key, (value, value))
                self.ranges[key] = min(least, value), max(most, value)

    def report(self) -> Report:
        found: Report = {"count": self.count}
        found |= {key: shortened(sorted(names)) for key, names in self.names.items()}
        for key, ends in self.ranges.items():
            least, most = (iso(end) if key == "time" else float(f"{end:.7g}") for end in ends)
            found[key] = {"least": least, "most": most}
        return found


def describe(observations: Iterable[obs.Observation], setup: AreaSetup | None = None) -> Report:
    """A section for each kind of observation. With `setup`, also the stations it would refuse."""
    summaries: dict[str, _ValueRanges] = {}
    placed: list[Station] = []
    stations = {station.id: station for station in setup.stations} if setup else {}
    unknown, without_gain = set(), set()
    for each in observations:
        if isinstance(each, Station):
            placed.append(each)
            continue
        summaries.setdefault(_HEADINGS[type(each)], _ValueRanges()).add(_values(each))
        if setup and not isinstance(each, obs.RadarFrame | obs.Hypocentre):
            if (station := stations.get(each.station)) is None:
                unknown.add(each.station)
            elif isinstance(each, obs.Waveform) and not _has_gain(each, station):
                without_gain.add(f"{each.station} {each.channel}")
    report: Report = {heading: summary.report() for heading, summary in summaries.items()}
    if placed:
        report["stations"] = describe_places(placed)
    if unknown:
        report["refused_as_unknown_stations"] = shortened(sorted(unknown))
    if without_gain:
        report["refused_for_shaking_as_counts_with_no_gain"] = shortened(sorted(without_gain))
    return report


def describe_places(places: Sequence[Station | Site]) -> Report:
    summary = _ValueRanges()
    for place in places:
        values: list[tuple[str, Any]] = [("ids", place.id), ("lat", place.lat), ("lon", place.lon)]
        values.append(("vs30_m_s", place.vs30))
        if isinstance(place, Station):
            values.append(("kinds", place.kind))
            for key, gains in place.gains.items():
                values.append(("gains_for", key))
                values += [(f"counts_per_{g.unit.replace('/', '_')}", g.counts) for g in gains]
        summary.add(values)
    return summary.report()


def _has_gain(waveform: obs.Waveform, station: Station) -> bool:
    gain = station.gain(waveform.channel, waveform.time, waveform.location)
    return waveform.unit != "counts" or gain is not None


def _values(it: obs.Observation) -> list[tuple[str, Any]]:
    match it:
        case obs.GaugeReading() | obs.CounterReading() | obs.FlowReading():
            own: Report = reading_values(it)
        case obs.PeakReading():
            own = peak_values(it)
        case obs.Hypocentre():
            return [*(hypocentre_values(it) | {"time": it.time}).items()]
        case obs.RadarFrame():
            own = {"sources": it.source, "cells": f"{it.grid.nx} x {it.grid.ny}", "time": it.time}
            peak = float(np.fmax.reduce(it.rate, axis=None))
            return [*own.items(), ("interval_s", it.interval_s), ("max_mm_h", peak)]
        case obs.Waveform():
            samples = f"samples_{it.unit.replace('/', '_')}"
            return [
                *{"stations": it.station, "time": it.time, "rate_hz": it.rate_hz}.items(),
                ("channels", f"{it.location}.{it.channel}".lstrip(".")),
                ("time", it.end - 1 / it.rate_hz),
                *((samples, float(end)) for end in (it.samples.min(), it.samples.max())),
            ]
        case _:
            return []
    return [("stations", it.station), ("time", it.time), *own.items()]
