import numpy as np
import pytest

from fieldcast.estimators import RainFilter, rmse

X, Y = 500_000 + 1000.0 * np.arange(30), 6_400_000 + 1000.0 * np.arange(20)
ROWS, COLUMNS = np.array([[3, 3], [4, 15], [3, 26], [16, 4], [15, 14], [16, 25]]).T
GAUGES = np.column_stack([X[COLUMNS], Y[ROWS]])
TRUTH = 8 + 4 * np.sin(np.arange(30) / 6 + np.arange(20)[:, None] / 9)
DEPTHS = TRUTH[ROWS, COLUMNS] / 12


def after(steps, depths=DEPTHS, radar=TRUTH / 2, y=Y, **options):
    rain = RainFilter(GAUGES, X, y, **options)
    for _ in range(steps):
        rain.update(depths, radar)
    return rain


def test_gauges_correct_a_radar_that_reads_half():
    rain = after(12)
    for estimate in (rain.rate(), rain.total(3600)):
        assert rmse(estimate.mean, TRUTH) < rmse(TRUTH / 2, TRUTH) / 4
    assert rain.total(3600, GAUGES).std.max() < rain.total(3600).std.max()


def test_points_agree_with_their_cells_and_keep_their_shape():
    rain, cells = after(3), np.stack(np.meshgrid(X, Y), axis=-1)
    assert rain.rate(cells).mean == pytest.approx(rain.rate().mean, abs=0.02)
    assert rain.rate(cells[2, 5]).mean.shape == ()
    assert rain.rate(np.empty((0, 2))).std.shape == (0,)


def test_rows_may_run_from_north_to_south():
    flipped = after(3, radar=TRUTH[::-1] / 2, y=Y[::-1])
    assert flipped.rate().mean[::-1] == pytest.approx(after(3).rate().mean, abs=0.02)


def test_a_missing_reading_is_the_same_as_no_gauge():
    fewer = RainFilter(GAUGES[1:], X, Y)
    fewer.update(DEPTHS[1:], TRUTH / 2)
    for depths in (np.r_[np.nan, DEPTHS[1:]], np.ma.masked_equal(np.r_[-99, DEPTHS[1:]], -99)):
        assert np.array_equal(after(1, depths).rate(), fewer.rate())


def test_radar_alone_and_gauges_alone():
    radar, gauges = RainFilter(x=X, y=Y), RainFilter(GAUGES, step_s=3600)
    radar.update(radar_mm_h=TRUTH)
    gauges.update(12 * DEPTHS)
    assert radar.rate().mean == pytest.approx(TRUTH, abs=1e-4)
    assert gauges.total(3600, GAUGES).mean == pytest.approx(12 * DEPTHS, rel=0.05)


def test_an_empty_list_of_gauges_is_radar_alone():
    rain = RainFilter([], X, Y)
    rain.update([], TRUTH)
    assert rain.rate().mean == pytest.approx(TRUTH, abs=1e-4)


def test_what_nothing_saw_is_nan_and_not_dry():
    rain = after(2, None, np.where(X[15] > X, TRUTH, np.nan))
    assert np.isfinite(rain.rate().mean[:, :15]).all()
    assert np.isnan(rain.rate().mean[:, 20:]).all()
    rain.update(DEPTHS, TRUTH)
    assert np.isfinite(rain.rate()).all()
    assert np.isnan(rain.total(600).mean[:, 20:]).all()
    rain.update()
    assert np.isnan(rain.rate()).all()
    rain.update(DEPTHS, TRUTH)
    assert np.isfinite(rain.total(300)).all()
    assert np.isnan(rain.total(600)).all()


def test_a_spike_is_left_out_and_reported():
    rain = after(2)
    assert not rain.rejected.any()
    without = rain.copy()
    without.update(np.r_[DEPTHS[:5], np.nan], TRUTH / 2)
    rain.update(np.r_[DEPTHS[:5], 60], TRUTH / 2)
    assert rain.rejected.tolist() == [False] * 5 + [True]
    assert rain.rate().mean == pytest.approx(without.rate().mean, abs=1e-3)


def test_a_copy_a_refused_step_and_a_reused_array_leave_the_filter_alone():
    radar = np.float32(TRUTH / 2)
    rain = after(2, radar=radar)
    twin = rain.copy()
    rain.copy().update(3 * DEPTHS, TRUTH)
    with pytest.raises(ValueError, match="radar_mm_h"):
        rain.update(DEPTHS, -TRUTH)
    radar[:] = 0
    for each in (rain, twin):
        each.update(DEPTHS, TRUTH / 2)
        assert np.array_equal(each.total(900), after(3).total(900))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RainFilter([0, 1000]), r"gauges must have shape \(n, 2\)"),
        (lambda: RainFilter([[0, np.nan]]), "gauges must be finite"),
        (lambda: RainFilter([[11.9, 57.7], [12.0, 57.8]]), "look like degrees"),
        (lambda: RainFilter(GAUGES, X), "x and y must be given together"),
        (lambda: RainFilter(GAUGES, *np.meshgrid(X, Y)), "x must be a row"),
        (lambda: RainFilter(GAUGES, X, [0, 1000, 3000]), "y must be evenly spaced"),
        (lambda: RainFilter(GAUGES, X / 1e5, Y / 1e5), "x must be in metres"),
        (lambda: RainFilter(GAUGES, step_s=60), "step_s must be 300 or more"),
        (lambda: RainFilter(GAUGES, keep_s=0), "keep_s must be positive"),
        (lambda: after(1, DEPTHS[1:]), r"rain_mm must have shape \(6,\)"),
        (lambda: after(1, np.r_[DEPTHS[1:], -999]), r"rain_mm\[5\] is -999"),
        (lambda: after(1, DEPTHS + 500), "world record"),
        (lambda: after(1, radar=TRUTH.T), r"radar_mm_h must have shape \(ny, nx\)"),
        (lambda: after(1, radar=TRUTH * np.inf), "radar_mm_h must be finite"),
        (lambda: RainFilter(GAUGES).update(DEPTHS, TRUTH), "needs a grid"),
        (lambda: after(0).rate(), "before the first update"),
        (lambda: after(1).rate([1, 2, 3]), "targets must have shape"),
        (lambda: after(2).total(400), "whole number of steps"),
        (lambda: after(2).total(900), "add more steps"),
        (lambda: after(3, keep_s=600).total(900), "raise keep_s"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_a_grid_estimates_need_targets():
    rain = RainFilter(GAUGES)
    rain.update(DEPTHS)
    with pytest.raises(ValueError, match="targets are needed"):
        rain.rate()


def test_without_radar_the_rain_follows_the_gauges_near_and_is_unknown_beyond_them():
    town = np.array([[0, 0], [5000, 0], [0, 5000]])
    rain = RainFilter(np.r_[town, town + np.array([300_000, 0])])
    for _ in range(12):
        rain.update([0, 0, 0, 2, 2, 2])
    hour = rain.total(3600, [[-35_000, 0], [335_000, 0], [150_000, 0], [-50_000, 0]])
    assert hour.mean[:2] == pytest.approx([0, 24], abs=0.01)
    assert np.isnan(hour.mean[2:]).all()
