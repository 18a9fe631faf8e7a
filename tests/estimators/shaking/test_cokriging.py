"""The example of Noda, Itoh and Hoshiya, by their equation numbers."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fieldcast.estimators.covariance import Exponential
from fieldcast.estimators.kriging import simple_kriging
from fieldcast.estimators.shaking.cokriging import (
    GaussianVariable,
    LognormalVariable,
    MixedCokriging,
)

V = GaussianVariable(1.0, Exponential(3, 4))
W = LognormalVariable.from_moments(5.0, Exponential(4, 9))
RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0, 12, (26, 2))
AT_V, AT_W, TARGETS = POINTS[:16], POINTS[7:], RNG.uniform(0, 12, (6, 2))
E_MEAN, E_VARIANCE = np.log(5) - np.log(1.36) / 2, np.log(1.36)


def covariance(a, b, kinds):
    d = cdist(a, b)
    cross = 0.6 * 2 * np.sqrt(E_VARIANCE) * np.exp(-d / np.sqrt(20))
    return {"vv": 4 * np.exp(-d / 3), "ww": np.log(1 + 0.36 * np.exp(-d / 4))}.get(kinds, cross)


def joint(*sets):
    return np.block([[covariance(a, b, i + j) for j, b in sets] for i, a in sets])


MEANS = np.repeat([1, E_MEAN], [16, 19])
DATA = RNG.multivariate_normal(MEANS, joint(("v", AT_V), ("w", AT_W)))


def conditioned(data=DATA, correlation=0.6):
    model = MixedCokriging({"v": V, "w": W}, {("v", "w"): (correlation, Exponential(20**0.5))})
    readings = [("v", *pair) for pair in zip(AT_V, data[:16], strict=True)]
    readings += [("w", *pair) for pair in zip(AT_W, np.exp(data[16:]), strict=True)]
    for i in np.random.default_rng(1).permutation(35):
        model.update(*readings[i])
    return model


def test_the_moments_of_the_logarithm_are_the_reference_values():
    assert W.mean == pytest.approx(1.45570, abs=1e-5)
    assert W.covariance.sill() == pytest.approx(0.30748, abs=1e-5)
    np.testing.assert_allclose(W.covariance(AT_W), covariance(AT_W, AT_W, "ww"))


@pytest.mark.parametrize(("name", "mean"), [("v", 1), ("w", E_MEAN)])
def test_readings_one_by_one_give_the_dense_solution_22_55(name, mean):
    c = joint(("v", AT_V), ("w", AT_W), (name, TARGETS))
    weights = np.linalg.solve(c[:35, :35], c[:35, 35:])
    found = conditioned().gaussian(name, TARGETS)
    np.testing.assert_allclose(found.mean, mean + (DATA - MEANS) @ weights, atol=1e-8)
    np.testing.assert_allclose(found.variance, np.diag(c[35:, 35:] - c[35:, :35] @ weights), 1e-7)


def test_estimates_honour_the_data():
    model = conditioned()
    np.testing.assert_allclose(model.estimate("v", AT_V).mean, DATA[:16], atol=1e-7)
    np.testing.assert_allclose(model.estimate("w", AT_W).mean, np.exp(DATA[16:]), rtol=1e-7)
    np.testing.assert_allclose(model.error_variance("w", AT_W), 0, atol=1e-7)


@pytest.mark.parametrize(("name", "mean", "variance"), [("v", 1, 4), ("w", 5, 9)])
def test_far_away_or_with_no_readings_they_are_the_prior(name, mean, variance):
    for model in (conditioned(), MixedCokriging({"v": V, "w": W})):
        assert model.estimate(name, [500, 500]) == pytest.approx((mean, variance))
        assert model.error_variance(name, [500, 500]) == pytest.approx(variance)


def test_with_no_cross_covariance_each_is_kriged_alone_26_62():
    model = conditioned(correlation=0)
    alone = simple_kriging(V.covariance, AT_V, DATA[:16], TARGETS, mean=1)
    np.testing.assert_allclose(model.estimate("v", TARGETS), alone, atol=1e-8)
    c = covariance(AT_W, TARGETS, "ww")
    weights = np.linalg.solve(covariance(AT_W, AT_W, "ww"), c)
    exponent = (DATA[16:] - np.log(5)) @ weights + np.sum(weights * (E_VARIANCE - c), axis=0) / 2
    np.testing.assert_allclose(model.estimate("w", TARGETS).mean, 5 * np.exp(exponent), 1e-7)


def test_the_estimate_is_unbiased_and_has_the_error_variance_of_58_59():
    c = joint(("v", AT_V), ("w", AT_W), ("w", TARGETS))
    draws = RNG.multivariate_normal([*MEANS, *[E_MEAN] * 6], c, 200_000)
    model, weights = conditioned(), np.linalg.solve(c[:35, :35], c[:35, 35:])
    # The estimate is log-linear in the readings, so one of them gives all the others.
    estimates = model.estimate("w", TARGETS).mean * np.exp((draws[:, :35] - DATA) @ weights)
    errors = estimates - np.exp(draws[:, 35:])
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(errors.var(axis=0), model.error_variance("w", TARGETS), rtol=0.03)
    mean, variance = model.estimate("w", TARGETS)
    given = np.mean(estimates**2, axis=0) * variance / mean**2
    np.testing.assert_allclose(given, model.error_variance("w", TARGETS), rtol=0.02)


def test_two_readings_at_one_place_are_averaged_and_noise_is_weighed():
    model = MixedCokriging({"v": V})
    model.update("v", [0, 0], 2.0)
    model.update("v", [0, 0], 4.0)
    model.update("v", [900, 0], 5.0, noise=4)
    np.testing.assert_allclose(model.estimate("v", [[0, 0], [900, 0]]), [[3, 3], [0, 2]], atol=1e-5)


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        (("w", [1, 1], 0.0), "must be positive"),
        (("x", [1, 1], 1.0), "not one of the variables"),
        (("v", [1, 1, 1], 1.0), "2 coordinates"),
        (("v", [1, 1], np.nan), "finite"),
    ],
)
def test_a_bad_reading_is_refused_and_changes_nothing(reading, cause):
    model = conditioned()
    with pytest.raises(ValueError, match=cause):
        model.update(*reading)
    np.testing.assert_array_equal(
        model.gaussian("w", TARGETS), conditioned().gaussian("w", TARGETS)
    )


def test_covariances_that_cannot_hold_together_are_refused():
    model = MixedCokriging({"v": V, "w": W}, {("v", "w"): (0.99, Exponential(1000))})
    model.update("v", [0, 0], 1.0)
    model.update("v", [50, 0], 1.0)
    with pytest.raises(ValueError, match="positive definite"):
        model.update("w", [0, 0], 1.0)
