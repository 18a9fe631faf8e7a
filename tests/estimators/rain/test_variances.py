import numpy as np
import pytest

from fieldcast.estimators.rain import model, wendland
from fieldcast.estimators.rain.model import GaugeRates
from fieldcast.estimators.rain.radar_drift import Drift
from fieldcast.estimators.rain.step import RainState, StepSolution

POINTS = np.random.default_rng(0).uniform(0, 40_000, (60, 2))


def stream(support, sd, steps=40, radar=20.0):
    """Gauges that differ from a level radar by a field of one support."""
    random, state, predictions = np.random.default_rng(1), RainState.fresh(), []
    root = np.linalg.cholesky(wendland.correlations(POINTS, support) + 0.03 * np.eye(60))
    drift = Drift(np.zeros((8, 60), np.float32), np.ones(60, np.float32))
    drift.terms[0] = radar
    for step in range(steps):
        rate = np.maximum(radar + sd * root @ random.normal(size=60), 0)
        gauges = GaugeRates(np.arange(60), POINTS, rate, np.zeros(60))
        solution = StepSolution(state, 300.0 * step, 300.0, gauges, drift)
        state = solution.state
        predictions.append(solution.leave_one_out())
    return state.learning, predictions


@pytest.mark.parametrize("scale", range(3))
def test_the_range_of_the_errors_is_learned(scale):
    learning, _ = stream(model.FAST_SUPPORTS_M[scale], 3.0)
    fast = learning.variances[:3]
    assert fast[scale] > np.delete(fast, scale).sum()


@pytest.mark.parametrize("sd", [1.5, 3.0, 7.0])
def test_intervals_come_to_hold_nine_readings_in_ten(sd):
    _, predictions = stream(14_000, sd)
    errors = np.concatenate([(p.observed - p.mean) / p.std for p in predictions[20:]])
    assert np.mean(np.abs(errors) < 1.645) == pytest.approx(0.9, abs=0.04)


def test_dry_weather_teaches_nothing():
    learning, predictions = stream(14_000, 0.0, steps=5, radar=0.0)
    assert learning.variances == pytest.approx(model.PRIOR_VARIANCES)
    assert predictions == [None] * 5
