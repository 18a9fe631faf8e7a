import json
import subprocess
import sys

import netCDF4
import numpy as np
import obspy
import pandas as pd
import pytest

from fieldcast.stream.cli.broker import broker_settings
from fieldcast.stream.demo.storm import rain_rate
from tests.service.tally_area import tally_service
from tests.support import simulated
from tests.support.brokers import Client, Nats, wait_until
from tests.support.commands import fieldcast


def test_help_loads_no_numerics():
    script = "import sys, fieldcast.stream.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "pydantic", "aiohttp"} & set(loaded)
    commands = fieldcast("--help").stdout.partition("Commands:")[2]
    assert "replay" in commands and "..." not in commands


def test_init_writes_a_config_that_checks_and_never_overwrites_it(tmp_path):
    fieldcast("init", cwd=tmp_path)
    assert "3 stations" in fieldcast("check", "fieldcast.toml", cwd=tmp_path).stdout
    assert "is valid" in fieldcast("check", tmp_path).stdout
    assert "already there" in fieldcast("init", cwd=tmp_path, code=1).stderr


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("check absent.toml", 1, "absent.toml: No such file"),
        ("replay absent --out out", 1, "absent: no such case folder"),
        ("replay .", 2, "--out"),
        ("replay . --out out --monitor rian", 2, "'--monitor': 'rian' is not one of"),
        ("feed . --area a/b", 1, "--area"),
        ("watch --url http://127.0.0.1", 1, "mqtt://host:port"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, arguments, code, cause):
    (line,) = fieldcast(*arguments.split(), code=code, cwd=tmp_path).stderr.splitlines()
    assert cause in line


def test_replay_follows_the_simulated_storm_and_never_looks_ahead(tmp_path):
    whole = simulated.case(tmp_path, "valley", simulated.storm(24, 44))
    part = simulated.case(tmp_path / "part", "valley", simulated.storm(24, 40))
    fieldcast("replay", whole, "--out", tmp_path / "a", "--fields")
    fieldcast("replay", part, "--out", tmp_path / "b")
    long, short = (pd.read_csv(tmp_path / name / "estimates.csv") for name in "ab")
    keys = ["time", "site", "quantity", "lead_s"]
    assert list(long) == [*keys, "mean", "median", "q05", "q95"]
    assert set(long.quantity) == {"rain_rate", "rain_1h", "discharge"}
    both = short[short.time < short.time.max()].merge(long, "left", keys, validate="1:1")
    np.testing.assert_allclose(both.mean_x, both.mean_y, rtol=1e-3, atol=1e-4)

    airport = long.query("site == 'airport' and quantity == 'rain_1h'").iloc[-1]
    truth = sum(rain_rate(np.array([-6e3, 15e3]), 300 * step + 150) for step in range(32, 44)) / 12
    assert airport.q05 < truth < airport.q95

    with netCDF4.Dataset(tmp_path / "a/fields/rain_1h.nc") as file:
        assert file["mean"].shape[0] == 20
    assert (tmp_path / "a/fields/rain_1h.png").read_bytes().startswith(b"\x89PNG")


def test_replay_gives_peaks_and_waveforms_of_the_simulated_earthquake(tmp_path):
    case = simulated.case(tmp_path, "bay", simulated.earthquake())
    fieldcast("replay", case, "--out", tmp_path / "out")
    fieldcast("replay", case, "--out", tmp_path / "out", "--monitor", "waves")
    record = obspy.read(case / "waveforms/XX.S25.mseed").merge()
    horizontal = max(np.abs(trace.data).max() for trace in record.select(channel="HN[EN]")) / 2e5
    peaks = pd.read_csv(tmp_path / "out/peaks.csv", index_col="id")
    assert peaks.pga_m_s2["XX.S25"] == pytest.approx(horizontal, rel=0.01)
    (site,) = obspy.read(tmp_path / "out/waves/hospital.mseed").select(channel="HNE")
    (near,) = record.select(channel="HNE")
    assert (site.stats.starttime, len(site)) == (near.stats.starttime, len(near))
    assert 0.2 < site.data.std() / (near.data.std() / 2e5) < 1.2


def test_replay_says_why_nothing_could_be_used(tmp_path):
    (tmp_path / "gauges.csv").write_text("time,station,rain_mm,interval_s\n1e9,A,1,300\n")
    assert "unknown station 'A'" in fieldcast("replay", tmp_path, "--out", tmp_path, code=1).stderr


def test_watch_shows_a_topic(tmp_path):
    with Nats(tmp_path) as broker, Client(broker.url) as client:
        client.publish("fieldcast/city/out/site/hall", {"v": 1}, retain=True)
        client.flush()
        shown = fieldcast("watch", "--url", broker.url, "--count", 1).stdout
    assert shown == 'fieldcast/city/out/site/hall  {"v": 1}\n'


@pytest.mark.parametrize(
    ("table", "port"), [("", 4000), ('listen = "127.0.0.1:0"', 4000), ('listen = "0.0.0.0:5"', 5)]
)
def test_a_config_leads_to_the_port_that_its_embedded_broker_picked(tmp_path, table, port):
    (tmp_path / "state/broker").mkdir(parents=True)
    (tmp_path / "state/broker/url").write_text("mqtt://127.0.0.1:4000\n")
    (tmp_path / "a.toml").write_text(f"[mqtt]\n{table}\n[areas.city]\n")
    assert broker_settings(None, tmp_path / "a.toml").url == f"mqtt://127.0.0.1:{port}"


def test_feed_reads_tables_as_the_configs_area_does(tmp_path):
    (tmp_path / "gauges.csv").write_text("time,id,rain_mm,interval_s\n2020-01-01 09:00,A,1,300\n")
    with Nats(tmp_path) as broker, Client(broker.url, "fieldcast/#") as client:
        (tmp_path / "a.toml").write_text(
            f'mqtt.url = "{broker.url}"\nareas.city.tables.timezone = "Asia/Tokyo"\n'
        )
        fieldcast("feed", tmp_path, "--area", "city", "--config", tmp_path / "a.toml")
        wait_until(lambda: client.json("fieldcast/#"))
        assert client.json("fieldcast/#")[0]["time"] == "2020-01-01T00:00:00Z"


def test_the_page_is_told_each_areas_backlog(tmp_path):
    with (
        Nats(tmp_path) as broker,
        tally_service(tmp_path, broker.url, areas=("city", "hills")) as service,
    ):
        _, overview = service.get("/page/overview")
    assert [round(area["behind_s"]) for area in json.loads(overview)["areas"]] == [0, 0]
