from itertools import combinations

import numpy as np
import pytest

from fieldcast.estimators.covariance import Exponential
from fieldcast.estimators.design.field_filter import FieldFilter
from fieldcast.estimators.design.gauges import Catchment, flow_gauge, rain_gauge, reading_times
from fieldcast.estimators.design.network import PeakForecast, line, mean_peak
from fieldcast.estimators.design.prior import StormPrior, fit_storms, largest_storms

PRIOR = StormPrior.of_cells()


def along(forecast, interval_h=5 / 60):
    return [forecast.rain_gauge(np.array([km, 0.0]), interval_h) for km in range(11)]


def test_the_storm_s_mean_and_variance_peak_when_the_paper_says():
    minutes = np.arange(0, 120, 0.01)
    assert minutes[PRIOR.mean(minutes / 60).argmax()] == pytest.approx(72.38, abs=0.01)
    assert minutes[PRIOR.covariance(minutes / 60, minutes / 60).argmax()] == pytest.approx(
        46.66, abs=0.01
    )


def test_the_moments_are_the_paper_s_in_its_own_units():
    a, b = 0.025, 0.0066
    mean = 0.016 * b * 30 / (a - b) * (np.exp(-b * 50) - np.exp(-a * 50))
    covariance = (
        0.016
        * b
        * 2
        * 15
        / (2 * a - b)
        * np.exp(-a * 50)
        * (np.exp((a - b) * 20) - np.exp(-a * 20))
    )
    assert PRIOR.mean(50 / 60) == pytest.approx(60 * mean)
    assert PRIOR.covariance(20 / 60, 50 / 60) == pytest.approx(3600 * covariance)
    assert PRIOR.correlation([[0, 0]], [[3, 0]])[0, 0] == pytest.approx(np.exp(-9 * np.pi / 60))


@pytest.mark.parametrize(
    ("speed", "peak_min", "best_late", "ratio", "best_early"),
    [
        (3.33, 100.7, 6, 0.388, 7),
        (1.67, 134.7, 6, 0.331, 7),
        (0.833, 216.6, 6, 0.326, 7),
        (0.556, 307.8, 7, 0.312, 8),
    ],
)
def test_the_best_gauge_on_the_paper_s_line(speed, peak_min, best_late, ratio, best_early):
    late = PeakForecast(PRIOR, line(10, speed))
    early = PeakForecast(PRIOR, line(10, speed), lead_h=2 / 3 * late.peak_h)
    assert late.peak_h * 60 == pytest.approx(peak_min, abs=0.05)
    assert late.choose([], along(late), 1) == [best_late]
    assert late.variance([along(late)[best_late]]) / late.variance() == pytest.approx(
        ratio, abs=0.002
    )
    assert early.choose([], along(early), 1) == [best_early]


def test_the_field_filter_equals_a_dense_solution_with_rain_and_flow_readings():
    random, times = np.random.default_rng(0), np.linspace(0, 2, 21)
    points, steps = random.uniform(0, 8, (12, 2)), random.integers(0, 6, 12)

    # The field as one vector by (point, time), and each reading as a row that sums some of it.
    def flow(cells, ks, noise=0.0):
        rows = np.zeros((len(ks), 12, 21))
        for row, k in zip(rows, ks, strict=True):
            row[cells, k - steps[cells]] = 2 / 3.6
        catchment = Catchment(points[cells], 2.0 * len(cells), steps[cells] / 10)
        return flow_gauge(catchment, times[ks], times, noise), rows.reshape(len(ks), -1)

    def rain(cell, ks, noise=0.0):
        rows = np.zeros((len(ks) - 1, 12, 21))
        for row, first, last in zip(rows, ks, ks[1:], strict=False):
            row[cell, first : last + 1] = 0.1
            row[cell, [first, last]] = 0.05
        return rain_gauge(points[cell], times[ks], times, noise), rows.reshape(len(rows), -1)

    gauges = [
        rain(0, [0, 3, 6], 0.1),
        flow(np.arange(5), [7, 9], 0.5),
        rain(0, [6, 9, 12], 0.1),
        rain(7, [2, 8, 14]),
        flow(np.arange(12), [8, 12, 14], 1.0),
    ]
    space = np.exp(-np.sum((points[:, None] - points) ** 2, axis=-1) * np.pi / 60)
    c, m = np.kron(space, PRIOR.covariance(times[:, None], times)), np.tile(PRIOR.mean(times), 12)
    h = np.vstack([rows for _, rows in gauges])
    r = np.concatenate([np.full(len(rows), gauge.noise**2) for gauge, rows in gauges])
    field = random.gamma(2, 5, len(m))
    k = c @ h.T @ np.linalg.inv(h @ c @ h.T + np.diag(r))

    filtered = FieldFilter(PRIOR, times)
    for gauge, rows in gauges:
        before, filtered = filtered, filtered.given(gauge, rows @ field)
    for target, rows in (flow(np.arange(12), [16, 20]), rain(4, [5, 10, 20])):
        assert filtered.mean(target) == pytest.approx(rows @ (m + k @ h @ (field - m)), rel=1e-8)
        assert filtered.covariance(target) == pytest.approx(
            rows @ (c - k @ h @ c) @ rows.T, rel=1e-8
        )
        drop = np.trace(before.covariance(target) - filtered.covariance(target))
        assert before.gain(target, gauges[-1][0]) == pytest.approx(drop, rel=1e-7)


def test_a_second_exact_gauge_at_one_place_adds_nothing_and_slower_readings_add_less():
    forecast = PeakForecast(PRIOR, line(10, 1.67))
    one, twin, slow = along(forecast)[6], along(forecast)[6], along(forecast, 1)[6]
    assert forecast.variance([one, twin]) == pytest.approx(forecast.variance([one]), rel=1e-6)
    assert forecast.variance([one]) < forecast.variance([slow]) < forecast.variance()
    assert forecast.variance([along(forecast, 24)[6]]) == forecast.variance()


@pytest.mark.parametrize("count", [2, 3])
def test_the_search_comes_as_low_as_trying_every_set(count):
    forecast = PeakForecast(PRIOR, line(10, 0.833))
    candidates = along(forecast, 0.5)
    best = min(forecast.variance(chosen) for chosen in combinations(candidates, count))
    found = forecast.variance([candidates[n] for n in forecast.choose([], candidates, count)])
    assert found == pytest.approx(best, rel=0.01)


def test_a_store_delays_and_lowers_the_peak_alike_in_the_mean_and_the_gauge():
    stored = line(10, 1.67, storage_h=2)
    (plain_h, plain), (hour, peak) = mean_peak(PRIOR, line(10, 1.67)), mean_peak(PRIOR, stored)
    assert hour > plain_h + 1 and peak < 0.8 * plain
    times = np.linspace(0, hour, 301)
    gauge = flow_gauge(stored, np.array([hour]), times)
    assert FieldFilter(PRIOR, times).mean(gauge) == pytest.approx([peak], rel=0.005)


def test_of_many_readings_the_latest_keep_their_interval():
    times = reading_times(0.1, 30.05)
    assert (len(times), times[0], times[-1]) == pytest.approx((49, 0, 30))
    assert np.diff(times)[-24:] == pytest.approx(0.1)


def test_a_prior_is_recovered_from_storms_drawn_from_it():
    truth, random = StormPrior(300, 900, 1.0, 0.25, Exponential(12)), np.random.default_rng(0)
    points, times = random.uniform(0, 30, (12, 2)), (np.arange(160) + 0.5) / 8
    in_time = np.linalg.cholesky(truth.covariance(times[:, None], times))
    in_space = np.linalg.cholesky(truth.correlation(points))
    fine = truth.mean(times)[:, None] + in_time @ random.standard_normal((60, 160, 12)) @ in_space.T
    fitted = fit_storms(list(fine.reshape(60, 40, 4, 12).mean(axis=2)), 0.5, points)
    assert (
        fitted.depth_mm,
        fitted.variance,
        fitted.alpha,
        fitted.beta,
        fitted.correlation.scale,
    ) == pytest.approx((300, 900, 1.0, 0.25, 12), rel=0.15)


def test_storms_are_parted_by_dry_spells_and_drizzle_is_no_storm():
    rates = np.zeros((60, 2))
    rates[[3, 6]], rates[20], rates[40:43] = 4, 1, (10, np.nan)
    assert [len(storm) for storm in largest_storms(rates, 1)] == [3, 4]
