"""`RainFilter` on plain arrays gives what the monitor publishes."""

from dataclasses import replace

import numpy as np
import pytest

from fieldcast.estimators import RainFilter
from tests.monitors.rain import town
from tests.monitors.rain.town import CELLS, SITES, STATIONS, Given, fed, monitor, reading


@pytest.mark.parametrize(
    ("with_gauges", "with_radar", "every"),
    [(True, True, 1), (True, True, 3), (True, False, 1), (False, True, 1)],
)
def test_the_filter_gives_the_monitor_s_fields_and_sites(with_gauges, with_radar, every):
    live, random, steps = monitor(), np.random.default_rng(0), []
    grid = replace(
        town.GRID, crs=live.monitors["rain"].layout.projection.crs
    )  # Regular on the monitor's plane.
    for step in range(every, 19, every):
        truth = town.showers(step)
        radar = np.float16(0.7 * truth)  # As the monitor stores it.
        radar[:8, :8] = np.nan if with_gauges else 0
        depths = [truth[cell] * every / 12 for cell in CELLS.values()] * random.lognormal(0, 0.2, 9)
        depths[step % 9] = np.nan
        depths[4] = 50 if step == 15 else depths[4]  # A spike.
        if with_radar:
            fed(
                live, [town.frame(step - back, radar, grid=grid) for back in reversed(range(every))]
            )
        if with_gauges:
            read = zip(CELLS, depths, strict=True)
            fed(live, [reading(name, step, mm, every) for name, mm in read if not np.isnan(mm)])
        steps.append((depths if with_gauges else None, radar if with_radar else None))
    given, project = Given(live), live.monitors["rain"].layout.projection.points

    gauges, sites = (np.array([project(p.lat, p.lon) for p in ps]) for ps in (STATIONS, SITES))
    (ny, nx), (height, width) = (
        live.monitors["rain"].layout.grid.shape,
        live.monitors["rain"].layout.cell_m,
    )
    west, south = project(*live.monitors["rain"].layout.grid.position(0, 0))
    x, y = west + width * np.arange(nx), south + height * np.arange(ny)
    rain = RainFilter(gauges, x, y, step_s=300 * every)
    for depths, radar in steps:
        rain.update(depths, radar)

    pairs = {"rain_1h": (rain.total(3600), rain.total(3600, sites))}
    if every == 1:  # The monitor's rate is always that of the last five minutes.
        pairs["rain_rate"] = rain.rate(), rain.rate(sites)
    for quantity, (field, points) in pairs.items():
        assert field.mean == pytest.approx(given.layer("mean", quantity), abs=1e-4)
        assert field.std == pytest.approx(given.layer("std", quantity), abs=1e-4)
        assert points.mean == pytest.approx(given.sites[quantity].mean, abs=1e-4)
        assert points.std == pytest.approx(given.sites[quantity].std, abs=1e-4)
