import json
import subprocess

import msgpack
import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import Message
from fieldcast.stream.model.places import Station
from fieldcast.stream.offline.inspect.files import explain_file
from fieldcast.stream.offline.inspect.messages import MessageExplainer
from fieldcast.stream.offline.inspect.report import as_text
from tests.support import radar_files
from tests.support.brokers import Client, Mosquitto
from tests.support.commands import FIELDCAST, fieldcast
from tests.support.needs import shared
from tests.support.radar_files import TIME

TASMOTA = {"topic": "tele/+/SENSOR", "preset": "tasmota", "tip_mm": 0.2, "time_zone": "UTC"}
TIPS = {"Time": "2026-03-04T18:20:00", "COUNTER": {"C1": 10}}
CITY = AreaSetup("city", AreaSettings(devices=[TASMOTA]), [Station("school", 50, -10)])
GAUGE = {"time": TIME, "rain_mm": 1.5, "interval_s": 300}


def span(least, most=None):
    return {"least": least, "most": least if most is None else most}


@pytest.fixture
def explain(tmp_path):
    def explain(name, content, setup=None, topic=None):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return json.loads(json.dumps(explain_file(path, setup, topic, TIME), allow_nan=False))

    return explain


def test_agencies_files_give_the_facts_that_the_fields_own_readers_do():
    folder = shared("radar-formats")
    for name, facts in json.loads((folder / "expected.json").read_text()).items():
        report = explain_file(folder / name, None, None, TIME)
        assert [report[key] for key in ("time", "shape", "unit", "nodata_cells", "first_row")] == [
            facts[key]
            for key in ("valid_time", "shape_rows_cols", "unit", "nodata_cells", "first_row")
        ], name
        found = [report["max"], report["max_lat"], report["max_lon"]]
        assert found == pytest.approx([facts["max"], *facts["max_lat_lon"]], abs=1e-4), name


def test_a_radar_file_that_lacks_a_setting_is_described_and_says_which(explain):
    report = explain("latest.tif", radar_files.geotiff(tags={}))
    assert (report["shape"], report["max"], report["unit"]) == ([6, 8], 12, None)
    assert "radar.unit" in report["refused"]


@pytest.mark.parametrize(
    ("name", "content", "path", "expected"),
    [
        ("a.csv", "ID;Latitude;LON\n007;57,5;11,9".encode("utf-16"), "stations.lat", span(57.5)),
        ("a.csv", "雨量計\nid,lat,lon\n東,35,139".encode("cp932"), "stations.ids", ["東"]),
        ("sites.csv", "id,lat,lon,vs30\na,1,2,400", "sites.vs30_m_s", span(400)),
        ("a.csv", "time,station,total_mm\n0,a,3\n60,a,4", "rain_counters.total_mm", span(3, 4)),
        ("a.csv", "time,station,stage_m\n0,a,1.5", "flow.stage_m", span(1.5)),
        ("a.csv", "stage_m,discharge_m3_s\n0,0\n2,90", "discharge_m3_s", span(0, 90)),
        ("a.csv", "id,lat,lon,pga_m_s2\na,1,2,0.5", "peaks.pga_m_s2", span(0.5)),
        ("a.json", '{"time": 0, "lat": 1, "lon": 2, "name": "Cádiz"}', "events.lon", span(2)),
        ("a.json", '{"outlet": "q", "area_km2": 12}', "gauges.q.area_km2", 12),
        ("a.geojson", '{"type": "Point", "coordinates": [1, 2]}', "features", 1),
        ("a.json", json.dumps(GAUGE, indent=1), "rain.rain_mm", span(1.5)),
        ("a.bin", msgpack.packb(GAUGE), "rain.time", span("2026-03-04T18:20:00Z")),
        ("a.json", json.dumps(TIPS), "looks_like_preset", "tasmota"),
        ("a.toml", "[areas.city]", "areas.city.listens_to", ["fieldcast/city/in/#"]),
        ("a.toml", "[radar]\nzr_a = 300", "settings.radar.zr_a", 300),
    ],
    ids=range(15),
)
def test_a_file_is_told_by_its_content(explain, name, content, path, expected):
    found = explain(name, content)
    for key in path.split("."):
        found = found[key]
    assert found == expected


def test_rows_left_out_and_unknown_stations_are_listed(explain):
    rows = "time,station,rain_mm,interval_s\n0,school,-1,60\n0,park,2,60"
    report = explain("gauges.csv", rows, CITY)
    assert "line 2: rain_mm must not be negative" in report["warnings"][0]
    assert report["refused_as_unknown_stations"] == ["park"]


def test_saved_payloads_go_through_the_areas_mapping(explain):
    report = explain(
        "log.jsonl", json.dumps(TIPS) + '\n{"COUNTER": {"C1": "x"}}', CITY, "tele/school/SENSOR"
    )
    assert report["rain_counters"]["total_mm"] == span(2)
    assert report["warnings"] == ["1 refused: COUNTER.C1 must be a number, not 'x'"]


def test_seismic_recordings_show_their_units_and_what_they_lack():
    case = shared("cases/wave-ridgecrest-2019")
    assert explain_file(case / "stations.xml", None, None, TIME)["stations"]["count"] == 10
    setup = AreaSetup("city", stations=[Station("CI.CCC", 35, -117)])
    report = explain_file(case / "waveforms/CI.CCC.mseed", setup, None, TIME)
    assert report["waveforms"]["rate_hz"] == span(100)
    assert report["refused_for_shaking_as_counts_with_no_gain"][0] == "CI.CCC HNE"


def test_a_case_folder_is_summed_up():
    report = explain_file(shared("cases/openrainer-a"), None, None, TIME)
    assert [report[kind]["count"] for kind in ("stations", "radar", "rain")] == [279, 5, 1394]


def test_a_message_gets_the_outcome_that_the_service_would_give():
    explainer = MessageExplainer([CITY])

    def explain(topic, body):
        return explainer.explain(Message(topic, json.dumps(body).encode(), TIME))

    outcomes = [explain("tele/school/SENSOR", TIPS)["outcome"] for _ in range(2)]
    assert outcomes == ["accepted", "duplicate"]
    assert "did you mean 'school'" in explain("tele/schol/SENSOR", TIPS)["refused"]
    assert explain("elsewhere", TIPS)["paths"]["COUNTER.C1"] == "10"


def test_a_senders_text_cannot_drive_the_terminal():
    report = MessageExplainer([]).explain(Message("a", b'{"\\u001b[2J": 1}', TIME))
    assert r"\x1b[2J  1" in as_text(report)


def test_the_command_prints_json_or_one_line_of_refusal(tmp_path):
    (tmp_path / "a.h5").write_bytes(radar_files.odim())
    (tmp_path / "b.h5").write_bytes(radar_files.odim(kind="PVOL"))
    assert json.loads(fieldcast("inspect", tmp_path / "a.h5", "--json").stdout)["max"] == 12
    (line,) = fieldcast("inspect", tmp_path / "b.h5", code=1).stderr.splitlines()
    assert "b.h5: this is a polar volume" in line


def test_the_command_explains_live_messages(tmp_path):
    with Mosquitto(tmp_path) as broker, Client(broker.url) as client:
        command = [FIELDCAST, "inspect", "--url", broker.url, "--json", "--count", "2"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert b"Listening" in process.stderr.readline()
            client.publish("fieldcast/city/in/gauge/school", GAUGE)
            client.publish("fieldcast/city/in/gauge/school", GAUGE | {"rain_mm": -9999})
            good, bad = map(json.loads, process.communicate(timeout=120)[0].splitlines())
    assert good["rain"]["rain_mm"] == span(1.5)
    assert "rain_mm is missing" in bad["refused"]
