import numpy as np
import pytest

from fieldcast.estimators.covariance import Exponential
from fieldcast.estimators.simulation import simulate_lagged
from fieldcast.estimators.waves import fitting, spectra
from tests.support.wavefields import first_order, travelling

POINTS = np.random.default_rng(0).uniform(0, 300, (8, 2))
CENTRE = POINTS.mean(axis=0, keepdims=True)


def test_the_passage_of_a_wave_is_found():
    records = spectra.normalised(travelling(POINTS, 3000, velocity=(300, -400)))
    slowness, gain = spectra.best_slowness(POINTS, records, 100)
    assert slowness == pytest.approx([0.06, -0.08], abs=0.002)
    assert gain > 0.5


def test_across_a_line_of_stations_no_sideways_passage_is_invented():
    line = np.outer([0, 50, 120, 200], [1, 0])
    slowness, _ = spectra.best_slowness(line, spectra.normalised(travelling(line, 3000)), 100)
    assert slowness == pytest.approx([0.125, 0], abs=0.002)


@pytest.mark.parametrize("velocities", [[(400, 0)], [(1500, 0), (-500, 1000)]])
def test_a_learned_field_predicts_a_hidden_place_with_an_honest_variance(velocities):
    places = np.vstack([POINTS, CENTRE])
    waves = [travelling(places, 6000, 50, 5000, v, seed) for seed, v in enumerate(velocities)]
    truth = 3 * np.sum(waves, axis=0)
    field = fitting.fit_wave_field(POINTS, truth[:-1], max_lag=40)
    found = simulate_lagged(field, POINTS, truth[:-1], CENTRE, max_lag=30)
    error = (found.mean[0] - truth[-1]).var()
    assert error < 0.2 * truth[-1].var()
    assert 0.6 < error / found.variance.mean() < 1.6


def test_leaving_one_out_equals_kriging_each_station_from_the_others():
    q = Exponential(200)(POINTS)
    y, _ = first_order(q, 0.5, 500)
    found = fitting.leave_one_out(q[None] + 0j, (y @ y.T)[None] + 0j)
    for i in (0, 2):
        others = np.arange(8) != i
        error = y[i] - np.linalg.solve(q[np.ix_(others, others)], q[i, others]) @ y[others]
        assert found[i] == pytest.approx((error @ error) / (y[i] @ y[i]), rel=1e-4)


def test_the_separable_model_is_recovered():
    y, _ = first_order(Exponential(200)(POINTS), np.exp(-1 / 6), 20_000)
    scale, nugget = fitting.fit_exponential(POINTS, np.corrcoef(y), prior=5)
    power = fitting.mean_spectrum(spectra.cross_spectra(y, 256, np.zeros(8), np.inf))
    assert (scale, fitting.correlation_time(power)) == pytest.approx((200, 6), rel=0.2)
    assert nugget < 0.05
    assert fitting.fit_exponential(POINTS, np.eye(8), prior=5) == (5, 0)


def test_still_ground_cannot_be_fitted():
    with pytest.raises(ValueError, match="not all 0"):
        fitting.fit_wave_field(POINTS, np.zeros((8, 100)), max_lag=5)
