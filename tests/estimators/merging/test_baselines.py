from dataclasses import replace

import numpy as np
import pytest

from fieldcast.estimators.covariance import Exponential
from fieldcast.estimators.kriging import ordinary_kriging
from fieldcast.estimators.merging import baselines, error_model
from fieldcast.estimators.merging.coregionalisation import fit_coregionalisation
from fieldcast.estimators.merging.cosgs import CoSgs
from fieldcast.estimators.merging.scene import Scene, join_gauges, split_gauges
from fieldcast.estimators.scores import rmse
from tests.support.rainfields import CELL_M, storm

MERGERS = [baselines.cosgs_mean, baselines.cokriging, baselines.dynamic_window]


def merged(method, scene, **options):
    return method(scene, **options)(scene, scene.every_cell()).reshape(scene.radar.shape)


def kriged(scene, cells):
    covariance = Exponential(fit_coregionalisation(scene).range_m)
    points = scene.points(scene.cells)
    return ordinary_kriging(covariance, points, scene.gauges, scene.points(cells)).mean


@pytest.mark.parametrize("method", MERGERS)
def test_merging_removes_the_radars_bias_and_beats_either_source_alone(method):
    truth, scene = storm()
    estimate = merged(method, scene)
    assert estimate.mean() == pytest.approx(truth.mean(), rel=0.03)
    gauges_alone = merged(baselines.raw_radar, replace(scene, radar=np.nan * scene.radar))
    assert rmse(truth, estimate) < min(rmse(truth, scene.radar), rmse(truth, gauges_alone))


@pytest.mark.parametrize("method", [*MERGERS, baselines.raw_radar])
def test_without_gauges_every_method_gives_the_radar(method):
    scene = Scene.of(storm(side=16)[1].radar, CELL_M, [], [])
    np.testing.assert_allclose(merged(method, scene), scene.radar)


@pytest.mark.parametrize(
    "method", [baselines.cokriging, baselines.dynamic_window, baselines.raw_radar]
)
def test_without_radar_the_gauges_are_kriged(method):
    _, scene = storm(side=16, gauges=9)
    scene.radar[:] = np.nan
    np.testing.assert_allclose(
        merged(method, scene).ravel(), kriged(scene, scene.every_cell()), 1e-6
    )


def test_the_cosgs_estimate_is_the_mean_of_the_members():
    _, scene = storm(side=24, gauges=20)
    expected = CoSgs.fit(scene).members(scene, 13, seed=4).mean(axis=0)
    np.testing.assert_allclose(
        merged(baselines.cosgs_mean, scene, members=13, seed=4), expected, 1e-5
    )


def test_cokriging_weighs_kriged_gauges_and_radar_on_a_cross():
    _, scene = storm(side=16, gauges=9)
    on_gauges, on_radar = baselines.cross_weights(fit_coregionalisation(scene), scene)
    assert (on_gauges.sum(), on_radar.sum()) == pytest.approx((1, 0))
    assert on_radar[0] > 0
    cross = np.array([[7, 4], [6, 4], [8, 4], [7, 3], [7, 5]])
    expected = on_gauges @ kriged(scene, cross) + on_radar @ scene.radar[*cross.T]
    assert merged(baselines.cokriging, scene)[7, 4] == pytest.approx(expected)


@pytest.mark.parametrize(("rate", "ratio"), [(3, (2 / 1 + 4 / 9) / (1 + 1 / 9)), (50, 2)])
def test_the_dynamic_window_narrows_as_rain_gets_heavier(rate, ratio):
    scene = Scene.of([[1.5, rate, 0, 0, 1.5]], CELL_M, [[0, 0], [0, 4]], [3.5, 7.5])
    assert merged(baselines.dynamic_window, scene)[0, 1:3] == pytest.approx([rate * ratio, 0])


def test_gauges_in_one_cell_are_averaged_and_missing_ones_left_out():
    scene = Scene.of(np.ones((3, 3)), CELL_M, [[1.2, 1], [0.9, 1], [2, 2]], [1, 4, np.nan])
    assert (scene.cells.tolist(), scene.gauges.tolist()) == ([[1, 1]], [2.5])


@pytest.mark.parametrize(
    ("radar", "mean", "rates"),
    [
        ([0, 1, 3, 0], 1, [0, 6, 18, 0]),
        ([0, 0, 0, 0], 0, [6, 6, 6, 6]),
        ([1, np.nan, 3, 2], 2, [3, 6, 9, 6]),
    ],
)
def test_an_hourly_total_follows_the_radars_pattern_and_is_kept_whole(radar, mean, rates):
    hour = Scene.of([[mean]], CELL_M, [[0, 0]], [6])
    parts = [split_gauges(hour, Scene.of([[r]], CELL_M, [], [], interval_s=900)) for r in radar]
    np.testing.assert_allclose([part.gauges[0] for part in parts], rates, atol=0.02)
    assert join_gauges(parts, hour).gauges == pytest.approx([6])


def test_a_gauge_that_missed_most_of_an_hour_is_left_out_of_it():
    hour = Scene.of([[1, 1]], CELL_M, [], [])
    parts = [
        Scene.of(hour.radar, CELL_M, [[0, 0], [0, 1]], [8, 5], interval_s=900),
        Scene.of(hour.radar, CELL_M, [[0, 0]], [4], interval_s=2700),
    ]
    joined = join_gauges(parts, hour)
    assert (joined.cells.tolist(), joined.gauges.tolist()) == ([[0, 0]], [5])


def test_the_scale_learned_from_withheld_gauges_fits_the_true_errors():
    truth, scene = storm(gauges=200)
    merge = baselines.dynamic_window(scene)
    estimate = merged(baselines.dynamic_window, scene)
    variance = error_model.ErrorScale.fit(merge, scene).variance(
        scene, scene.every_cell(), estimate.ravel()
    )
    assert np.sqrt(variance.mean()) == pytest.approx(rmse(truth, estimate), rel=0.2)
    assert variance.reshape(truth.shape)[*scene.cells.T].mean() < variance.mean() / 2
