import math
import re

import numpy as np
import pytest
from prometheus_client import CollectorRegistry

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import GaugeReading, Outcome
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Flag, Verification
from fieldcast.stream.service.metrics import AreaMetrics, Metrics
from tests.support.needs import ROOT


@pytest.fixture
def status():
    return AreaStatus(AreaSetup("a", stations=[Station(name, 50, 10) for name in "xyz"]))


@pytest.fixture
def metrics(status):
    return AreaMetrics(Metrics(CollectorRegistry()), status)


def values(metrics, now=0):
    return {(name, *labels): value for name, labels, value in metrics.samples(now)}


def verification(errors):
    """Predictions of 10 with a standard deviation of 2, which the readings pass by `errors`."""
    errors = np.array(errors, float)
    same = np.ones_like(errors)
    return Verification(
        "discharge", 0, 3600, 10 + errors, 10 * same, 2 * same, errors / 2, errors < 3
    )


def test_scores_roll_over_the_last_thousand_readings(metrics):
    metrics.on_product(verification([100] * 1300))
    metrics.on_product(verification([0] * 750 + [math.nan]))
    metrics.on_product(verification([4] * 250))
    scores = {key[0]: value for key, value in values(metrics).items() if "discharge" in key}
    assert scores == pytest.approx(
        {
            "verified_readings_total": 2300,
            "innovation_mean": 0.5,
            "innovation_rms": 1,
            "forecast_coverage_ratio": 0.75,
            "forecast_mean_error": -1,
            "forecast_rmse": 2,
            "forecast_crps": 2 * (0.75 * 0.233695 + 0.25 * 1.452792),
        }
    )


def test_a_station_is_alive_for_as_long_as_its_own_rhythm_allows(status, metrics):
    status.on_observation(GaugeReading("x", 0, 1, 60), 1000)
    status.on_observation(GaugeReading("y", 0, 1, 3600), 1000)
    metrics.accepted({"gauge": 1000})
    assert [values(metrics, now)["stations_alive",] for now in (1100, 5000, 20_000)] == [2, 1, 0]
    assert values(metrics, 1100)["input_age_seconds", "gauge"] == 100
    assert values(metrics)["stations",] == 3


def test_flags_are_counted_by_check_and_never_by_station(status, metrics):
    for station, raised in [("x", True), ("x", True), ("y", True), ("x", False)]:
        status.on_product(Flag(station, "rain", "stuck", 0, raised, "no rain for hours"))
    assert values(metrics)["flags", "rain", "stuck"] == 1
    assert values(metrics)["flags_raised_total", "rain", "stuck"] == 2
    assert values(metrics)["flags", "rain", "spike"] == 0


def test_the_manual_lists_exactly_the_metrics_that_exist():
    registry = CollectorRegistry()
    Metrics(registry)
    names = {it.name + "_total" * (it.type == "counter") for it in registry.collect()}
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/metrics.md").read_text(), re.MULTILINE)
    listed = {f"fieldcast_{name}" for name in listed if name not in ("outcome", *Outcome)}
    assert listed == names - {"fieldcast_build"}
