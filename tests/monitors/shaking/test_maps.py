"""The monitor publishes what the public `ShakingMap` gives for the same peaks."""

from dataclasses import replace

import numpy as np
import pytest

from fieldcast.estimators import ShakingMap
from fieldcast.stream.model.places import Site
from fieldcast.stream.model.products import Estimates, Field
from fieldcast.stream.model.projection import LocalProjection
from tests.monitors.shaking.quakes import Reader, setup
from tests.monitors.shaking.test_reports import ORIGIN, STATIONS, reports


@pytest.mark.parametrize("located", [True, False])
def test_sites_and_fields_are_those_of_the_public_map(located):
    vs30 = [(None, 250.0, 700.0)[i % 3] for i in range(len(STATIONS))]
    stations = [replace(each, vs30=v) for each, v in zip(STATIONS, vs30, strict=True)]
    sites = [Site("soft", 35.1, 139.1, 200), Site("unknown", 34.8, 138.9)]
    sent = [replace(each, pga=None) if i % 4 else each for i, each in enumerate(reports())]
    reader = Reader(setup(stations, sites), fields=True).update([ORIGIN] * located + sent, every=0)

    lat, lon = np.array([(each.lat, each.lon) for each in stations]).T
    plane = LocalProjection.around(lat, lon).points
    source = {"hypocentre": (*plane(35, 139), 10e3), "magnitude": 6} if located else {}
    peaks = {name: [getattr(each, name) for each in sent] for name in ("pga", "intensity")}
    shaking = ShakingMap(plane(lat, lon), vs30=vs30).fit(peaks, **source)

    for name, ours in shaking.at(plane([35.1, 34.8], [139.1, 138.9]), vs30=[200, None]).items():
        for statistic, values in ours.items():
            published = reader.all(Estimates, name)[-1]
            np.testing.assert_array_equal(values, getattr(published, statistic))

    # The published grid has a projection of its own, so its rows are not quite straight here.
    cells = plane(*reader.all(Field)[-1].grid.latlon())
    for name, ours in shaking.on_grid(cells[..., 0].mean(0), cells[..., 1].mean(1)).items():
        layers = reader.all(Field, name)[-1].layers
        for statistic in ("mean", "median", "std"):
            np.testing.assert_allclose(ours[statistic], layers[statistic], rtol=0.01)
