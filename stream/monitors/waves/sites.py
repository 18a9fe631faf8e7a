"""Group nearby sites, choose their stations, and simulate each group's motion as one.

Samples at the sites of one group are then correlated as the ground is. The limits on a group trade
accuracy for speed, and are judgements.
"""

import zlib
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.covariance import distances
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.monitors.seismic.channels import AXES
from fieldcast.stream.monitors.waves.blocks import ResampledChannel, TimeBase
from fieldcast.stream.monitors.waves.buffer import EstimatedBlock, WaveBuffer
from fieldcast.stream.monitors.waves.channel_qc import FailedChecks
from fieldcast.stream.monitors.waves.component import ComponentEstimator, SiteMotion
from fieldcast.stream.monitors.waves.methods import METHODS
from fieldcast.stream.monitors.waves.reader import BlockReader
from fieldcast.stream.monitors.waves.spec import WavesSettings

_MOST_SITES, _MOST_STATIONS = 16, 16
"""The most sites and stations in one estimate. Stations behind the nearest would add little."""
_CANDIDATES = 2 * _MOST_STATIONS
"""The stations that a group follows, so that others can stand in for silent ones."""
_SHARED_STATIONS = 6
"""A group takes the sites that are as near to its first as this many stations are."""


def group_sites(setup: AreaSetup) -> list[list[Site]]:
    """Divide the area's sites into groups that have much the same stations near them."""
    if not setup.sites:
        return []
    sites, stations = _points(setup, setup.sites), _points(setup, _seismic(setup.stations))
    left, groups = np.arange(len(sites)), []
    while len(left):
        first, radius = sites[left[:1]], np.inf
        if len(stations) > _MOST_STATIONS:
            radius = np.sort(distances(first, stations)[0])[_SHARED_STATIONS - 1]
        d = distances(first, sites[left])[0]
        nearest = np.argsort(d, kind="stable")[:_MOST_SITES]
        chosen = np.sort(nearest[d[nearest] <= radius])
        groups.append([setup.sites[i] for i in left[chosen]])
        left = np.delete(left, chosen)
    return groups


class SiteGroup:
    """Nearby sites that are simulated together, with one estimator for each axis.

    Call `place` first, and again whenever the stations change.
    """

    def __init__(self, setup: AreaSetup, sites: Sequence[Site], executor: Executor) -> None:
        self._setup, self._sites, self._executor = setup, sites, executor
        self._settings = setup.settings.table(WavesSettings)
        self.name = "\n".join(site.id for site in sites)
        self.buffer = WaveBuffer([site.id for site in sites])
        self.restart()

    def place(self, stations: Iterable[Station]) -> None:
        """Set `stations`, the positions of the candidates by id, nearest first."""
        known = sorted(_seismic(stations), key=lambda station: station.id)
        by_id = {station.id: station for station in known}
        points = _points(self._setup, known)
        self._targets = _points(self._setup, [by_id.get(site.id, site) for site in self._sites])
        d = distances(self._targets, points)
        # Every site's nearest station comes before any site's second nearest.
        ranks = d.argsort(axis=1, kind="stable").argsort(axis=1).min(axis=0)
        order = np.lexsort([d.min(axis=0), ranks])[:_CANDIDATES]
        self.stations: dict[str, Floats] = {known[i].id: points[i] for i in order}
        self._at_station: dict[int, str] = {}  # For each site that is a station, by id or position.
        for number, site in enumerate(self._sites):
            here = [known[i].id for i in np.flatnonzero(d[number] == 0)]
            if site.id in here or len(here) == 1:
                self._at_station[number] = site.id if site.id in here else here[0]

    def restart(self) -> None:
        shaking = "shaking" in self._setup.settings.monitors
        self._components = {
            axis: ComponentEstimator(
                self._settings, self._executor, len(self._sites), beside_shaking=shaking
            )
            for axis in AXES
        }

    def failed_checks(self) -> FailedChecks:
        return {key: why for c in self._components.values() for key, why in c.failed.items()}

    def advance(self, reader: BlockReader, base: TimeBase, unit: str, end: float) -> None:
        """Use the block that `reader` has just read. No sample from `end` on is published."""
        channels = {axis: self._sending(reader, axis, base) for axis in AXES}
        for axis, component in self._components.items():
            points = np.array([self.stations[channel.station] for channel in channels[axis]])
            component.update(channels[axis], points, base, reader.blocks)
        number, method = reader.blocks - 1 - base.ahead, self._method()
        ready = [component for component in self._components.values() if component.model]
        if number < 0 or not ready:
            return
        time = base.start(number)
        # Seeding by group and time needs no saved generator, and keeps the groups independent.
        seed = self._settings.seed, zlib.crc32(self.name.encode()), abs(round(time * 1e3))
        rng = np.random.default_rng(seed)
        motions = {}
        for component in ready:
            motions[component.code] = component.estimate(self._targets, base, method, rng)
            self._copy_station_records(motions[component.code], component.used)
        margin = max((c.margin_s(base) for each in channels.values() for c in each), default=0)
        delay = (1 + base.ahead) * base.block_s + margin
        length = round(min((end - time) * base.rate_hz, base.block))
        self.buffer.put(EstimatedBlock(time, length, base.rate_hz, unit, delay, method, motions))

    def save(self) -> State:
        return {axis: component.save() for axis, component in self._components.items()}

    def restore(self, state: State) -> None:
        for axis, component in self._components.items():
            component.restore(state[axis])

    def _sending(self, reader: BlockReader, axis: str, base: TimeBase) -> list[ResampledChannel]:
        """The nearest channels that have any of the samples that the estimate needs."""
        found = (reader.channels.get((station, axis)) for station in self.stations)
        return [c for c in found if c and c.history.missing < base.span][:_MOST_STATIONS]

    def _method(self) -> str:
        """The better predictor so far. Before any score, the hybrid unless `coherence_m` is set."""
        if self._settings.method != "auto":
            return self._settings.method
        scores = [c.model["errors"] for c in self._components.values() if c.model]
        if not any(scores):
            return "lagged" if self._settings.coherence_m else "hybrid"
        return min(METHODS, key=lambda method: sum(each[method][0] for each in scores if each))

    def _copy_station_records(self, motion: SiteMotion, used: Sequence[ResampledChannel]) -> None:
        """A site at a station gets that station's record as it was read, offset and all."""
        histories = {channel.station: channel.history for channel in used}
        for site, station in self._at_station.items():
            if history := histories.get(station):
                values = history.recent[: motion.mean.shape[1]]
                seen = ~np.isnan(values)
                for layer in (motion.mean[site], motion.samples[:, site]):
                    layer[:] = np.where(seen, values, layer + history.offset)
                motion.std[site, seen] = 0


def _seismic(stations: Iterable[Station]) -> list[Station]:
    return [station for station in stations if station.kind in (None, "seismic")]


def _points(setup: AreaSetup, places: Sequence[Site | Station]) -> Floats:
    if not (places and setup.projection):
        return np.empty((0, 2))
    return setup.projection.points([p.lat for p in places], [p.lon for p in places])
