"""Lower bounds, against the exact truncated Gaussian: in closed form, or drawn by rejection."""

import numpy as np
import pytest
from scipy.stats import truncnorm

from fieldcast.estimators import ShakingMap
from fieldcast.estimators.shaking.attenuation import prior_trend, rupture_distance
from fieldcast.estimators.shaking.bounds import truncate
from fieldcast.estimators.shaking.interpolation import GridInterpolation, SiteInterpolation
from fieldcast.estimators.shaking.measures import INTENSITY, PGA
from fieldcast.estimators.shaking.posterior import NetworkSolver
from tests.estimators.shaking.test_interpolation import (
    CELLS,
    LINES,
    MODEL,
    ORIGIN,
    covariance,
    design,
    network,
)


@pytest.mark.parametrize("z", [-2, 0, 1.5, 30])
def test_one_bound_gives_the_truncated_normal(z):
    moments, (value, noise) = truncate(np.array([1.0]), np.array([[4.0]]), np.array([1 + 2.0 * z]))
    exact = truncnorm(z, np.inf, 1, 2)
    assert np.ravel(moments) == pytest.approx([exact.mean(), exact.var()], rel=1e-5)
    assert 1 + 4 / (4 + noise) * (value - 1) == pytest.approx(exact.mean())


def exact_map(points, levels, bounds, places, owners, measure, scale):
    """The mean and standard deviation at `places`, from dense kriging of accepted draws."""
    prior, both = prior_trend(ORIGIN), np.vstack([points, places])
    names = np.append(
        np.arange(len(points)), np.where(owners < 0, -1 - np.arange(len(owners)), owners)
    )
    h, same = design(both), np.equal.outer(names, names)
    k = scale * covariance(both, both, same=same) + h @ prior.covariance @ h.T
    seen, censored = np.flatnonzero(~np.isnan(levels)), np.flatnonzero(~np.isnan(bounds))
    mean, gain = h @ prior.mean.ravel(), np.linalg.solve(k[np.ix_(seen, seen)], k[seen]).T
    mean, k = mean + gain @ (levels.ravel() - mean[: levels.size])[seen], k - gain @ k[seen]
    own = k[np.ix_(censored, censored)]
    draws = np.random.default_rng(0).multivariate_normal(mean[censored], own, 300_000)
    draws = draws[(draws > bounds.ravel()[censored]).all(axis=1)]
    assert len(draws) > 1500
    gain = np.linalg.solve(own, k[censored]).T
    mean += gain @ (draws.mean(axis=0) - mean[censored])
    variance = k.diagonal() + np.sum(gain @ (np.cov(draws.T) - own) * gain, axis=1)
    wanted = slice(levels.size + measure, None, 5)
    return mean[wanted], np.sqrt(variance[wanted])


@pytest.mark.parametrize("with_intensity", [False, True])
def test_the_map_is_that_of_the_truncated_gaussian(with_intensity):
    """PGA is censored at the six stations nearest the rupture, and at three in the city."""
    points, truth = network(30)
    rows = np.append(np.argsort(rupture_distance(LINES, points))[:6], [20, 21, 22])
    levels, bounds = np.full((2, 30, 5), np.nan)
    levels[:, PGA], bounds[rows, PGA] = truth[:, PGA], truth[rows, PGA] - 0.2
    levels[rows, PGA] = np.nan
    if with_intensity:
        levels[:, INTENSITY] = truth[:, INTENSITY]
    cells = np.arange(0, 120 * 110, 331)
    places = np.vstack([CELLS.reshape(-1, 2)[cells], points[rows] + 1, points[rows]])
    owners = np.append(np.full(len(places) - 9, -1), rows)
    solver, sites = (
        NetworkSolver(points, np.zeros(30)),
        SiteInterpolation(points, places, np.zeros(len(places)), owners),
    )
    posterior = solver.solve(levels, MODEL, ORIGIN, trusted=True, bounds=bounds)
    mean, std = exact_map(points, levels, bounds, places, owners, PGA, posterior.scale[PGA])

    def errors(found):
        return np.abs(found.mean[PGA] - mean) / std

    # The map takes one reading from each station, so it forgoes some of what intensity says.
    found, (most, rms, rtol) = (
        sites(posterior),
        (0.6, 0.16, 0.16) if with_intensity else (0.03, 0.01, 0.02),
    )
    assert errors(found).max() < most
    assert np.sqrt(np.mean(errors(found) ** 2)) < rms
    np.testing.assert_allclose(found.std[PGA], std, rtol=rtol)
    grid = GridInterpolation(points, CELLS)(posterior)
    np.testing.assert_allclose(grid.mean[PGA, cells], found.mean[PGA, : len(cells)], atol=0.01)
    np.testing.assert_allclose(grid.std[PGA, cells], std[: len(cells)], rtol=0.12)
    if not with_intensity:  # Neither leaving the bounds out nor taking them as exact comes near.
        for wrong in (levels, np.fmax(levels, bounds)):
            assert errors(sites(solver.solve(wrong, MODEL, ORIGIN, trusted=True))).max() > 0.5


def test_bounds_that_change_give_the_map_of_a_fresh_start():
    points, levels = network(60)
    censored = (np.arange(60) % 4 == 0)[:, None]
    exact, solver = np.where(censored, np.nan, levels), NetworkSolver(points, np.zeros(60))
    arguments = points, points + 1, np.zeros(60), np.full(60, -1)
    kept = GridInterpolation(points, CELLS), SiteInterpolation(*arguments)
    for short in (0.1, 0.0):
        posterior = solver.solve(
            exact, MODEL, ORIGIN, bounds=np.where(censored, levels - short, np.nan)
        )
        found = [each(posterior) for each in kept]
    np.testing.assert_array_equal(found[0], GridInterpolation(points, CELLS)(posterior))
    np.testing.assert_array_equal(found[1], SiteInterpolation(*arguments)(posterior))


POINTS = np.random.default_rng(0).uniform(-50e3, 50e3, (24, 2))
PEAKS = 30e3 / np.hypot(np.hypot(*POINTS.T), 10e3)
NEAR = PEAKS > 1


def test_a_bound_far_below_its_neighbours_changes_nothing():
    peaks = {"pga": np.where(NEAR, np.nan, PEAKS)}
    source = {"hypocentre": (0, 0, 10e3), "magnitude": 6}
    without = ShakingMap(POINTS).fit(peaks, **source).at(POINTS)["pga"]
    bounds = {"pga": np.where(NEAR, 1e-3, np.nan)}
    found = ShakingMap(POINTS).fit(peaks, lower_bounds=bounds, **source).at(POINTS)["pga"]
    for name in ("median", "q95"):
        np.testing.assert_allclose(found[name], without[name], rtol=1e-3)


def test_the_fit_finds_the_source_among_clipped_stations():
    peaks, bounds = {"pga": np.where(NEAR, np.nan, PEAKS)}, {"pga": np.where(NEAR, 1.0, np.nan)}
    found = ShakingMap(POINTS).fit(peaks, lower_bounds=bounds).at(POINTS[NEAR])["pga"]
    assert (found["median"] > 1).all()
    assert ((found["q05"] < PEAKS[NEAR]) & (PEAKS[NEAR] < found["q95"])).all()


def test_bounds_alone_give_a_wide_map_above_them_and_no_great_earthquake():
    shaking = ShakingMap(POINTS).fit({}, lower_bounds={"pga": PEAKS / 300})
    found = shaking.at(POINTS)["pga"]
    assert (found["median"] > PEAKS / 300).all()
    assert (found["median"] < PEAKS / 10).all()
    assert (found["q95"] > 10 * found["q05"]).all()
    assert np.isfinite(shaking.on_grid([0, 9e3], [0, 9e3])["intensity"]["q95"]).all()


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ({"pga": PEAKS}, r"pga\[0\] is in both"),
        ({"psa": PEAKS}, "lower_bounds has 'psa'"),
        (NEAR, "lower_bounds must be a dict"),
    ],
)
def test_wrong_bounds_are_refused_with_the_cause(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        ShakingMap(POINTS).fit({"pga": PEAKS}, lower_bounds=bounds)
