"""A small area, and a stream of radar frames and gauge readings for it."""

import numpy as np

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import GaugeReading, RadarFrame
from fieldcast.stream.model.places import Site, Station
from tests.support.rainfields import gaussian_field

GRID = Grid("EPSG:32632", 500_000, 5_000_000, 2000, 2000, 16, 16)
START = 1_699_999_200.0
CELLS = {f"g{k:02}": (2 + 11 * (k // 4) // 3, 2 + 11 * (k % 4) // 3) for k in range(16)}
SITES = {"park": (7, 7), "mill": (3, 11)}


def setup(**settings):
    def places(kind, cells):
        return [kind(name, *map(float, GRID.position(*cell))) for name, cell in cells.items()]

    settings = AreaSettings.model_validate(settings)
    return AreaSetup("town", settings, places(Station, CELLS), places(Site, SITES))


def rain(step):
    """(truth, radar) in mm/h in the five minutes that end at `step`. The radar reads 40% low."""
    seen = gaussian_field(np.random.default_rng([1, step]), 16)
    unseen = gaussian_field(np.random.default_rng([2, (step - 1) // 12]), 16)
    return 6 * np.exp(0.5 * seen + 0.2 * unseen), (3.6 * np.exp(0.5 * seen)).astype(np.float32)


def stream(steps, gauge_steps=1, first=1):
    for step in range(first, steps + 1):
        time = START + 300 * step
        yield RadarFrame("radar", time, 300, GRID, rain(step)[1])
        if step % gauge_steps == 0:
            depth = sum(rain(step - back)[0] for back in range(gauge_steps)) / 12
            for name, cell in CELLS.items():
                yield GaugeReading(name, time, float(depth[cell]), 300 * gauge_steps)
