import pytest

from fieldcast.stream.formats.inputs import flow_reading
from fieldcast.stream.formats.records import read_flow
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import FlowReading
from fieldcast.stream.monitors.area import Area
from tests.support.rivers import at, last_forecast, setup

CODES = [-999999, -9999, 9999, 65535, 32767, -32767]


@pytest.mark.parametrize(
    ("key", "code"),
    [
        *((key, code) for key in ("stage_m", "discharge_m3_s") for code in CODES),
        *(("stage_m", code) for code in (9.999, -9.999, 32.767, -304799.7, -99, 150)),
        *(("discharge_m3_s", code) for code in (65.535, 9.999, 283.14, 999.9, 999)),
    ],
)
def test_a_code_never_becomes_the_river_level_however_often_it_repeats(key, code):
    area = Area(setup())
    area.update(FlowReading("out", at(1), stage_m=1.5))
    for hour in range(2, 20):
        with pytest.raises(BadInput, match=r"is missing|code for no data"):
            area.update(flow_reading("out", at(hour), {key: code}))
    assert last_forecast([], area).observed == (at(1), 25)


def test_a_river_may_pass_through_what_looks_like_a_code():
    readings = [FlowReading("out", at(1), 64.0), FlowReading("out", at(2), 65.535)]
    assert last_forecast(readings).observed == (at(2), 65.535)


@pytest.mark.parametrize(("stage", "discharge"), [(6.0, 40 * 3**1.5), (-0.4, 0)])
def test_a_true_stage_outside_the_table_counts(stage, discharge):
    observed = last_forecast([FlowReading("out", at(1), stage_m=stage)]).observed
    assert observed == pytest.approx((at(1), discharge))


def test_a_table_gives_the_stage_where_the_discharge_is_a_code(tmp_path, caplog):
    path = tmp_path / "flow.csv"
    rows = f"{at(1)},out,-999999,1.5\n{at(2)},out,9999,65535\n"
    path.write_text(f"time,station,discharge_m3_s,stage_m\n{rows}")
    assert read_flow(path) == [FlowReading("out", at(1), stage_m=1.5)]
    assert "is missing (9999" in caplog.text
