"""A whole monitor in one file: it maps the wettest gauge's latest reading, times a factor."""

from typing import ClassVar

import numpy as np

from fieldcast.stream.config.table import Table
from fieldcast.stream.model.observations import GaugeReading, Outcome
from fieldcast.stream.model.products import Estimates, Field
from fieldcast.stream.model.quantities import exceedance_layer
from fieldcast.stream.monitors.monitor import Monitor
from fieldcast.stream.monitors.spec import MonitorSpec, Quantity


class ToySettings(Table):
    factor: float = 1


class ToyMonitor(Monitor):
    def __init__(self, setup):
        self._setup, self._depths, self._time, self._changed = setup, {}, None, False

    def update(self, observation):
        self._depths[observation.station] = observation.rain_mm
        self._time, self._changed = observation.time, True
        return Outcome.ACCEPTED

    def products(self, *, fields):
        if not self._changed:
            return
        self._changed, setup = False, self._setup
        most = setup.settings.table(ToySettings).factor * max(self._depths.values())
        sites, ones = [site.id for site in setup.sites], np.ones(len(setup.sites))
        passed = {level: ones * (most > level) for level in setup.thresholds("wettest")}
        at = most * ones
        yield Estimates("wettest", self._time, sites, at, at, 0 * at, at, at, passed)
        if fields:
            values = {"mean": most, "std": 0} | {exceedance_layer(t): most > t for t in passed}
            layers = {k: np.full(setup.grid().shape, v, np.float32) for k, v in values.items()}
            yield Field("wettest", self._time, setup.grid(), layers)

    def save(self):
        return {"depths": dict(self._depths), "time": self._time}

    def restore(self, state):
        self._depths, self._time = dict(state["depths"]), state["time"]
        self._changed = bool(self._depths)


class ToySpec(MonitorSpec):
    hazard = "flood"
    inputs = (GaugeReading,)
    case_files = ("gauges.csv",)
    tables: ClassVar = {"toy": ToySettings}
    quantities: ClassVar = {"wettest": Quantity("mm", "Wettest gauge", thresholds=(5,))}
    replayed_by_default = False

    def build(self, setup, resources):
        return {"toy": ToyMonitor(setup)}


SPEC = ToySpec()
