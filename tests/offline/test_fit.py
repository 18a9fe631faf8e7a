import tomllib

import numpy as np
import pytest

from fieldcast.estimators.flow.model import RunoffConstants
from fieldcast.stream.config.load import load_case_settings
from fieldcast.stream.formats.case import Case
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import FlowReading
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.offline.fit import fit_flow
from tests.support.commands import fieldcast
from tests.support.needs import shared
from tests.support.rivers import discharge, forecasts, observations, run, setup, storm, write_case


def test_the_fitted_file_is_a_config_that_forecasts_the_next_storm_better(tmp_path):
    write_case(tmp_path, observations(np.r_[storm(70, peak=6), storm(70)], lag_h=14))
    done = fieldcast("fit", tmp_path, "--out", tmp_path / "new" / "fitted.toml")
    assert "persistence" in done.stdout
    document = tomllib.loads((tmp_path / "new" / "fitted.toml").read_text())
    assert (document["format"], tuple(document["flow"])) == (1, RunoffConstants._fields)
    settings, _ = load_case_settings(tmp_path / "new" / "fitted.toml", None)

    def error(area):
        issued = forecasts(run(observations(storm(50, peak=9), lag_h=14), area))
        truth = discharge(storm(50, peak=9), 175, 14)
        return np.linalg.norm([issued[hour].mean[3] - truth(hour + 3) for hour in range(12, 45)])

    assert error(Area(Case(tmp_path).setup(settings))) < 0.6 * error(Area(setup()))


def test_without_flow_there_is_nothing_to_fit_and_the_file_is_still_a_config(tmp_path):
    write_case(tmp_path, observations(storm(20)))
    (tmp_path / "flow.csv").unlink()
    done = fieldcast("fit", tmp_path, "--out", tmp_path / "fitted.toml")
    assert "learn all they need from the stream" in done.stdout
    assert load_case_settings(tmp_path / "fitted.toml", None)[0].flow == FlowSettings()


@pytest.mark.parametrize(
    ("hours", "rain", "cause"),
    [(8, True, "a day or more"), (15, True, "a day or more"), (50, False, "rain too")],
)
def test_too_little_to_fit_is_refused(hours, rain, cause):
    found = [e for e in observations(storm(hours)) if rain or isinstance(e, FlowReading)]
    with pytest.raises(BadInput, match=cause):
        fit_flow(setup(), [(each.time, each) for each in found])


def test_a_real_flood_is_forecast_unflagged_with_honest_intervals():
    case = Case(shared("cases/cance-a"))
    found = list(case.observations())
    products = run(found, Area(case.setup()))
    assert not [p for p in products if getattr(p, "monitor", None) == "flow"]
    issued = list(forecasts(products, "V3524010").values())
    flows = np.array([forecast.observed[1] for forecast in issued])
    mean, low, high = np.array([(f.mean[3], f.q05[3], f.q95[3]) for f in issued[:-3]]).T
    assert np.std(mean - flows[3:]) < 0.7 * np.std(flows[:-3] - flows[3:])
    assert np.mean((low <= flows[3:]) & (flows[3:] <= high)) == pytest.approx(0.9, abs=0.05)
