"""`fieldcast` with a monitor that only adds up, so that any loss or repeat shows exactly.

Run as a script, it is the real command in all else. Readings from certain stations misbehave,
and files in the working folder hold the service up at chosen moments.
"""

import os
import resource
import sys
import time
from pathlib import Path

import numpy as np

from fieldcast.stream.model.observations import Outcome, RadarFrame
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Deferred, Ensemble, Field
from fieldcast.stream.model.quantities import exceedance_layer
from fieldcast.stream.monitors.monitor import Monitor

COMMAND = [sys.executable, __file__]


class Tally(Monitor):
    """Its field's mean is the total of all rain, and it passes a threshold if the last reading did.

    A `fragile` one raises on a reading from the station `raises`.
    """

    def __init__(self, setup, quantity, fragile):
        self._setup, self._quantity, self._fragile = setup, quantity, fragile
        self._state = {"total": 0.0, "last": 0.0, "time": None}
        self._changed = self._frame = False
        self._products_received = 0

    def update(self, observation):
        if isinstance(observation, Station):
            return Outcome.ACCEPTED
        if isinstance(observation, RadarFrame):
            depth, self._frame = 1000.0, self._fragile
        else:
            depth = observation.rain_mm
            self._misbehave(observation.station)
        total = self._state["total"] + depth
        self._state = {"total": total, "last": depth, "time": observation.time}
        self._changed = True
        return Outcome.ACCEPTED

    def products(self, *, fields):
        changed, frame = self._changed, self._frame
        self._changed = self._frame = False
        if not changed:
            return
        grid, state = self._setup.grid(), self._state
        values = {"mean": state["total"], "std": self._products_received}
        for threshold in self._setup.thresholds(self._quantity):
            values[exceedance_layer(threshold)] = state["last"] > threshold
        layers = {name: np.full(grid.shape, value, np.float32) for name, value in values.items()}
        yield Field(self._quantity, state["time"], grid, layers)
        if frame:
            members = Ensemble("rain_rate", state["time"], 300, grid, layers["mean"][None], 0)
            yield Deferred(lambda: _wait_while("hold-deferred") or [members])

    def on_product(self, product):
        self._products_received += 1
        self._changed = True

    def save(self):
        return dict(self._state)

    def restore(self, state):
        self._state, self._changed = dict(state), state["time"] is not None

    def _misbehave(self, station):
        _wait_while("hold-worker")
        if station == "raises" and self._fragile:
            raise ZeroDivisionError("a bug")
        if station == "crashes":
            os.abort()
        if station == "c" and Path("exhaust-worker").exists():
            _exhaust_memory()


def _exhaust_memory():
    np.empty(2**58, np.uint8)


def _wait_while(name):
    while Path(name).exists():
        time.sleep(0.02)


def _install():
    from fieldcast.stream.monitors.rain.spec import SPEC
    from fieldcast.stream.service.storage import files

    sync = files.sync

    def held_sync(path):
        if ".snapshot" in path.name:
            _wait_while("hold-snapshot")
            if Path("exhaust-disk").exists():
                _exhaust_memory()
        sync(path)

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    files.sync = held_sync
    SPEC.build = lambda setup, *_: {
        "rain": Tally(setup, "rain_1h", fragile=True),
        "steady": Tally(setup, "rain_3h", fragile=False),
    }


if __name__ == "__main__":
    from fieldcast.stream.cli.main import main

    _install()
    main()
