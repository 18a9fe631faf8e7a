"""Make numba compile the monitors' kernels, by running a little of the demo through them."""

import sys
import tempfile
from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from pathlib import Path

from fieldcast.stream.config.area import MONITOR_TABLES
from fieldcast.stream.config.load import load_config
from fieldcast.stream.demo.bay import Bay
from fieldcast.stream.demo.sensors import DemoNetworks
from fieldcast.stream.demo.valley import Valley
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.offline.replay import replay
from fieldcast.stream.specs import MONITORS, spec

_START = 1_700_006_400.0


def rehearse(names: Collection[str]) -> None:
    """`names` has the monitors to run, and the tables of their `extra_warm_up`."""
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(DemoNetworks().write_config(Path(folder)))
        setups = {name: load_area(name, settings) for name, settings in config.areas.items()}
    by_hazard = {
        "flood": (setups["valley"], islice(Valley().steps(_START), 24, 30)),
        "earthquake": (setups["bay"], islice(Bay().seconds(_START), 24)),
    }
    defaults = {key: table() for key, table in MONITOR_TABLES.items() if key not in names}
    for hazard, (setup, steps) in by_hazard.items():
        if monitors := tuple(m for m in MONITORS if m in names and spec(m).hazard == hazard):
            settings = setup.settings.model_copy(update={"monitors": monitors, **defaults})
            stamped = ((step, each) for step, readings in enumerate(steps) for each in readings)
            list(replay(Area(replace(setup, settings=settings)), stamped, fields=True))


if __name__ == "__main__":
    rehearse(sys.argv[1:])
