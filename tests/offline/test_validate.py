import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.formats.case import Case
from fieldcast.stream.formats.case.writer import write_case
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import FlowReading, GaugeReading, Waveform
from fieldcast.stream.offline.validate import comparison, plots, report
from fieldcast.stream.offline.validate.pairs import Pairs, Prediction, Subject, score
from tests.monitors.rain import showers
from tests.support import simulated
from tests.support.commands import fieldcast
from tests.support.dask_cluster import DaskCluster


def rain_case(folder, observations):
    write_case(folder / "case", showers.setup(), observations)
    return folder / "case"


@pytest.fixture(scope="module")
def shower(tmp_path_factory):
    return rain_case(tmp_path_factory.mktemp("shower"), showers.stream(12, gauge_steps=6))


def validated(folder, monitor, *methods, folds=2, band_hz=None):
    case = Case(folder)
    setup = comparison.setup_for(case, AreaSettings(), monitor)
    trials = comparison.plan(case, setup, methods, folds, band_hz)
    return comparison.compare(trials, map(comparison.run, trials))


def test_rain_methods_are_compared_at_withheld_gauges(shower):
    scores = {result.method: result.scores for result in validated(shower, "rain", folds=3)}
    assert list(scores) == ["hybrid", "cosgs", "cokriging", "dynamic_window", "radar"]
    hour = np.mean([showers.rain(step) for step in range(1, 13)], axis=0)
    errors = np.array([hour[1][cell] - hour[0][cell] for cell in showers.CELLS.values()])
    radar = scores.pop("radar")
    assert radar[:4] == pytest.approx((16, 0, errors.mean(), np.mean(errors**2) ** 0.5), rel=1e-3)
    for merged in scores.values():
        # A gauge that was not withheld would be honoured exactly.
        assert 0.2 < merged.rmse < abs(radar.me)
        assert abs(merged.me) < abs(radar.me) / 5
        assert merged.crps < radar.crps


def test_single_members_err_more_than_their_mean_and_count_once(shower):
    results = validated(shower, "rain", "cosgs", "cosgs_member", folds=3)
    mean, single = (result.scores for result in results)
    assert (single.n, single.cover90) == (16, None)
    assert 1.1 * mean.rmse < single.rmse < 2 * mean.rmse


def test_only_whole_wet_windows_count_and_they_follow_the_gauges_phase(tmp_path):
    def changed(seen):
        seen = replace(seen, time=seen.time + 120)
        if isinstance(seen, GaugeReading):
            return replace(seen, rain_mm=seen.rain_mm * (seen.station > "g01"))
        seen.rate[showers.CELLS["g00"]] = 0
        return seen

    observations = [changed(seen) for seen in showers.stream(12, gauge_steps=6)][:-1]
    (result,) = validated(rain_case(tmp_path, observations), "rain", "radar")
    # g00 was dry on the radar too, and g15 lacks its last reading. g01 was wet on the radar.
    assert result.scores[:2] == (14, 0)
    assert np.count_nonzero(result.pairs.observed == 0) == 1


def test_forecasts_are_scored_by_lead_beside_persistence(tmp_path):
    observations = simulated.storm(24, 84)
    results = validated(simulated.case(tmp_path, "valley", observations), "flow")
    station = results[0].pairs.subject.station
    flows = {
        seen.time: seen.discharge_m3_s
        for seen in observations
        if isinstance(seen, FlowReading) and seen.station == station
    }
    now, later = np.transpose([(flows[t], flows[t + 7200]) for t in flows if t + 7200 in flows])
    found = {
        (r.method, r.pairs.subject.readings): r
        for r in results
        if r.pairs.subject[2:4] == (station, 7200)
    }
    assert found["persistence", "all"].scores.me == pytest.approx(np.mean(now - later))
    np.testing.assert_allclose(found["filter", "all"].pairs.observed, later)
    high = later[later >= np.quantile(list(flows.values()), 0.95)]
    np.testing.assert_allclose(found["filter", "top 5%"].pairs.observed, high)
    plots.draw(results, tmp_path)
    assert Image.open(tmp_path / "scores.png").height > 500


def test_peaks_are_scored_in_logarithms_and_intensity_helps(tmp_path):
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(0, 0.6, (2, 60)) + np.array([[35], [139]])
    ln_pga = 3 - 1.2 * np.log(5 + 100 * np.hypot(lat - 35, lon - 139)) + rng.normal(0, 0.4, 60)
    rows = np.column_stack([np.arange(60), lat, lon, np.exp(ln_pga), 4.5 + 0.9 * ln_pga])
    rows[:, 4] += rng.normal(0, 0.08, 60)
    header = "id,lat,lon,pga_m_s2,intensity"
    np.savetxt(tmp_path / "peaks.csv", rows, "%.8g", ",", header=header, comments="")
    (tmp_path / "event.json").write_text('{"time": 1700000000, "lat": 35, "lon": 139}')
    results = validated(tmp_path, "shaking")
    pga = {r.method: r for r in results if r.pairs.subject == Subject("pga", "ln")}
    np.testing.assert_allclose(np.sort(pga["cokriging"].pairs.observed), np.sort(ln_pga), atol=1e-6)
    assert pga["cokriging"].scores.rmse == pytest.approx(0.45, abs=0.1)
    assert pga["no_source"].scores.rmse > pga["cokriging"].scores.rmse
    assert pga["given_intensity"].scores.rmse < 0.25


def test_waves_are_scored_in_units_of_each_record_within_a_band(tmp_path):
    rng = np.random.default_rng(0)
    shared, seconds = rng.standard_normal(1000), np.arange(1000) / 50
    setup = showers.setup(monitors=["waves"])
    stations = [replace(s, lat=45 + 1e-4 * k, lon=9.0) for k, s in enumerate(setup.stations[:6])]
    records = [
        Waveform(
            station.id,
            "HHZ",
            showers.START,
            50,
            "counts",
            900 + shared + 0.3 * rng.standard_normal(1000) + 5 * np.sin(seconds + 2 * k),
        )
        for k, station in enumerate(stations)
    ]
    write_case(tmp_path / "case", replace(setup, stations=stations), records)
    (result,) = validated(tmp_path / "case", "waves", "hybrid", folds=3, band_hz=(2, 20))
    assert (result.scores.n, result.pairs.observed.std()) == (6000, pytest.approx(1))
    assert 0.28 < result.scores.rmse < 0.45


def test_readings_with_no_estimate_are_counted_and_shown():
    pairs = Pairs.of(Subject("rain_1h", "mm"), [(1, Prediction(3, 2, 3, 4)), (9, Prediction())])
    results = [comparison.Result("radar", pairs, score(pairs))]
    assert report.as_table(results).split() == [
        *("quantity", "unit", "method", "n", "missing", "ME", "RMSE", "CRPS", "cover90"),
        *("rain_1h", "mm", "radar", "1", "1", "+2", "2", "1.657", "0.000"),
    ]


@pytest.mark.parametrize(
    ("observations", "method", "cause"),
    [
        (list(showers.stream(1)), "kriging", "no method 'kriging': choose from hybrid, cosgs"),
        (list(showers.stream(1))[:2], "radar", "two or more with readings"),
        (list(showers.stream(1)), "radar", "nothing to score"),
    ],
)
def test_what_cannot_be_validated_says_why(tmp_path, observations, method, cause):
    with pytest.raises(BadInput, match=cause):
        validated(rain_case(tmp_path, observations), "rain", method)


def test_the_command_gives_on_a_cluster_what_one_process_does(shower, tmp_path):
    with DaskCluster(tmp_path, workers=1) as dask:
        dask.wait_for_scheduler(workers=1)
        options = "--method", "cosgs", "--folds", 2, "--scheduler", dask.address
        table = fieldcast("validate", shower, *options, "--out", tmp_path / "out").stdout
    results = validated(shower, "rain", "cosgs")
    assert table == report.as_table(results) + "\n"
    (row,) = json.loads((tmp_path / "out" / "scores.json").read_text())["scores"]
    assert (row["method"], row["rmse"]) == ("cosgs", results[0].scores.rmse)
    assert Image.open(tmp_path / "out" / "estimates.png").format == "PNG"


def test_a_method_that_the_case_cannot_feed_is_not_compared(tmp_path):
    (tmp_path / "peaks.csv").write_text("id,lat,lon,pga_m_s2\nA,35,139,1\nB,35.1,139,2\n")
    case = Case(tmp_path)
    assert {trial.method for trial in comparison.plan(case, case.setup(), (), 2)} == {"cokriging"}
