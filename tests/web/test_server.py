import io
import json
import threading

import numpy as np
import pytest
import rasterio
from prometheus_client import Gauge
from pydantic import ValidationError

from fieldcast.stream.config.http import HttpSettings
from fieldcast.stream.formats.maps import png
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Hypocentre
from fieldcast.stream.model.products import Earthquake
from tests.web.maps import PEAK, TIME, storm
from tests.web.served_page import ServedPage, place


def test_it_listens_on_loopback_unless_told_otherwise():
    assert HttpSettings().address == ("127.0.0.1", 9108)
    assert HttpSettings(listen="[::1]:80").address == ("::1", 80)


@pytest.mark.parametrize(
    "table",
    [
        {"listen": "9108"},
        {"listen": ":9108"},
        {"listen": "localhost:70000"},
        {"listen": "http://localhost:9108"},
        {"tiles": "https://tiles.example.org/map.png"},
        {"tiles": "https://{s}.example.org/{z}/{x}/{y}.png"},
        {"tiles": "https://example.org; script-src */{z}/{x}/{y}"},
    ],
)
def test_a_mistaken_setting_is_refused_with_an_example(table):
    with pytest.raises(ValidationError, match=r"such as|like"):
        HttpSettings(**table)


def test_a_taken_port_is_the_users_mistake(served):
    taken = served.url.removeprefix("http://").rstrip("/")
    with (
        pytest.raises(BadInput, match=f"http.listen: .* {taken}: .*in use"),
        ServedPage(listen=taken),
    ):
        pass


def test_readiness_gives_its_reason_while_health_stays_good(served):
    assert served.get("readyz").status == 200
    served.not_ready = "the disk is full"
    answer = served.get("readyz")
    assert (answer.status, answer.read()) == (503, b"the disk is full\n")
    assert served.get("healthz").status == 200


def test_metrics_come_from_the_given_registry(served):
    Gauge("example", "An example.", registry=served.registry).set(3)
    assert b"\nexample 3.0\n" in served.get("metrics").read()


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH"])
def test_every_route_only_reads(served, method):
    paths = ["", "metrics", "page/overview", "areas/valley/rain_1h.tif", "static/main.js"]
    assert {served.get(path, method).status for path in paths} == {405}


def test_the_page_may_reach_only_the_service_and_its_base_map():
    with ServedPage(tiles="https://tiles.example.org/{z}/{x}/{y}.png?key=1") as served:
        policy = served.get("").headers["Content-Security-Policy"].split("; ")
    assert {"default-src 'none'", "script-src 'self'", "connect-src 'self'"} < set(policy)
    assert "img-src 'self' https://tiles.example.org" in policy


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("static/..%2Fserver.py", 404),
        ("areas/nowhere/rain_1h.tif", 404),
        ("areas/valley/pga.tif", 404),
        ("areas/valley/rain_1h.tif?frame=x", 404),
        ("areas/valley/rain_1h.geojson?layer=x", 404),
        ("page/valley/point?quantity=rain_1h&lat=north&lon=1", 400),
    ],
)
def test_a_wrong_request_is_refused(served, path, status):
    assert served.get(path).status == status


@pytest.mark.parametrize("lat", ["0", "95", "nan", "inf"])
def test_there_is_no_value_off_the_grid(served, lat):
    assert json.load(served.get(f"page/valley/point?quantity=rain_1h&lat={lat}&lon=12")) is None


def test_each_download_has_its_format_and_a_dated_name(served):
    for ending, start in (
        ("tif", b"II*"),
        ("nc", b"\x89HDF"),
        ("png", b"\x89PNG"),
        ("geojson", b"{"),
    ):
        answer = served.get(f"areas/valley/rain_1h.{ending}")
        assert answer.read().startswith(start)
        assert answer.headers.get_filename() == f"valley-rain_1h-20231114T222000Z.{ending}"
    good = json.load(served.get("areas/valley/stations.geojson"))["features"][0]
    assert good["geometry"]["coordinates"] == pytest.approx(place(served.grid, 15, 10)[::-1])
    assert (good["properties"]["health"], good["properties"]["age_s"]) == ("ok", 5)


def test_an_earlier_map_can_be_downloaded(served):
    number = served.areas["valley"].frames()["rain_1h"][1].number
    body = served.get(f"areas/valley/rain_1h.tif?frame={number}").read()
    with rasterio.open(io.BytesIO(body)) as raster:
        assert np.nanmax(raster.read(1)) == 12


def test_a_value_on_a_class_edge_is_painted_in_that_class(served):
    field = storm(served.grid, "pga")
    field.layers["mean"][0, :5] = [-1, 0.0099, 0.01, 0.1, 1e9]
    served.publish("bay", field)
    about, cells = served.get("page/bay/map?quantity=pga").read().split(b"\n", 1)
    cells = np.frombuffer(cells, "<u2")
    assert [cell // json.loads(about)["steps"] for cell in cells[:5]] == [0, 0, 1, 4, 10]
    assert cells[-40] == 65535


def test_a_nan_in_a_product_leaves_the_rest_readable(served):
    origin = Hypocentre(TIME, *PEAK, magnitude=float("nan"))
    served.publish("bay", Earthquake("e2", TIME, TIME, None, origin, []))
    newest, _ = json.load(served.get("page/bay/panels"))["earthquakes"]
    assert (newest["id"], newest["hypocentre"]["magnitude"]) == ("e2", None)


def test_a_slow_download_holds_up_nothing_else(served, monkeypatch):
    started, release = threading.Event(), threading.Event()

    def slow(*_):
        started.set()
        release.wait()
        return b""

    monkeypatch.setattr(png, "field_png", slow)
    download = threading.Thread(target=served.get, args=["areas/valley/rain_1h.png"])
    download.start()
    try:
        assert started.wait(60)
        paths = "healthz", "metrics", "page/valley/map?quantity=rain_1h"
        assert [served.get(path).status for path in paths] == [200] * 3
    finally:
        release.set()
        download.join()
