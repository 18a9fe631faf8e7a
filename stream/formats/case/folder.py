"""A case folder: recorded inputs, in files with fixed names, any of which may be absent."""

import heapq
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from fieldcast.estimators.shaking.measures import MEASURES, levels, possible
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.dask import DaskSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats import records
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.formats.case import recordings
from fieldcast.stream.formats.waveforms import by_the_second, joined
from fieldcast.stream.model import observations as obs
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.hypocentres import StrongestPeaks, newest_revisions, same_earthquake
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.times import iso
from fieldcast.stream.specs import MONITORS, MonitorName, spec

log = logging.getLogger(__name__)

Stamped = tuple[float, obs.Observation]
"""An observation with the data time at which it is complete and could have been sent."""

_SETTING_FILES = {
    "stations": "stations.csv",
    "inventory": "stations.xml",
    "sites": "sites.csv",
    "basin": "basin.json",
}
RECORDINGS = (
    *dict.fromkeys(name for each in MONITORS for name in spec(each).case_files),
    "event.json",
)
_FILES = (*RECORDINGS, *_SETTING_FILES.values())


class Case:
    """Reads a case folder: the area's setup, and its observations in order of time."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise BadInput(f"{folder}: no such case folder")
        self.folder = folder
        self.monitors = tuple(
            name for name in MONITORS if any(map(self._has, spec(name).case_files))
        )
        """The monitors that the files could feed."""
        self.end: float | None = None
        """The last stamp of the tables and waveforms, once `stamped` has read them."""
        if not self.monitors:
            raise BadInput(f"{folder} holds no recordings: none of {', '.join(RECORDINGS[:-1])}")

    def setup(
        self,
        settings: AreaSettings | None = None,
        *,
        monitor: MonitorName | None = None,
        sites: Path | None = None,
        dask: DaskSettings | None = None,
        stations_as_sites: bool = False,
    ) -> AreaSetup:
        """`settings`, with the case's own files in place of those that it names.

        It runs `monitor`, or else each one that the files feed and that is replayed by default.
        """
        if monitor and monitor not in self.monitors:
            raise BadInput(
                f"{self.folder}: {monitor} needs {' or '.join(spec(monitor).case_files)}"
            )
        self._warn_of_similar_names()
        settings = settings or AreaSettings()
        changes: dict[str, Any] = {
            key: self.folder / file for key, file in _SETTING_FILES.items() if self._has(file)
        }
        changes |= {"sites": sites} if sites else {}
        by_default = tuple(name for name in self.monitors if spec(name).replayed_by_default)
        changes["monitors"] = (monitor,) if monitor else by_default
        reads_rivers = any(obs.FlowReading in spec(each).inputs for each in changes["monitors"])
        if reads_rivers and self._has("flow.csv") and not (changes.get("basin") or settings.basin):
            raise BadInput(f"{self.folder}: flow.csv needs basin.json beside it")
        reported = self._peaks(settings.tables)[0] if self._has("peaks.csv") else []
        published = settings.model_copy(update=changes).published()
        changes["thresholds"] = {q: t for q, t in settings.thresholds.items() if q in published}
        settings = settings.model_copy(update=changes | {"alerts": {}})
        return load_area("case", settings, dask, reported, stations_as_sites=stations_as_sites)

    def observations(self, setup: AreaSetup | None = None) -> Iterator[obs.Observation]:
        """What feeds the setup's monitors, in time order. Waveforms are cut at whole seconds."""
        return map(itemgetter(1), self.stamped(setup or self.setup()))

    def stamped(self, setup: AreaSetup) -> Iterator[Stamped]:
        """At equal times the order is: hypocentre, radar, rain gauges, rivers, ground motion."""
        wanted = {kind for monitor in setup.settings.running() for kind in spec(monitor).inputs}
        tables = setup.settings.tables
        sources: list[Iterable[Stamped]] = []
        if obs.Hypocentre in wanted:
            sources.append(_revisions_last(self._events()))
        if obs.RadarFrame in wanted:
            sources.append((frame.time, frame) for frame in recordings.radar(self.folder, setup))
        if obs.GaugeReading in wanted and self._has("gauges.csv"):
            sources.append(_in_order(records.read_gauges(self.folder / "gauges.csv", tables)))
        if obs.FlowReading in wanted and self._has("flow.csv"):
            sources.append(_in_order(records.read_flow(self.folder / "flow.csv", tables)))
        if obs.PeakReading in wanted and self._has("peaks.csv"):
            sources.append(_in_order(self._dated(*self._peaks(tables))))
        motion = recordings.waveforms(self.folder, {each.id for each in setup.stations})
        runs = list(joined(motion)) if obs.Waveform in wanted else []
        ends = [source[-1][0] for source in sources if isinstance(source, list) and source]
        self.end = max(ends + [run.end for run in runs], default=None)
        return heapq.merge(*sources, *map(by_the_second, runs), key=itemgetter(0))

    def _has(self, name: str) -> bool:
        return (self.folder / name).exists()

    def _events(self) -> list[obs.Hypocentre]:
        return records.read_events(self.folder / "event.json") if self._has("event.json") else []

    def _peaks(self, tables: TableSettings) -> tuple[list[Station], list[obs.PeakReading]]:
        """Peaks with no stamp have a time of NaN."""
        return records.read_peaks(self.folder / "peaks.csv", math.nan, tables)

    def _dated(
        self, stations: list[Station], readings: list[obs.PeakReading]
    ) -> list[obs.PeakReading]:
        """Peaks with no stamp take the origin time of the earthquake that best explains them."""
        if not any(math.isnan(reading.time) for reading in readings):
            return readings
        events, place = newest_revisions(self._events()), {s.id: (s.lat, s.lon) for s in stations}
        values = np.array([[getattr(each, name) for name in MEASURES] for each in readings], float)
        places = np.array([place[each.station] for each in readings]).T
        is_bound = np.array([each.lower_bound for each in readings], bool)
        peaks = StrongestPeaks.among(places, levels(possible(values)), is_bound)
        causes = peaks.causes(events, growing=False) if peaks else []
        time = causes[0].time if causes else max((event.time for event in events), default=0.0)
        if events and not causes:
            log.warning("%s: no earthquake in event.json can explain peaks.csv", self.folder)
        elif len(causes) > 1:
            log.warning(
                "%s: %d earthquakes could explain peaks.csv; it is dated by the strongest, at %s",
                *(self.folder, len(causes), iso(time)),
            )
        return [replace(reading, time=time) for reading in readings]

    def _warn_of_similar_names(self) -> None:
        """`Gauges.CSV` or `flow.xlsx` would otherwise be passed over without a word."""
        present = {_stem(name) for name in _FILES if self._has(name)}
        absent = {_stem(name): name for name in reversed(_FILES) if _stem(name) not in present}
        for path in sorted(self.folder.iterdir()):
            if meant := absent.get(_stem(path.name)):
                log.warning("%s is not read: is it meant to be %s?", path, meant)


def _stem(name: str) -> str:
    return name.partition(".")[0].lower().removesuffix("s")


def _in_order(readings: Iterable[Any]) -> list[Stamped]:
    return sorted(((reading.time, reading) for reading in readings), key=itemgetter(0))


def _revisions_last(events: Iterable[obs.Hypocentre]) -> list[Stamped]:
    """A revision may move an origin's time back, and must still come after what it revises."""
    stamped: list[tuple[float, obs.Hypocentre]] = []
    for event in events:
        revised = (at for at, old in stamped if same_earthquake(old, event))
        stamped.append((max([event.time, *revised]), event))
    return [*sorted(stamped, key=itemgetter(0))]
