"""The filter against the batch solution of the same model, from all readings at once."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fieldcast.estimators.rain import model
from fieldcast.estimators.rain.model import GaugeRates
from fieldcast.estimators.rain.posterior import FAST_VARIANCE, MEAN, SLOW_SD, Analysis
from fieldcast.estimators.rain.radar_drift import Drift
from fieldcast.estimators.rain.state import SlowState
from fieldcast.estimators.rain.targets import Cells, Points
from fieldcast.estimators.rain.totals import Regions
from fieldcast.estimators.rain.update import JointUpdate, Measurements

VARIANCES = model.PRIOR_VARIANCES
TIMES = [300, 600, 900, 2700, 3000, 3300]


def rho(a, b, support):
    r = np.minimum(cdist(a, b) / support, 1)
    return (1 - r) ** 4 * (1 + 4 * r)


def radar_at(points, time, cover=1.0):
    waves = np.random.default_rng(0).normal(size=(8, 2)) / 15_000
    terms = 0.7 * np.sin(waves @ points.T + time / 900)
    terms[0] = 5 + 5 * terms[0]
    return Drift(np.float32(cover * terms), np.full(len(points), cover, np.float32))


def level_at(points, gauges, level):
    weights = np.minimum(rho(gauges.points, gauges.points, 120_000) / (0.625**4 * 2.5), 1)
    means = weights @ gauges.rate / weights.sum(axis=1)
    levels = np.maximum(means + weights.mean(axis=1) * (level - gauges.rate.mean()), 0)
    region = rho(points, gauges.points, 120_000)
    return (region @ levels + 1e-6 * level) / (region.sum(axis=1) + 1e-6)


class Batch:
    """The model's variables at any places and times, as rows."""

    def __init__(self, points, time, gauges, level, cover, *, read):
        drift, near = radar_at(points, time, cover), rho(points, gauges.points, 45_000)
        local = (near @ gauges.rate + 0.1 * level) / (near.sum(axis=1) + 0.1)
        self.points, self.time, self.read = points, time, read
        self.knots = np.rint(points / 4000) * 4000 if read else points
        self.s, self.mu = model.error_scale(drift, local), drift.terms[0].astype(float)
        self.h = np.vstack([drift.terms, self.s * (1 - cover)]).T * model.COEFFICIENT_SD
        self.trend = self.mu + (1 - cover) * level_at(points, gauges, level)

    def covariance(self, other):
        lag = abs(self.time - other.time)
        slow = 0.9 * rho(self.knots, other.knots, 120_000)
        slow += 0.09 * rho(self.knots, other.knots, 16_000)
        slow += 0.01 * (self.read == other.read) * (cdist(self.knots, other.knots) == 0)
        ss, supports = np.outer(self.s, other.s), model.FAST_SUPPORTS_M
        fast = sum(VARIANCES[k] * rho(self.points, other.points, supports[k]) for k in range(3))
        return (
            np.exp(-lag / 3600) * (self.h @ other.h.T + VARIANCES[4] * ss * slow)
            + np.exp(-lag / 14_400) * VARIANCES[3] * np.outer(self.mu, other.mu) * slow
            + (lag == 0) * ss * fast
        )


class Run:
    """Stations come and go from step to step, and the first two share a place."""

    def __init__(self, count, side, cover=1.0):
        random, state, self.cover = np.random.default_rng(count), SlowState.prior(), cover
        places = random.uniform(-side / 2, side / 2, (count, 2))
        places[1] = places[0]
        self.batches, residuals, noise = [], [], []
        for time in TIMES:
            (on,) = ((random.random(count) < 0.8) | (np.arange(count) < 2)).nonzero()
            rate = radar_at(places[on], time).terms[0] * 1.3 + random.gamma(2, 1, len(on))
            self.gauges = GaugeRates(on, places[on], rate, random.uniform(0, 0.1, len(on)))
            drift = radar_at(places[on], time, cover)
            measured = Measurements(self.gauges, on >= 0, drift, 6.0, 300.0)
            self.update = JointUpdate(*state.advanced(time, places[on]), measured, VARIANCES)
            state = self.update.posterior()
            batch = Batch(places[on], time, self.gauges, 6.0, cover, read=True)
            self.batches.append(batch)
            residuals.append(rate - batch.trend)
            noise.append(batch.s**2 * (model.NUGGET + self.gauges.extra_variance) + 0.6**2)
        self.residual = np.concatenate(residuals)
        self.S = np.block([[a.covariance(b) for b in self.batches] for a in self.batches])
        self.S += np.diag(np.concatenate(noise))
        self.analysis = Analysis.of(self.update, np.ones(2))

    def exact(self, points):
        target = Batch(points, TIMES[-1], self.gauges, 6.0, self.cover, read=False)
        cross = np.hstack([target.covariance(batch) for batch in self.batches])
        weights = np.linalg.solve(self.S, cross.T).T
        mean = np.maximum(target.trend + weights @ self.residual, 0)
        return mean, target.covariance(target) - weights @ cross.T

    def estimate(self, points, targets=None):
        drift = radar_at(points, TIMES[-1], self.cover)
        return self.analysis.estimate(targets or Points(points), drift, 300.0)


NETWORKS = [(3, 20_000), (12, 20_000), (150, 40_000), (60, 150_000), (40, 500_000)]


@pytest.mark.parametrize("cover", [1.0, 0.0])
@pytest.mark.parametrize(("count", "side"), [*NETWORKS, (300, 10_000), (80, 10_000)])
def test_mean_is_the_batch_solution_and_std_is_near_it(count, side, cover):
    run = Run(count, side, cover)
    points = np.random.default_rng(5).uniform(-0.6 * side, 0.6 * side, (300, 2))
    (mean, covariance), estimate = run.exact(points), run.estimate(points)
    assert estimate[MEAN] == pytest.approx(mean, abs=2e-4)
    ratio = np.sqrt((estimate[FAST_VARIANCE] + estimate[SLOW_SD] ** 2) / covariance.diagonal())
    assert 0.95 < ratio.mean() < 1.15
    assert 0.75 < ratio.min() < ratio.max() < 1.3


@pytest.mark.parametrize(("count", "side"), [(40, 1000), (200, 3000)])
def test_std_errs_on_the_wide_side_among_gauges_a_few_streets_apart(count, side):
    run = Run(count, side)
    points = np.random.default_rng(5).uniform(-0.6 * side, 0.6 * side, (300, 2))
    estimate, (_, covariance) = run.estimate(points), run.exact(points)
    ratio = np.sqrt((estimate[FAST_VARIANCE] + estimate[SLOW_SD] ** 2) / covariance.diagonal())
    assert 0.9 < ratio.min() < ratio.max() < 1.75


def test_left_out_means_are_those_of_the_batch_without_each_reading():
    run = Run(12, 20_000)
    count, total = len(run.gauges), len(run.residual)
    for gauge, row in enumerate(range(total - count, total)):
        others = np.arange(total) != row
        weights = np.linalg.solve(run.S[np.ix_(others, others)], run.S[others, row])
        expected = run.batches[-1].trend[gauge] + weights @ run.residual[others]
        assert run.update.left_out[0][gauge] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("count", "side"), NETWORKS)
def test_grid_through_lattices_matches_each_cell_worked_out_alone(count, side):
    run, cell = Run(count, side), side / 159
    places = np.array(np.meshgrid(*[np.linspace(-side / 2, side / 2, 160)] * 2))
    points = places.reshape(2, -1).T
    exact, gridded = (
        run.estimate(points),
        run.estimate(points, Cells(places, (160, 160), (cell, cell))),
    )
    std = np.sqrt(exact[FAST_VARIANCE] + exact[SLOW_SD] ** 2)
    assert (np.abs(gridded[MEAN] - exact[MEAN]) < 0.05 * std).all()
    assert np.sqrt(gridded[FAST_VARIANCE] + gridded[SLOW_SD] ** 2) == pytest.approx(std, rel=0.03)


def test_regions_have_about_the_batch_covariance():
    run, random = Run(12, 20_000), np.random.default_rng(3)
    whole, corner = random.uniform(-10_000, 10_000, (400, 2)), random.uniform(0, 8000, (100, 2))
    regions = Regions([whole, corner])
    mean, covariance = regions.mean_rate(run.estimate(regions.points), run.analysis.knots)
    exact_mean, exact = run.exact(regions.points)
    weights = np.repeat([[1 / 400, 0], [0, 1 / 100]], [400, 100], axis=1)
    assert mean == pytest.approx(weights @ exact_mean, rel=1e-4)
    expected = weights @ exact @ weights.T
    assert np.sqrt(covariance.diagonal()) == pytest.approx(np.sqrt(expected.diagonal()), rel=0.3)
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_a_knot_with_no_reading_for_a_day_is_dropped():
    state, _ = SlowState.prior().advanced(0, np.array([[0.0, 0.0], [50_000.0, 0.0]]))
    later, index = state.advanced(90_000, np.array([[50_000.0, 0.0]]))
    assert later.knots.points[index].tolist() == [[48_000, 0]]
    assert later.covariance == pytest.approx(np.eye(11))
