import numpy as np
import pytest

from fieldcast.estimators.flow.calibration import Hindcasts, calibrate
from fieldcast.estimators.flow.model import FlowSeries, Rain, RiverNetwork, RunoffConstants
from tests.support.rivers import discharge, storm

NETWORK = RiverNetwork(
    np.array([-1]), np.array([3.6]), np.array([2.0]), np.ones(1), np.full(1, 100.0)
)


def record(depths, lag_h, spoil=None):
    end, flow = np.arange(1.0, len(depths) + 1), discharge(depths, 3.6, lag_h)
    rain = Rain(end - 1, end, np.repeat(depths, 3).reshape(-1, 1, 3), np.zeros((len(end), 1, 1)))
    flows = np.array([flow(hour) for hour in end])
    for hour, value in (spoil or {}).items():
        flows[hour] = value
    return Hindcasts(NETWORK, rain, FlowSeries(end, np.zeros(len(end), np.int64), flows))


def storms(*peaks):
    return np.concatenate([storm(80, peak=peak) for peak in peaks])


def test_a_fit_finds_a_slow_river_s_delay_and_forecasts_other_storms_better():
    quick, slow = (calibrate(record(storms(6, 12), lag_h), RunoffConstants()) for lag_h in (4, 14))
    assert slow.delay_scale > 2.5 * quick.delay_scale
    unseen = record(storms(9, 4, 15), 14)
    # Six hours ahead, most of the error is rain that has not yet fallen.
    fitted, default = (
        np.nanstd(unseen.errors(each), axis=0)[0] for each in (slow, RunoffConstants())
    )
    assert (fitted < [0.5, 0.5, 1] * default).all()


def test_a_dry_record_leaves_the_response_to_rain_alone():
    fitted = calibrate(record(np.zeros(200), 5), RunoffConstants())
    assert (fitted.runoff_share, fitted.delay_scale) == pytest.approx((0.55, 1), rel=0.01)


def test_wild_readings_are_not_fitted_to():
    clean = calibrate(record(storms(6, 12), 5), RunoffConstants())
    spoiled = calibrate(record(storms(6, 12), 5, {70: 40.0, 150: -9999.0}), RunoffConstants())
    assert spoiled == pytest.approx(clean, rel=0.1)


def test_of_a_long_record_the_storms_are_kept():
    depths = np.zeros(5000)
    depths[4000:4080] = storm(80)
    issues = record(depths, 5).issues
    assert len(issues) < 1500
    assert set(range(4000, 4040, 2)) <= set(issues)
