"""Lognormal measures are shown by their median."""

import json

import numpy as np
import pytest

from fieldcast.stream.formats.maps import png
from fieldcast.stream.model.products import Estimates, Field
from fieldcast.stream.offline.results import ResultsWriter
from tests.web.maps import GRIDS, TIME
from tests.web.served_page import ServedPage, place

GRID = GRIDS["local"]


def even(quantity, time, median, mean):
    values = {"median": median, "mean": mean, "std": mean}
    layers = {name: np.full(GRID.shape, value, "f4") for name, value in values.items()}
    return Field(quantity, time, GRID, layers)


def test_the_page_and_downloads_give_the_median_unless_the_mean_is_named(monkeypatch):
    painted = []
    monkeypatch.setattr(png, "_paint", lambda axes, field, layer: painted.append(layer))
    with ServedPage() as served:
        served.publish("bay", even("pga", TIME - 5, 0.03, 0.3))
        served.publish("bay", even("pga", TIME, 0.6, 3))
        mean, median = np.array([[9, 3], [0.25, 0.5]])
        served.publish("bay", Estimates("pga", TIME, ["far", "near"], mean, median, *[mean] * 3))
        panels = json.load(served.get("page/bay/panels?quantity=pga"))
        rows = [(row["id"], row["estimate"]) for row in panels["sites"]["rows"]]
        assert rows == [("near", 0.5), ("far", 0.25)]
        (about,) = (each for each in panels["maps"] if each["quantity"] == "pga")
        assert about["layers"][0] == ["median", "Median"]
        lat, lon = place(GRID, 5, 5)
        earlier = f"quantity=pga&frame={about['frames'][0][0]}"
        point = json.load(served.get(f"page/bay/point?{earlier}&lat={lat}&lon={lon}"))
        assert point["estimate"] == pytest.approx(0.03)
        shading = json.loads(served.get(f"page/bay/map?{earlier}").readline())
        assert shading["legend"]["title"] == "Peak acceleration, median"
        for query, least in ("", 0.5), ("?layer=mean", 2):
            (band,) = json.load(served.get(f"areas/bay/pga.geojson{query}"))["features"]
            assert band["properties"]["min"] == least
            served.get(f"areas/bay/pga.png{query}").read()
    assert painted == ["median", "std", "mean", "std"]


def test_replay_draws_the_strongest_moment_and_not_the_least_certain(tmp_path, monkeypatch):
    monkeypatch.setattr(png, "field_png", lambda field, *_: b"%d" % (field.time - TIME))
    strong = even("intensity_now", TIME + 1, -2, -2)
    strong.layers["mean"][:10] = 6
    with ResultsWriter(tmp_path, ServedPage().areas["bay"].setup) as results:
        for second, (median, mean) in enumerate([(0.1, 9), (2, 3), (0.5, 0.6)]):
            results.add(even("pga_now", TIME + second, median, mean))
        results.add(strong)
        results.add(even("intensity_now", TIME + 2, 2, 2))
    for quantity in ("pga_now", "intensity_now"):
        assert (tmp_path / "fields" / f"{quantity}.png").read_bytes() == b"1"
