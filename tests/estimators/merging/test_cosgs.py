from dataclasses import replace

import numpy as np
import pytest

from fieldcast.estimators.covariance import distances
from fieldcast.estimators.merging.coregionalisation import fit_coregionalisation
from fieldcast.estimators.merging.cosgs import CoSgs, keyed_noise, plan_visits
from fieldcast.estimators.merging.scene import Scene
from fieldcast.estimators.scores import coverage, rmse
from tests.support.rainfields import CELL_M, RANGE_M, storm


@pytest.fixture(scope="module")
def drawn():
    """(truth, scene, members) of several storms."""
    return [(t, s, CoSgs.fit(s).members(s, 30)) for t, s in map(storm, range(5))]


def variogram(fields, lag):
    return np.mean((fields[..., lag:] - fields[..., :-lag]) ** 2) / 2


def simulate(scene, count=10, seed=0, **fit):
    return CoSgs.fit(scene, **fit).members(scene, count, seed)


def test_members_honour_the_gauges(drawn):
    for _, scene, members in drawn:
        assert np.abs(members[:, *scene.cells.T] - scene.gauges).max() < 0.005


def test_members_take_the_gauges_level_and_the_radars_pattern(drawn):
    for truth, scene, members in drawn:
        assert members.mean() == pytest.approx(truth.mean(), rel=0.03)
        detail = np.diff(scene.radar).ravel()
        assert np.corrcoef(np.diff(members.mean(axis=0)).ravel(), detail)[0, 1] > 0.9
        assert min(np.corrcoef(m.ravel(), scene.radar.ravel())[0, 1] for m in members) > 0.7


@pytest.mark.parametrize("lag", [1, 3, 8, 16])
def test_members_keep_the_radars_variogram_once_its_bias_is_out(drawn, lag):
    ratios = [variogram(m, lag) / variogram(scene.radar / 0.7, lag) for _, scene, m in drawn]
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)


def test_members_spread_as_widely_as_their_mean_errs(drawn):
    truth, members = np.array([d[0] for d in drawn]), np.stack([d[2] for d in drawn], axis=1)
    spread = np.sqrt(members.var(axis=0, ddof=1).mean())
    assert spread / rmse(truth, members.mean(axis=0)) == pytest.approx(1, abs=0.15)
    assert coverage(truth, members.min(axis=0), members.max(axis=0)) == pytest.approx(
        29 / 31, abs=0.04
    )


def test_the_fit_finds_the_range_and_the_radars_worth(drawn):
    models = [fit_coregionalisation(scene) for _, scene, _ in drawn]
    assert np.median([m.range_m for m in models]) == pytest.approx(RANGE_M, rel=0.25)
    assert np.mean([m.cross / m.radar for m in models]) == pytest.approx(0.9 / 0.7, rel=0.1)
    assert np.mean([m.rain for m in models]) == pytest.approx(9, rel=0.25)


def test_a_seed_gives_the_same_members_however_many_are_asked_for(drawn):
    _, scene, members = drawn[0]
    np.testing.assert_array_equal(simulate(scene, 13), members[:13])
    assert rmse(simulate(scene, seed=1), members[:10]) > 1
    assert len(np.unique(members[:, 5, 5])) == 30


def test_a_few_cells_get_the_values_that_they_have_on_the_whole_grid(drawn):
    _, scene, members = drawn[0]
    cells = np.array([[0, 0], [63, 10], [30, 31], [0, 0]])
    np.testing.assert_array_equal(
        CoSgs.fit(scene).on_path(scene, 0, 1, cells), members[10:20, *cells.T]
    )


def test_cells_dry_on_radar_stay_dry_and_light_rain_is_neither_negative_nor_inflated():
    truth, scene = storm()
    light = np.maximum(truth - 12, 0)
    radar = np.maximum(scene.radar / 0.7 - 12, 0)
    scene = Scene.of(radar, CELL_M, scene.cells, light[*scene.cells.T])
    simulator = CoSgs.fit(scene)
    members = simulator.members(scene, 20)
    assert not members[:, radar == 0].any()
    assert members.min() == 0
    noiseless = replace(simulator, noise=0.0).members(scene, 20)
    assert members.mean() == pytest.approx(noiseless.mean(), rel=0.06)


def test_with_few_wet_gauges_the_radar_passes_through():
    _, scene = storm(gauges=10)
    assert (simulate(scene, few_gauges=10) == scene.radar).all()
    assert simulate(scene, few_gauges=9).std(axis=0).mean() > 0.5


def test_where_the_radar_has_no_data_the_gauges_carry_on():
    truth, scene = storm()
    scene.radar[:, 32:] = np.nan
    members = simulate(scene, 20)
    assert members[..., 32:].mean() == pytest.approx(truth[:, 32:].mean(), rel=0.05)
    assert np.abs(members[:, *scene.cells.T] - scene.gauges).max() < 0.005


@pytest.mark.parametrize("radar", [0.0, 3.0, np.nan])
@pytest.mark.parametrize("gauges", [[0.0] * 4, [2.0] * 4, [5.0], []])
def test_featureless_input_gives_a_finite_field_unless_there_is_none(radar, gauges):
    cells = [[1, 1], [1, 1], [4, 2], [-9, 30]][: len(gauges)]
    members = simulate(Scene.of(np.full((6, 5), radar), CELL_M, cells, gauges), few_gauges=0)
    assert (members >= 0).all() == (len(gauges) > 0 or radar >= 0)
    if radar == 0 or (gauges[:1] == [0] and np.isnan(radar)):
        assert not members.any()


def test_an_hours_steps_add_up_to_the_hours_spread(drawn):
    _, hour, members = drawn[0]
    simulator = CoSgs.fit(hour)
    steps = [
        simulator.members(replace(hour, time=900 * k, interval_s=900), 30) for k in (1, 2, 3, 4)
    ]
    assert np.mean(steps, axis=0).var(0).mean() == pytest.approx(members.var(0).mean(), rel=0.1)
    assert steps[0].var(0).mean() > 1.5 * members.var(0).mean()


def test_each_cell_leans_on_the_five_nearest_earlier_cells_within_20_km():
    scene = Scene.of(np.ones((12, 15)), (3000, 4100), [], [])
    order = np.random.default_rng(0).permutation(180)[:120]
    visits, earlier = plan_visits(scene, order, order)
    np.testing.assert_array_equal(visits, order)
    points = scene.points(scene.every_cell()[order])
    for k, apart in enumerate(distances(points, points)):
        expected = np.sort(apart[:k][apart[:k] <= 20_000])[:5]
        np.testing.assert_allclose(apart[earlier[k][earlier[k] >= 0]], expected)


def test_noise_is_standard_normal_and_independent_between_cells_members_and_keys():
    noise, other = (keyed_noise((key, 1), np.arange(50_000), 3) for key in (0, 1))
    columns = np.column_stack([noise[1:], noise[:-1], other[1:]])
    np.testing.assert_allclose(np.cov(columns.T), np.eye(9), atol=0.02)
    quantiles = np.quantile(noise, [0.005, 0.05, 0.5, 0.95])
    np.testing.assert_allclose(quantiles, [-2.576, -1.645, 0, 1.645], atol=0.03)
