"""When an event's model is refitted, so that the fit never holds up a map."""

import math
from concurrent.futures import Executor
from functools import partial

from fieldcast.estimators.arrays import State
from fieldcast.estimators.shaking.attenuation import Origin
from fieldcast.estimators.shaking.coregionalisation import MOST_READINGS
from fieldcast.estimators.shaking.map import Model, Stations
from fieldcast.stream.monitors.refit import Refit
from fieldcast.stream.monitors.shaking.events import Catalogue, Event
from fieldcast.stream.monitors.shaking.stations import Layout

_LEAST_LEAD_S = 4.0
_STATIONS_A_SECOND = 250
"""A fit is given this much more data time: some ten times what it needs."""
_PACED_READINGS = 600
"""While the ground moves a fit takes fewer, as it shares the interpreter with the packets."""


def fit_input(event: Event, layout: Layout) -> State:
    origin = layout.origin(event.hypocentre)
    return {
        "event": event.number,
        "changes": event.changes,
        "points": layout.points,
        "soil": layout.soil([station.vs30 for station in layout.stations]),
        "levels": event.table.mapped_levels(),
        "origin": list(origin) if origin else None,
    }


def fit(data: State, most: int = MOST_READINGS) -> State:
    origin = Origin(*data["origin"]) if data["origin"] else None
    model = Stations(data["points"], data["soil"]).fit(data["levels"], origin, most)
    return {name: data[name] for name in ("event", "changes", "origin")} | {"model": model.save()}


def fitted_model(result: State, event: Event, layout: Layout) -> Model:
    """The result's model, less its ruptures if the hypocentre has been revised since."""
    model, origin = Model.restored(result["model"]), layout.origin(event.hypocentre)
    same = result["origin"] == (list(origin) if origin else None)
    return model if same else Model(model.covariance)


class Pacer:
    """Refits the open event as the waveforms' time passes, less often as the event ages.

    Reported peaks keep no such time: a thousand may share one stamp, and nothing may follow them.
    Their refits are the publisher's, which waits for none.
    """

    def __init__(self, catalogue: Catalogue, executor: Executor) -> None:
        self._catalogue, self._refit = (
            catalogue,
            Refit(partial(fit, most=_PACED_READINGS), executor),
        )
        self._next = -math.inf

    def beat(self, time: float, layout: Layout) -> None:
        if (result := self._refit.collect(time)) and (
            event := self._catalogue.numbered(result["event"])
        ):
            adopt(result, event, layout)
        event = self._catalogue.current
        if event is None or not event.is_open or event.first is None:
            self._next = -math.inf
        elif not self._refit.running and time >= self._next and event.needs_fit:
            due = time + _LEAST_LEAD_S + event.table.count / _STATIONS_A_SECOND
            self._refit.start(fit_input(event, layout), due)
            self._next = time + min((time - event.start) / 3, 20)

    def cancel(self) -> None:
        self._refit.cancel()

    def save(self) -> State:
        return {"refit": self._refit.save(), "next": self._next}

    def restore(self, state: State) -> None:
        self._refit.restore(state["refit"])
        self._next = state["next"]


def adopt(result: State, event: Event, layout: Layout) -> None:
    event.model, event.fitted = fitted_model(result, event, layout), result["changes"]
    event.revision += 1
