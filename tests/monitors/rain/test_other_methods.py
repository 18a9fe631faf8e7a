from dataclasses import replace

import numpy as np
import pytest

from fieldcast.estimators.scores import coverage
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.observations import GaugeReading, Outcome
from fieldcast.stream.model.products import Deferred, Estimates, Field
from fieldcast.stream.monitors.area import Area
from tests.monitors.rain.showers import SITES, START, rain, setup, stream

MERGERS = ["cosgs", "cokriging", "dynamic_window"]


def new_area(method, **settings):
    return Area(setup(rain={"method": method, "windows_h": [0.25, 1]}, **settings))


def latest(area, observations, each_step=False):
    """The last products, by kind and quantity."""
    products = []
    for observation in observations:
        assert area.update(observation) is Outcome.ACCEPTED
        if each_step and getattr(observation, "station", "g15") == "g15":
            products += area.products(fields=True)
    products += area.products(fields=True)
    return {(type(p), getattr(p, "quantity", None)): p for p in products}


def assert_same(found, expected):
    for quantity in "rain_rate", "rain_15min", "rain_1h":
        for name, layer in expected[Field, quantity].layers.items():
            np.testing.assert_allclose(found[Field, quantity].layers[name], layer, 1e-5, 1e-7)


@pytest.mark.parametrize("gauge_steps", [1, 12])
@pytest.mark.parametrize("method", MERGERS)
def test_the_hours_total_is_unbiased_with_an_honest_interval(method, gauge_steps):
    field = latest(new_area(method), stream(12, gauge_steps))[Field, "rain_1h"]
    truth = np.mean([rain(step)[0] for step in range(1, 13)], axis=0)
    mean, std = field.layers["mean"], field.layers["std"]
    assert (field.time, field.covered) == (START + 3600, 1)
    assert mean.mean() == pytest.approx(truth.mean(), rel=0.05)
    assert 0.8 < coverage(truth, mean - 1.645 * std, mean + 1.645 * std) < 0.995
    assert ((field.layers["p_gt_10"] > 0.5) == (mean > 10)).all()


def test_raw_radar_is_added_up_unchanged_and_owns_up_to_its_bias():
    field = latest(new_area("radar"), stream(4))[Field, "rain_15min"]
    truth, radar = np.sum([rain(step) for step in (2, 3, 4)], axis=0) / 12
    np.testing.assert_allclose(field.layers["mean"], radar, rtol=1e-3)
    assert field.layers["std"].mean() > 0.8 * (truth - radar).mean()


@pytest.mark.parametrize("method", MERGERS)
def test_sites_read_what_their_cells_do(method):
    products = latest(new_area(method), stream(3))
    cells = tuple(np.transpose(list(SITES.values())))
    for quantity in "rain_rate", "rain_1h":
        estimates, layers = products[Estimates, quantity], products[Field, quantity].layers
        np.testing.assert_allclose(estimates.mean, layers["mean"][cells], rtol=1e-6)
        np.testing.assert_allclose(estimates.std, layers["std"][cells], rtol=1e-6)


def test_the_cosgs_rate_is_the_mean_of_the_published_members():
    products = latest(new_area("cosgs", ensemble={"members": 20}), stream(2))
    members = products[Deferred, None].compute()[0].members
    np.testing.assert_allclose(products[Field, "rain_rate"].layers["mean"], members.mean(0), 1e-5)


@pytest.mark.parametrize("method", MERGERS)
def test_late_and_corrected_input_gives_what_it_would_have_on_time(method):
    clean = list(stream(5))
    frame, late, right = clean[17], clean[20], clean[40]
    muddled = [replace(o, rain_mm=2.0) if o is right else o for o in clean]
    muddled = [o for o in muddled if o is not frame and o is not late] + [late, right, frame]
    found = latest(new_area(method), muddled, each_step=True)
    assert_same(found, latest(new_area(method), clean))


def test_a_restored_monitor_goes_on_as_if_undisturbed():
    observations = list(stream(84, gauge_steps=3))
    before, after = new_area("cosgs"), new_area("cosgs")
    latest(before, observations[:-30])
    after.restore(unpack(pack(before.save())))
    assert_same(latest(after, observations[-30:]), latest(before, observations[-30:]))


@pytest.mark.parametrize("method", [*MERGERS, "radar"])
def test_gauges_alone_give_a_finite_field_at_their_level(method):
    readings = [o for o in stream(1) if isinstance(o, GaugeReading)]
    layers = latest(new_area(method, grid={"nx": 20, "ny": 20}), readings)[
        Field, "rain_rate"
    ].layers
    assert layers["mean"].mean() == pytest.approx(np.mean([12 * r.rain_mm for r in readings]), 0.1)
    assert (layers["std"] > 0).all()


@pytest.mark.parametrize("method", MERGERS)
def test_dry_weather_adds_up_to_nothing(method):
    dry = [
        replace(o, rain_mm=0.0) if isinstance(o, GaugeReading) else replace(o, rate=0 * o.rate)
        for o in stream(3)
    ]
    assert not latest(new_area(method), dry)[Field, "rain_1h"].layers["mean"].any()
