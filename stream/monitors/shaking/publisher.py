"""Decides what is worth publishing, and in what order. Nothing here is part of the state."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.shaking.attenuation import flat_trend
from fieldcast.estimators.shaking.coregionalisation import PASSING
from fieldcast.estimators.shaking.measures import MEASURES, has_any
from fieldcast.estimators.shaking.posterior import ShakingModel
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Hypocentre, PeakReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Deferred, Earthquake, Field, Product
from fieldcast.stream.monitors.shaking.catalogue import Catalogue
from fieldcast.stream.monitors.shaking.events import Event
from fieldcast.stream.monitors.shaking.maps import LiveShakingMap, verifications
from fieldcast.stream.monitors.shaking.peak_table import split_bounds
from fieldcast.stream.monitors.shaking.refit import fit, fit_input, fitted_model
from fieldcast.stream.monitors.shaking.stations import SeismicStations, StationGeometry

_QUIET_INTERVAL_S, _TABLE_INTERVAL_S = 5.0, 5.0
"""The data time between maps of ground at rest, and between tables of an open event's peaks."""
_LEAST_VERIFIED = 5
"""With fewer stations than this, none is scored against its neighbours' prediction."""
_MOSTLY_GROWING = 0.5
"""The waves are still crossing the network while over this share of its peaks are growing."""
_RESTING = ShakingModel(PASSING, np.array([[0.0, 0.0, 0.0, 0.0, 30.0]]))
"""The model of ground at rest. Its trend is flat, so the position of its source has no effect."""


class CurrentShaking(NamedTuple):
    """The (stations, 5) levels of the current shaking. `number` changes whenever they do."""

    number: int
    time: float
    levels: Floats
    is_bound: Bools
    moving: bool


@dataclass
class _Sent:
    """What has been published of one event. A background refit leaves its result in `refined`."""

    revision: int = -1
    time: float = -math.inf
    table_time: float = -math.inf
    hypocentre: Hypocentre | None = None
    verified: set[int] = field(default_factory=set)
    refined: State | None = None
    model: tuple[State, Hypocentre | None, ShakingModel] | None = None


class Publisher:
    """The source of the monitor's maps and event tables, which sends only what has changed."""

    def __init__(self, setup: AreaSetup, network: SeismicStations, catalogue: Catalogue) -> None:
        self._setup, self._network, self._catalogue = setup, network, catalogue
        self._live_maps: dict[str, LiveShakingMap] = {}
        self._sent: dict[int, _Sent] = {}
        self._shaking: CurrentShaking | None = None

    def resume(self) -> None:
        """After a restart, count known events' stations as verified, so none is scored twice."""
        for event in self._catalogue.events:
            settled = has_any(event.table.mapped_levels()) & ~event.table.growing
            self._sent[event.number] = _Sent(verified=set(np.flatnonzero(settled).tolist()))

    def refit(self, event: Event) -> State:
        """A fit of the event as it stands: the background's, if that is done."""
        refined = self._sent.get(event.number, _Sent()).refined
        if refined and refined["changes"] == event.changes:
            return refined
        return fit(fit_input(event, self._network.geometry))

    def products(
        self, shaking: CurrentShaking | None, fields: bool
    ) -> Iterator[Product | Deferred]:
        """Earlier events come before the current one, so that the broker retains the current."""
        catalogue, current = self._catalogue, self._catalogue.current
        notices = list[Product | Deferred]()
        if current and current.is_open:
            yield from self._event_maps(current, fields, notices)
        if shaking:
            yield from self._current_maps(shaking, fields)
        ended = [*catalogue.retired, *(each for each in catalogue.events if each.end is not None)]
        catalogue.retired.clear()
        for event in sorted(ended, key=lambda each: each is current):
            last = list[Product | Deferred]()
            yield from self._event_maps(event, fields, last)
            yield from last
        yield from notices
        kept = {event.number for event in catalogue.events}
        self._sent = {number: sent for number, sent in self._sent.items() if number in kept}

    def _live_map(self, suffix: str) -> LiveShakingMap:
        geometry = self._network.geometry
        if suffix not in self._live_maps or self._live_maps[suffix].geometry is not geometry:
            self._live_maps[suffix] = LiveShakingMap(self._setup, geometry, suffix)
        return self._live_maps[suffix]

    def _current_maps(self, shaking: CurrentShaking, fields: bool) -> Iterator[Product]:
        last, event = self._shaking, self._catalogue.current
        if (last and not _is_due(shaking, last)) or np.isnan(shaking.levels).all():
            return
        self._shaking, live_map = shaking, self._live_map("_now")
        if not (fields or self._setup.sites):
            return
        levels, bounds = split_bounds(shaking.levels, shaking.is_bound)
        if event and event.is_open:
            origin = live_map.geometry.origin(event.hypocentre)
            model = ShakingModel(PASSING, event.model.lines)
            live_map.update(levels, bounds, model, origin, trusted=True)
        else:
            live_map.update(levels, bounds, _RESTING, None, trusted=True, prior=flat_trend())
        yield from live_map.estimates(shaking.time)
        if fields:
            yield from live_map.fields(shaking.time, None)

    def _event_maps(
        self, event: Event, fields: bool, notices: list[Product | Deferred]
    ) -> Iterator[Product]:
        """The event's maps if it has changed. What can wait for other maps goes in `notices`."""
        sent = self._sent.setdefault(event.number, _Sent())
        if sent.revision == event.revision:
            return
        sent.revision = event.revision
        live_map, current = self._live_map(""), event is self._catalogue.current
        model, stale = self._model(event, sent)
        waited = event.time >= sent.table_time + _TABLE_INTERVAL_S
        revised = sent.hypocentre != event.hypocentre
        # More products are sure to follow only while the waveforms' time is passing.
        from_waveforms = event.is_open and event.first is not None
        more_coming = from_waveforms and (event.time > sent.time or revised)
        sent.time, with_table = event.time, waited or revised or not more_coming
        for product in _event_products(
            live_map, event, model, fields, current, with_table, sent.verified
        ):
            if isinstance(product, Earthquake):
                sent.table_time, sent.hypocentre = event.time, event.hypocentre
                notices.append(product)
            else:
                yield product
        if stale and not more_coming:
            notices.append(self._refine(event, sent, fields, current))

    def _model(self, event: Event, sent: _Sent) -> tuple[ShakingModel, bool]:
        """The newest model of the event, and whether its data have changed since."""
        refined = sent.refined
        if refined is None or refined["changes"] <= event.fitted:
            return event.model, event.needs_fit
        if not (sent.model and sent.model[0] is refined and sent.model[1] == event.hypocentre):
            model = fitted_model(refined, event, self._network.geometry)
            sent.model = refined, event.hypocentre, model
        return sent.model[2], event.needs_fit and refined["changes"] != event.changes

    def _refine(self, event: Event, sent: _Sent, fields: bool, current: bool) -> Deferred:
        """The same maps again, from a refit. They are dropped if newer ones have been published."""
        setup, geometry, catalogue = self._setup, self._network.geometry, self._catalogue
        frozen = copy.copy(event)
        frozen.table = copy.deepcopy(event.table)

        def compute() -> list[Product]:
            if sent.revision != frozen.revision:
                return []
            result = sent.refined = fit(fit_input(frozen, geometry))
            live_map = LiveShakingMap(setup, geometry)
            model = fitted_model(result, frozen, geometry)
            ended = frozen.end is not None
            found = list(_event_products(live_map, frozen, model, fields, current, ended, None))
            fresh = sent.revision == frozen.revision and (catalogue.current is event) == current
            return found if fresh else []

        return Deferred(compute)


def _is_due(shaking: CurrentShaking, last: CurrentShaking) -> bool:
    """Stillness is published every few seconds, or at once if twice as many readings show it."""
    if shaking.moving or last.moving:
        return shaking.number != last.number
    more = np.isfinite(shaking.levels).sum() >= 2 * np.isfinite(last.levels).sum()
    return bool(more or abs(shaking.time - last.time) >= _QUIET_INTERVAL_S)


def station_peaks(
    geometry: StationGeometry, peaks: Floats, is_bound: Bools, time: float
) -> list[tuple[Station, PeakReading]]:
    found = []
    for station, row, bound in zip(
        geometry.stations, peaks.tolist(), is_bound.tolist(), strict=True
    ):
        if given := {name: v for name, v in zip(MEASURES, row, strict=True) if not math.isnan(v)}:
            found.append((station, PeakReading(station.id, time, lower_bound=bound, **given)))
    return found


def _event_products(
    live_map: LiveShakingMap,
    event: Event,
    model: ShakingModel,
    fields: bool,
    current: bool,
    with_table: bool,
    verified: set[int] | None,
) -> Iterator[Product]:
    """The `current` event's maps, scores of stations not yet `verified`, and the event's table."""
    table, (levels, bounds), final = event.table, event.table.readings(), list[Field]()
    exact = has_any(levels)
    used = exact if bounds is None else exact | has_any(bounds)
    if used.any():
        origin = live_map.geometry.origin(event.hypocentre)
        if table.growing[used].mean() > _MOSTLY_GROWING:
            model = ShakingModel(PASSING, model.lines)
        posterior = live_map.update(levels, bounds, model, origin, trusted=table.growing)
        if current:
            yield from live_map.estimates(event.time)
        for each in live_map.fields(event.time, event.id) if fields else ():
            final += [each] if event.end is not None else []
            if current:
                yield each
        if verified is not None and exact.sum() >= _LEAST_VERIFIED:
            chosen = exact & ~table.growing
            chosen[list(verified)] = False
            verified.update(np.flatnonzero(chosen).tolist())
            yield from verifications(posterior, levels, chosen, event.time)
    if with_table:
        peaks = station_peaks(live_map.geometry, table.peaks(), table.is_bound, event.time)
        yield Earthquake(
            event.id, event.start, event.time, event.end, event.hypocentre, peaks, final
        )
