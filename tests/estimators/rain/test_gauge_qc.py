"""Gauge 0 among three neighbours, with no radar: what is left out, and what must not be."""

import numpy as np
import pandas as pd
import pytest

from fieldcast.estimators import RainFilter
from tests.support.needs import shared

AROUND = np.array([[0, 0], [0.7, 0.7], [0.7, -0.7], [-1, 0]])


def follow(own, others, apart_m=4000, step_s=300):
    """For each step, whether gauge 0 was left out, and the depth that was mapped at it."""
    rain, rejected, mapped = RainFilter(AROUND * apart_m, step_s=step_s), [], []
    for mm, around in zip(own, others, strict=True):
        rain.update([mm, around, around, around])
        rejected.append(rain.rejected[0])
        mapped.append(rain.total(step_s, [[0, 0]]).mean[0])
    return np.array(rejected), np.array(mapped)


@pytest.mark.parametrize("share", [0, 0.05, 0.25])
@pytest.mark.parametrize("then_around", [0, 6, 50])
def test_a_storm_counts_at_a_gauge_that_was_left_out_for_being_dry(share, then_around):
    wet = [20 + hour % 3 for hour in range(30)]
    own = wet[:24] + [share * mm for mm in wet[24:]]
    rejected, mapped = follow([*own, 60], [*wet, then_around], 1500, 3600)
    assert rejected[-2:].tolist() == [True, False]
    assert mapped[-1] == pytest.approx(60, rel=0.25)


def test_heavy_rain_that_neighbours_share_counts_at_a_gauge_that_read_too_much():
    own = [3 + hour % 3 for hour in range(12)]
    rejected, _ = follow([*own, 70, 400], [0.3] * 12 + [50, 40], 1500, 3600)
    assert rejected[-3:].tolist() == [True, False, True]


@pytest.mark.parametrize("step_s", [300, 900])
@pytest.mark.parametrize("rain", [[0.5] * 12, [1, 2, 4, 3, 1, 2, 2, 1], [3, 3, 3]])
def test_a_running_total_sent_as_depths_is_soon_left_out(rain, step_s):
    others = np.r_[rain, np.zeros(30)] * step_s / 300
    rejected, mapped = follow(others.cumsum(), others, step_s=step_s)
    assert rejected[7:].all()
    assert mapped[7:] == pytest.approx(others[7:], abs=0.3 * step_s / 300)


@pytest.mark.parametrize("around", [0, 0.2, 0.5])
@pytest.mark.parametrize("burst", [[5] * 12, [1, 3, 5, 8, 12, 14, 9, 5, 2, 1], [12, 25, 38, 20]])
def test_an_isolated_cloudburst_is_kept(burst, around):
    own = np.r_[0, 0, burst] + around
    rejected, mapped = follow(own, [around] * len(own))
    assert not rejected.any()
    assert mapped.sum() == pytest.approx(own.sum(), rel=0.15)


def test_an_extreme_hour_is_a_spike_only_where_dry_neighbours_are_near():
    assert follow([0, 130], [0, 0], 4000, 3600)[0][-1]
    assert not follow([0, 130], [0, 0], 25_000, 3600)[0][-1]


@pytest.mark.parametrize(("varies", "kept_steps"), [(0, 13), (1, 24)])
def test_a_gauge_that_pours_on_among_dry_neighbours_is_left_out(varies, kept_steps):
    rejected, _ = follow(4 + varies * np.sin(np.arange(36)), np.zeros(36))
    assert rejected.tolist() == [False] * kept_steps + [True] * (36 - kept_steps)


def test_hardly_a_reading_of_rio_s_tended_gauges_is_left_out():
    case = shared("cases/gauges-rio")
    stations = pd.read_csv(case / "stations.csv", index_col="id")
    depths = pd.read_csv(case / "gauges.csv").pivot(
        index="time", columns="station", values="rain_mm"
    )
    rain, left_out = RainFilter(stations[["lon", "lat"]] * [102_400, 110_700], step_s=3600), []
    for hour in depths[stations.index].to_numpy():
        rain.update(hour)
        left_out += hour[rain.rejected].tolist()
    assert left_out == [0.6]
