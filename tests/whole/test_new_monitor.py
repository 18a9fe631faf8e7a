"""A monitor is added with one file and one line, and every part of fieldcast then knows it."""

import csv
import os
import shutil
import subprocess
import sys
import time

import pytest

from tests.support.brokers import Client
from tests.support.commands import fieldcast
from tests.support.needs import ROOT
from tests.support.service import Service

STATIONS = "id,lat,lon\na,52.0,5.0\nb,52.1,5.1\n"


@pytest.fixture
def with_toy(tmp_path, monkeypatch):
    """Commands now run a copy of the source that has the toy monitor."""
    package = tmp_path / "source/fieldcast"
    shutil.copytree(ROOT / "stream", package / "stream")
    (package / "estimators").symlink_to(ROOT / "estimators")

    (package / "stream/monitors/toy").mkdir()
    shutil.copy(ROOT / "tests/support/toy_spec.py", package / "stream/monitors/toy/spec.py")
    specs = package / "stream/specs.py"
    specs.write_text(specs.read_text().replace('Literal["rain", ', 'Literal["rain", "toy", '))

    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)
    (tmp_path / "stations.csv").write_text(STATIONS)


@pytest.mark.usefixtures("with_toy")
def test_the_commands_know_it(tmp_path):
    config = tmp_path / "fieldcast.toml"
    area = '[areas.city]\nmonitors = ["toy"]\nstations = "stations.csv"\n'
    config.write_text(area + "toy = { facter = 2 }")
    assert "did you mean factor?" in fieldcast("check", config, code=1).stderr
    config.write_text(area + "toy = { factor = 2 }")
    assert "publishes wettest" in fieldcast("check", config).stdout

    rows = "2026-06-01T00:05Z,a,1,300\n2026-06-01T00:05Z,b,4,300\n"
    (tmp_path / "gauges.csv").write_text("time,station,rain_mm,interval_s\n" + rows)
    out = tmp_path / "out"
    fieldcast("replay", tmp_path, "--monitor", "toy", "--config", config, "--fields", "--out", out)
    with (out / "estimates.csv").open() as file:
        found = [(row["site"], row["quantity"], float(row["mean"])) for row in csv.DictReader(file)]
    assert found == [("a", "wettest", 8), ("b", "wettest", 8)]
    assert {path.suffix for path in out.rglob("wettest*")} == {".nc", ".png"}
    refusal = fieldcast("validate", tmp_path, "--monitor", "toy", code=1).stderr
    assert "cannot score the toy monitor" in refusal


@pytest.mark.usefixtures("with_toy")
def test_the_service_publishes_it_alerts_on_it_shows_it_and_restores_it(tmp_path):
    area = {"monitors": ["toy"], "stations": "stations.csv", "sites": "stations.csv"}
    area["alerts"] = {"wet": {"quantity": "wettest", "threshold": 6}}
    with Service(tmp_path, {"areas": {"city": area}}) as service:
        with Client(service.url, "fieldcast/city/out/#") as client:
            reading = {"time": time.time(), "rain_mm": 7, "interval_s": 300}
            client.publish("fieldcast/city/in/gauge/a", reading)
            site = service.wait_until(lambda: client.json("fieldcast/city/out/site/b"))[-1]
            assert site["quantities"]["wettest"]["unit"] == "mm"
        service.wait_until(lambda: service.metric("fieldcast_alert_active", alert="wet"))
        assert service.stop() == 0

        service.start()
        service.wait_until(lambda: service.metric("fieldcast_product_age_seconds", product="field"))
        assert (
            b'fieldcast_flags{area="city",check="range",monitor="toy"}'
            in service.get("/metrics")[1]
        )
        page = service.get("/page/city/panels?quantity=wettest")[1].decode()
        assert "Wettest gauge" in page
    assert list((tmp_path / "source").rglob("compiled-toy-*")), "warm-up did not run it"


def test_reading_a_config_imports_no_compiled_code():
    code = "import sys, fieldcast.stream.config.load; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
