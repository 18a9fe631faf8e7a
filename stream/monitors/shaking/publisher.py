"""Decides what is worth publishing, and in what order. Nothing here is part of the state."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats, State
from fieldcast.estimators.shaking.attenuation import flat_trend
from fieldcast.estimators.shaking.coregionalisation import PASSING
from fieldcast.estimators.shaking.map import Model
from fieldcast.estimators.shaking.measures import MEASURES, has_any
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Hypocentre, PeakReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Deferred, Earthquake, Field, Product
from fieldcast.stream.monitors.shaking.events import Catalogue, Event
from fieldcast.stream.monitors.shaking.maps import MapMaker, verifications
from fieldcast.stream.monitors.shaking.refit import fit, fit_input, fitted_model
from fieldcast.stream.monitors.shaking.stations import Layout, Roster

_QUIET_INTERVAL_S = 5.0
_TABLE_INTERVAL_S = 5.0
_LEAST_VERIFIED = 5
_RESTING = Model(PASSING, np.array([[0.0, 0.0, 0.0, 0.0, 30.0]]))
"""For ground at rest. Its trend is flat, so where this stand-in for a source lies is nothing."""


class Moment(NamedTuple):
    """The (stations, 5) levels of the current shaking. `number` changes whenever they do."""

    number: int
    time: float
    levels: Floats
    moving: bool


@dataclass
class _Sent:
    """What readers have of one event. A background refit leaves its result in `refined`."""

    revision: int = -1
    time: float = -math.inf
    table_time: float = -math.inf
    hypocentre: Hypocentre | None = None
    verified: set[int] = field(default_factory=set)
    refined: State | None = None
    model: tuple[State, Hypocentre | None, Model] | None = None


class Publisher:
    def __init__(self, setup: AreaSetup, roster: Roster, catalogue: Catalogue) -> None:
        self._setup, self._roster, self._catalogue = setup, roster, catalogue
        self._makers: dict[str, MapMaker] = {}
        self._sent: dict[int, _Sent] = {}
        self._moment: Moment | None = None

    def resume(self) -> None:
        """After a restart. The stations of the events that are known have been verified."""
        for event in self._catalogue.events:
            judged = has_any(event.table.mapped_levels()) & ~event.table.growing
            self._sent[event.number] = _Sent(verified=set(np.flatnonzero(judged).tolist()))

    def refit(self, event: Event) -> State:
        """A fit of the event as it stands: the background's, if that is done."""
        refined = self._sent.get(event.number, _Sent()).refined
        if refined and refined["changes"] == event.changes:
            return refined
        return fit(fit_input(event, self._roster.layout))

    def products(self, moment: Moment | None, fields: bool) -> Iterator[Product | Deferred]:
        """An earlier event's last word comes before the current one's, so that this is retained."""
        catalogue, current = self._catalogue, self._catalogue.current
        notices = list[Product | Deferred]()
        if current and current.is_open:
            yield from self._maps(current, fields, notices)
        if moment:
            yield from self._now(moment, fields)
        ended = [*catalogue.retired, *(each for each in catalogue.events if each.end is not None)]
        catalogue.retired.clear()
        for event in sorted(ended, key=lambda each: each is current):
            last = list[Product | Deferred]()
            yield from self._maps(event, fields, last)
            yield from last
        yield from notices
        kept = {event.number for event in catalogue.events}
        self._sent = {number: sent for number, sent in self._sent.items() if number in kept}

    def _maker(self, suffix: str) -> MapMaker:
        layout = self._roster.layout
        if suffix not in self._makers or self._makers[suffix].layout is not layout:
            self._makers[suffix] = MapMaker(self._setup, layout, suffix)
        return self._makers[suffix]

    def _now(self, moment: Moment, fields: bool) -> Iterator[Product]:
        last, event = self._moment, self._catalogue.current
        if (last and not _is_news(moment, last)) or np.isnan(moment.levels).all():
            return
        self._moment, maker = moment, self._maker("_now")
        if not (fields or self._setup.sites):
            return
        if event and event.is_open:
            origin, model = maker.layout.origin(event.hypocentre), Model(PASSING, event.model.lines)
            posterior = maker.stations.solve(moment.levels, model, origin, firm=True)
        else:
            posterior = maker.stations.solve(moment.levels, _RESTING, None, flat_trend(), True)
        yield from maker.estimates(posterior, moment.time)
        if fields:
            yield from maker.fields(posterior, moment.time, None)

    def _maps(
        self, event: Event, fields: bool, notices: list[Product | Deferred]
    ) -> Iterator[Product]:
        """The event's maps if it has changed. What can wait for other maps goes in `notices`."""
        sent = self._sent.setdefault(event.number, _Sent())
        if sent.revision == event.revision:
            return
        sent.revision = event.revision
        maker, current = self._maker(""), event is self._catalogue.current
        model, stale = self._model(event, sent)
        waited = event.time >= sent.table_time + _TABLE_INTERVAL_S
        revised = sent.hypocentre != event.hypocentre
        # Only while the waveforms' time passes can later products be counted on.
        paced = event.is_open and event.first is not None and (event.time > sent.time or revised)
        sent.time, tabled = event.time, waited or revised or not paced
        for product in _event_products(maker, event, model, fields, current, tabled, sent.verified):
            if isinstance(product, Earthquake):
                sent.table_time, sent.hypocentre = event.time, event.hypocentre
                notices.append(product)
            else:
                yield product
        if stale and not paced:
            notices.append(self._refine(event, sent, fields, current))

    def _model(self, event: Event, sent: _Sent) -> tuple[Model, bool]:
        """The newest model of the event, and whether its data have changed since."""
        refined = sent.refined
        if refined is None or refined["changes"] <= event.fitted:
            return event.model, event.needs_fit
        if not (sent.model and sent.model[0] is refined and sent.model[1] == event.hypocentre):
            sent.model = (
                refined,
                event.hypocentre,
                fitted_model(refined, event, self._roster.layout),
            )
        return sent.model[2], event.needs_fit and refined["changes"] != event.changes

    def _refine(self, event: Event, sent: _Sent, fields: bool, current: bool) -> Deferred:
        """The same maps again, from a refit. They are dropped if newer ones have been published."""
        setup, layout, catalogue = self._setup, self._roster.layout, self._catalogue
        frozen = copy.copy(event)
        frozen.table = copy.deepcopy(event.table)

        def compute() -> list[Product]:
            if sent.revision != frozen.revision:
                return []
            result = sent.refined = fit(fit_input(frozen, layout))
            maker, model = MapMaker(setup, layout), fitted_model(result, frozen, layout)
            ended = frozen.end is not None
            found = list(_event_products(maker, frozen, model, fields, current, ended, None))
            fresh = sent.revision == frozen.revision and (catalogue.current is event) == current
            return found if fresh else []

        return Deferred(compute)


def _is_news(moment: Moment, last: Moment) -> bool:
    """Stillness is news every few seconds, or at once if many more stations vouch for it."""
    if moment.moving or last.moving:
        return moment.number != last.number
    more = np.isfinite(moment.levels).sum() >= 2 * np.isfinite(last.levels).sum()
    return bool(more or abs(moment.time - last.time) >= _QUIET_INTERVAL_S)


def station_peaks(layout: Layout, peaks: Floats, time: float) -> list[tuple[Station, PeakReading]]:
    return [
        (station, PeakReading(station.id, time, *(None if math.isnan(v) else v for v in values)))
        for station, values in zip(layout.stations, peaks.tolist(), strict=True)
        if sum(map(math.isnan, values)) < len(MEASURES)
    ]


def _event_products(
    maker: MapMaker,
    event: Event,
    model: Model,
    fields: bool,
    current: bool,
    tabled: bool,
    verified: set[int] | None,
) -> Iterator[Product]:
    table, levels, final = event.table, event.table.mapped_levels(), list[Field]()
    used = has_any(levels)
    if used.any():
        origin = maker.layout.origin(event.hypocentre)
        if table.growing[used].mean() > 0.5:
            model = Model(PASSING, model.lines)
        posterior = maker.stations.solve(levels, model, origin, firm=table.growing)
        if current:
            yield from maker.estimates(posterior, event.time)
        for each in maker.fields(posterior, event.time, event.id) if fields else ():
            final += [each] if event.end is not None else []
            if current:
                yield each
        if verified is not None and used.sum() >= _LEAST_VERIFIED:
            chosen = used & ~table.growing
            chosen[list(verified)] = False
            verified.update(np.flatnonzero(chosen).tolist())
            yield from verifications(posterior, levels, chosen, event.time)
    if tabled:
        peaks = station_peaks(maker.layout, table.peaks(), event.time)
        yield Earthquake(
            event.id, event.start, event.time, event.end, event.hypocentre, peaks, final
        )
