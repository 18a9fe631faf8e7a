import numpy as np
import pytest

from fieldcast.estimators.covariance import Exponential
from fieldcast.estimators.kriging import ordinary_kriging
from fieldcast.estimators.merging.coregionalisation import RainRadarCovariance
from fieldcast.estimators.merging.weights import ABSENT, cokriging_weights

MODEL = RainRadarCovariance(rain=4.0, cross=2.4, radar=2.5, range_m=9000.0)
POINTS = np.random.default_rng(0).uniform(0, 30_000, (10, 2))


def dense(rain, radar):
    """Equation (17) of the paper as one matrix, and the variance from its definition, (16)."""
    rho = Exponential(MODEL.range_m)
    v, r, target = POINTS[rain], POINTS[radar], POINTS[:1]
    k = np.block([[4 * rho(v, v), 2.4 * rho(v, r)], [2.4 * rho(r, v), 2.5 * rho(r, r)]])
    c = np.r_[4 * rho(v, target)[:, 0], 2.4 * rho(r, target)[:, 0]]
    f = np.array([[1, 0]] * len(v) + [[0, 1]] * len(r))
    w = np.linalg.solve(np.block([[k, f], [f.T, np.zeros((2, 2))]]), np.r_[c, 1, 0])[:-2]
    return w, 4 - 2 * w @ c + w @ k @ w


def solved(rain, radar, points=POINTS):
    weights, variances = cokriging_weights(
        points, np.array([0]), np.array([rain]), np.array([radar]), MODEL
    )
    return weights[0], variances[0]


def test_weights_and_variance_equal_the_dense_system():
    rain, radar = [1, 2, 3, 4, 5, 6, 7, 8, 9], [0, 5, 6, 7, 8, 9]
    (weights, variance), (expected, expected_variance) = solved(rain, radar), dense(rain, radar)
    np.testing.assert_allclose(weights, expected, atol=1e-6)
    assert variance == pytest.approx(expected_variance)
    assert (weights[:9].sum(), weights[9:].sum()) == pytest.approx((1, 0))


def test_absent_neighbours_get_no_weight():
    weights, variance = solved([1, ABSENT, 2, 5, ABSENT], [0, 5, ABSENT])
    expected, expected_variance = dense([1, 2, 5], [0, 5])
    np.testing.assert_allclose(weights, np.insert(expected, [1, 3, 5], 0), atol=1e-6)
    assert variance == pytest.approx(expected_variance)


@pytest.mark.parametrize("radar", [[ABSENT], [0]])
def test_with_no_simulated_neighbour_it_is_ordinary_kriging_of_the_gauges(radar):
    values = np.array([3.0, 1.0, 7.0, 2.0])
    weights, variance = solved([1, 2, 3, 4], radar)
    expected = ordinary_kriging(Exponential(9000, 4), POINTS[1:5], values, POINTS[:1])
    assert weights[:4] @ values == pytest.approx(expected.mean[0])
    assert (weights[4], variance) == pytest.approx((0, expected.variance[0]))


def test_a_gauge_and_a_simulated_cell_at_one_place_share_one_weight():
    weights, variance = solved([1, 2, 2], [0, 2])
    expected, expected_variance = dense([1, 2], [0, 2])
    np.testing.assert_allclose(weights, expected[[0, 1, 1, 2, 3]] / [1, 2, 2, 1, 1], atol=1e-6)
    assert variance == pytest.approx(expected_variance)


def test_covariances_that_no_two_fields_can_have_are_refused():
    with pytest.raises(ValueError, match="cross²"):
        RainRadarCovariance(rain=1, cross=2.1, radar=4, range_m=1000)
