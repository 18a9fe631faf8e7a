import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from fieldcast.estimators.rain import lattice
from fieldcast.estimators.rain.radar_drift import RAW, Radar
from fieldcast.estimators.rain.targets import Cells, Points

SHAPE, CELL_M = (90, 120), (1000.0, 1000.0)
CELLS = Cells(np.zeros((2, 2, 2)), SHAPE, CELL_M)


def showers():
    field = gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2)
    return np.float32(100 * np.maximum(field, 0))


@pytest.mark.parametrize("sigma", [1.5, 4.0, 10.0])
def test_blur_on_its_lattice_is_within_2_percent_of_the_full_blur(sigma):
    field = showers()
    weight = gaussian_filter(np.ones(SHAPE), sigma, mode="constant")
    expected = gaussian_filter(field, sigma, mode="constant") / weight
    blurred = lattice.resize(lattice.blur(field[None], (sigma, sigma)), SHAPE)[0]
    assert np.abs(blurred - expected).max() < 0.02 * expected.max()


def test_points_read_what_the_cells_do_and_nothing_off_the_grid():
    radar = Radar(showers(), 0.5 * showers(), np.ones(SHAPE, np.float32), CELL_M)
    fractions = np.array([[0, 0], [30 / 89, 77 / 119], [1, 1], [np.nan, np.nan]])
    points, cells = radar.at(Points(np.zeros((4, 2)), fractions)), radar.at(CELLS)
    assert points.terms[:, :3] == pytest.approx(cells.terms[:, [0, 30 * 120 + 77, -1]], abs=1e-4)
    assert points.cover == pytest.approx([1, 1, 1, 0])
    assert cells.terms[0] + cells.terms[RAW] == pytest.approx(showers().ravel(), abs=1e-4)


def test_no_data_is_not_dry_and_does_not_dilute_the_rain_beside_it():
    seen = np.ones(SHAPE, np.float32)
    seen[:, 60:] = 0
    drift = Radar(8 * seen, 8 * seen, seen, CELL_M).at(CELLS)
    assert drift.terms[0].reshape(SHAPE)[:, :60] == pytest.approx(8, rel=1e-4)
    assert not drift.cover.reshape(SHAPE)[:, 66:].any()


def test_gradients_are_per_two_kilometres():
    ramp = np.broadcast_to(np.arange(120, dtype=np.float32), SHAPE).copy()
    terms = Radar(ramp, ramp, np.ones(SHAPE, np.float32), CELL_M).at(CELLS).terms
    assert terms[6:, 45 * 120 + 60] == pytest.approx([0, 2], abs=0.02)
