import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from fieldcast.estimators.flow.intervals import exceedance, learn
from fieldcast.estimators.flow.model import TRICKLE


def test_the_chance_of_passing_a_level_is_that_of_the_joint_distribution():
    mu, sigma, rho = np.log([1.0, 1.2, 1.1]), np.array([0.2, 0.3, 0.4]), np.array([0.7, 0.8])
    correlation = [[1, 0.7, 0.56], [0.7, 1, 0.8], [0.56, 0.8, 1]]
    joint = multivariate_normal(mu, correlation * np.outer(sigma, sigma), seed=0)
    levels = np.array([0.8, 1.3, 2.0])
    exact = [1 - joint.cdf(np.full(3, np.log(level + TRICKLE))) for level in levels]
    assert exceedance(mu, sigma, rho, levels) == pytest.approx(exact, abs=0.01)
    rare = norm.sf((np.log(8 + TRICKLE) - mu[2]) / sigma[2])
    assert exceedance(mu, sigma, rho, np.array([8.0])) == pytest.approx([rare], rel=0.01)


def test_intervals_learn_the_width_that_misses_a_tenth():
    errors, offsets, path = np.random.default_rng(0).normal(0, 3, 3000), np.zeros((1, 3)), []
    for error in errors:
        offsets = learn(offsets, np.array([[0, 1.0, 0]]), error / np.exp(offsets[:, 1]))
        path.append(offsets[0])
    assert np.exp(np.mean(path[500:], axis=0)) == pytest.approx([1, 3, 1], rel=0.05)
