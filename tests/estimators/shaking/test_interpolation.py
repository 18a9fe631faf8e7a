"""The local solutions, against dense cokriging of every reading with an uncertain trend."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

from fieldcast.estimators.shaking import coregionalisation
from fieldcast.estimators.shaking.attenuation import Origin, prior_trend, rupture_distance, terms
from fieldcast.estimators.shaking.coregionalisation import PRIOR, Coregionalisation
from fieldcast.estimators.shaking.interpolation import GridInterpolation, SiteInterpolation
from fieldcast.estimators.shaking.posterior import NetworkSolver, ShakingModel

ORIGIN = Origin(40, 60, 10, 7)
LINES = np.array([[40, 60, 120, 110, 10.0]])
MODEL = ShakingModel(PRIOR, LINES)
CELLS = np.stack(np.meshgrid(np.linspace(0, 200, 120), np.linspace(0, 200, 110)), axis=-1)


def covariance(a, b, model=PRIOR, same=0):
    """(5 n, 5 m), station by station."""
    d = cdist(a @ model.metric, b @ model.metric)
    shapes = np.exp(-d), np.exp(-8 * d), np.broadcast_to(same, d.shape)
    return sum(np.kron(shape, sill) for shape, sill in zip(shapes, model.sills, strict=True))


def design(points):
    return np.einsum("kl,nt->nklt", np.eye(5), terms(rupture_distance(LINES, points))).reshape(
        -1, 20
    )


def network(count, missing=0.0, model=PRIOR):
    """Half of the stations crowd into a city."""
    rng = np.random.default_rng(count)
    points = np.vstack([rng.uniform(0, 200, (count // 2, 2)), rng.normal(140, 9, (count // 2, 2))])
    lower = np.linalg.cholesky(covariance(points, points, model, np.eye(count)))
    levels = design(points) @ prior_trend(ORIGIN).mean.ravel() + lower @ rng.normal(size=5 * count)
    levels = levels.reshape(count, 5)
    hidden = rng.random(levels.shape) < missing
    hidden[np.arange(count), rng.integers(5, size=count)] = False
    return points, np.where(hidden, np.nan, levels)


def dense(points, levels, targets, same=0):
    prior, h, g = prior_trend(ORIGIN), design(points), design(targets)
    seen = ~np.isnan(levels.ravel())
    k = covariance(points, points, same=np.eye(len(points))) + h @ prior.covariance @ h.T
    c = (covariance(points, targets, same=same) + h @ prior.covariance @ g.T)[seen]
    weights = np.linalg.solve(k[np.ix_(seen, seen)], c)
    mean = g @ prior.mean.ravel() + (levels.ravel() - h @ prior.mean.ravel())[seen] @ weights
    sill = np.tile(PRIOR.total.diagonal(), len(targets)) + np.sum(g @ prior.covariance * g, axis=1)
    variance = np.maximum(sill - np.sum(c * weights, axis=0), 0)
    return mean.reshape(-1, 5).T, np.sqrt(variance).reshape(-1, 5).T


def solved(points, levels):
    """With the model's own variances, which the dense solution has too."""
    posterior = NetworkSolver(points, np.zeros(len(points))).solve(
        levels, MODEL, ORIGIN, trusted=True
    )
    posterior.scale[:] = 1
    return posterior


def at_sites(points, levels, places, owners=None):
    owners = np.full(len(places), -1) if owners is None else owners
    return SiteInterpolation(points, places, np.zeros(len(places)), owners)(solved(points, levels))


@pytest.mark.parametrize(
    ("count", "missing", "rms"), [(20, 0, 0.1), (200, 0, 0.1), (200, 0.5, 0.12)]
)
def test_sites_and_cells_are_close_to_the_dense_solution(count, missing, rms):
    points, levels = network(count, missing)
    places = CELLS.reshape(-1, 2)[::97]
    mean, std = dense(points, levels, places)
    grid = GridInterpolation(points, CELLS)(solved(points, levels))
    for found in (at_sites(points, levels, places), type(grid)(*(a[:, ::97] for a in grid))):
        error = (found.mean - mean) / std
        assert np.sqrt(np.mean(error**2)) < rms
        assert np.abs(error).max() < 5 * rms
        np.testing.assert_allclose(found.std, std, rtol=0.1)


def test_a_station_keeps_its_own_readings_and_they_tell_of_its_others():
    points, levels = network(200, 0.5)
    points[1] = points[0]  # Its site effect is its own, even so.
    found = at_sites(points, levels, points[:40], np.arange(40))
    mean, std = dense(points, levels, points[:40], same=np.eye(200, 40))
    seen = ~np.isnan(levels[:40].T)
    np.testing.assert_allclose(found.mean[seen], levels[:40].T[seen], atol=1e-9)
    np.testing.assert_allclose(found.std[seen], 0, atol=1e-6)
    assert np.sqrt(np.mean(((found.mean - mean)[~seen] / std[~seen]) ** 2)) < 0.3
    np.testing.assert_allclose(found.std[~seen], std[~seen], rtol=0.15)


def test_the_tiles_leave_no_seams():
    """A seam would be a step in the error from one cell to the next. The row crosses the city."""
    points, levels = network(200)
    found, row = GridInterpolation(points, CELLS)(solved(points, levels)), 70
    mean, std = dense(points, levels, CELLS[row])
    for ours, exact, limit in ((found.mean, mean, 0.1), (found.std, std, 0.01)):
        error = (ours.reshape(5, *CELLS.shape[:2])[:, row] - exact) / std
        assert np.abs(np.diff(error)).max() < limit


def test_stations_that_come_and_go_give_the_map_of_a_fresh_start():
    points, levels = network(200)
    stations, grid = NetworkSolver(points, np.zeros(200)), GridInterpolation(points, CELLS)
    for absent in (slice(3, None), slice(0, 90), slice(7, 8)):
        some = levels.copy()
        some[absent] = np.nan
        found = grid(stations.solve(some, MODEL, ORIGIN))
    fresh = NetworkSolver(points, np.zeros(200)).solve(some, MODEL, ORIGIN)
    np.testing.assert_array_equal(found, GridInterpolation(points, CELLS)(fresh))


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (50, 2)])
def test_thin_grids_and_stations_at_one_place_are_mapped(shape):
    points, levels = np.full((40, 2), 20.0), network(40)[1]
    found = GridInterpolation(points, CELLS[: shape[0], : shape[1]])(solved(points, levels))
    exact = at_sites(points, levels, CELLS[: shape[0], : shape[1]].reshape(-1, 2))
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-3)


def test_the_likelihoods_gradient_is_that_of_its_differences():
    points, levels = network(16, 0.3)
    blocks = [coregionalisation._StationBlock(points, levels - np.nanmean(levels, axis=0))]
    x = np.random.default_rng(0).normal(0, 0.2, 48)
    differences = approx_fprime(x, lambda x: coregionalisation._cost(x, blocks)[0], 1e-6)
    np.testing.assert_allclose(coregionalisation._cost(x, blocks)[1], differences, atol=1e-3)


def test_a_fit_finds_the_rupture_and_the_site_variances():
    truth = Coregionalisation(PRIOR.metric, PRIOR.sills * np.array([0.3, 0.3, 2.5])[:, None, None])
    points, levels = network(300, model=truth)
    model = NetworkSolver(points, np.zeros(300)).fit(levels, ORIGIN)
    far_end = rupture_distance(model.lines, LINES[:, 2:4])
    assert far_end < 35  # From the hypocentre it is 95 km.
    assert (np.linalg.eigvalsh(model.covariance.sills) > 0).all()
    np.testing.assert_allclose(model.covariance.sills[2].diagonal(), truth.sills[2].diagonal(), 0.3)


def test_low_outliers_hardly_move_the_map():
    points, levels = network(200)
    wrong = levels - 3 * (np.arange(200) % 20 == 0)[:, None]
    stations, sites = (
        NetworkSolver(points, np.zeros(200)),
        (points[::20] + 1, np.zeros(10), np.full(10, -1)),
    )
    clean, robust, plain = (
        SiteInterpolation(points, *sites)(stations.solve(y, MODEL, ORIGIN, trusted=trusted)).mean
        for y, trusted in ((levels, False), (wrong, False), (wrong, True))
    )
    assert np.abs(robust - clean).mean() < 0.4 * np.abs(plain - clean).mean()
