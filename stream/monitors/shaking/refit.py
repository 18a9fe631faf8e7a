"""Refits an event's model in the background, so that the fit never holds up a map."""

import math
from concurrent.futures import Executor
from functools import partial

from fieldcast.estimators.arrays import State
from fieldcast.estimators.shaking.attenuation import Origin, soil_term
from fieldcast.estimators.shaking.coregionalisation import MOST_READINGS
from fieldcast.estimators.shaking.posterior import NetworkSolver, ShakingModel
from fieldcast.stream.monitors.refit import Refit
from fieldcast.stream.monitors.shaking.catalogue import Catalogue
from fieldcast.stream.monitors.shaking.events import Event
from fieldcast.stream.monitors.shaking.stations import StationGeometry, vs30_of

_LEAST_LEAD_S, _STATIONS_A_SECOND = 4.0, 250
"""A fit is given 4 s of data time, plus 1 s for 250 stations: some ten times what it needs."""
_AGE_PER_PAUSE, _LONGEST_PAUSE_S = 3, 20
"""The pause between refits is a third of the event's age, and at most 20 s."""
_MOST_LIVE_READINGS = 600
"""While the ground moves, a fit uses at most this many peaks, so as not to slow the packets."""


def fit_input(event: Event, geometry: StationGeometry) -> State:
    """A plain copy of all that `fit` needs, which a snapshot can hold."""
    origin, vs30 = geometry.origin(event.hypocentre), vs30_of(geometry.stations)
    levels, bounds = event.table.readings()
    return {
        "event": event.number,
        "changes": event.changes,
        "points": geometry.points,
        "soil": soil_term(vs30, vs30),
        "levels": levels,
        "bounds": bounds,
        "origin": list(origin) if origin else None,
    }


def fit(data: State, most: int = MOST_READINGS) -> State:
    origin = Origin(*data["origin"]) if data["origin"] else None
    solver = NetworkSolver(data["points"], data["soil"])
    model = solver.fit(data["levels"], origin, most, data["bounds"])
    return {name: data[name] for name in ("event", "changes", "origin")} | {"model": model.save()}


def fitted_model(result: State, event: Event, geometry: StationGeometry) -> ShakingModel:
    """The result's model, less its ruptures if the hypocentre has been revised since."""
    model, origin = ShakingModel.restore(result["model"]), geometry.origin(event.hypocentre)
    same = result["origin"] == (list(origin) if origin else None)
    return model if same else ShakingModel(model.covariance)


class RefitScheduler:
    """The schedule of the open event's refits, in the waveforms' time: rarer as the event ages.

    Reported peaks keep no such time: a thousand may share one stamp, and nothing may follow them.
    The publisher starts their refits instead, and does not wait for them.
    """

    def __init__(self, catalogue: Catalogue, executor: Executor) -> None:
        self._catalogue = catalogue
        self._refit = Refit(partial(fit, most=_MOST_LIVE_READINGS), executor)
        self._next = -math.inf

    def tick(self, time: float, geometry: StationGeometry) -> None:
        result = self._refit.collect(time)
        if result and (event := self._catalogue.numbered(result["event"])):
            adopt(result, event, geometry)
        event = self._catalogue.current
        if event is None or not event.is_open or event.first is None:
            self._next = -math.inf
        elif not self._refit.running and time >= self._next and event.needs_fit:
            due = time + _LEAST_LEAD_S + event.table.count / _STATIONS_A_SECOND
            self._refit.start(fit_input(event, geometry), due)
            self._next = time + min((time - event.start) / _AGE_PER_PAUSE, _LONGEST_PAUSE_S)

    def cancel(self) -> None:
        self._refit.cancel()

    def save(self) -> State:
        return {"refit": self._refit.save(), "next": self._next}

    def restore(self, state: State) -> None:
        self._refit.restore(state["refit"])
        self._next = state["next"]


def adopt(result: State, event: Event, geometry: StationGeometry) -> None:
    event.model, event.fitted = fitted_model(result, event, geometry), result["changes"]
    event.revision += 1
