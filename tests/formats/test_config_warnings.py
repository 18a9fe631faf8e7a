import numpy as np
import pytest

from fieldcast.stream.cli.check import check
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.config_warnings import area_warnings
from fieldcast.stream.model.places import Station


def network(count, degrees, lat=52.0, lon=5.0, kind=None):
    offsets = np.random.default_rng(0).uniform(-degrees, degrees, (count, 2))
    return [
        Station(f"s{n}", lat + north, (lon + east + 180) % 360 - 180, kind)
        for n, (north, east) in enumerate(offsets)
    ]


def warnings(*stations):
    return area_warnings(AreaSetup("city", AreaSettings(), stations))


@pytest.mark.parametrize("count", [1, 2, 30])
@pytest.mark.parametrize(
    ("lat", "lon", "hint"),
    [(5, 52, "swapped"), (-52, 5, "sign or digit"), (52, 50, "sign or digit")],
)
def test_a_station_far_from_the_rest_is_named(count, lat, lon, hint):
    (warning,) = warnings(*network(count, 0.1), Station("odd", lat, lon))
    assert "'odd'" in warning
    assert hint in warning


def test_a_slip_of_one_degree_and_two_wrong_rows_together_are_found():
    wrong = Station("x", 53, 5), Station("y", 5, 52), Station("z", 5.01, 52)
    assert [text.split("'")[1] for text in warnings(*network(20, 0.1), *wrong)] == ["x", "y", "z"]


@pytest.mark.parametrize(
    "stations",
    [
        network(200, 5),
        network(30, 1, lat=-17, lon=180),
        [*network(30, 0.01), Station("airport", 52.2, 5)],
        [Station(f"s{n}", 50 + n / 2, 7) for n in range(10)],
    ],
    ids=["a nation", "across the date line", "a town and its airport", "along a river"],
)
def test_usual_networks_get_no_warning(stations):
    assert warnings(*stations) == []


def test_only_stations_that_may_send_rain_count_as_gauges():
    (warning,) = warnings(*network(2001, 3))
    assert "2,001 stations may send rain" in warning
    assert warnings(*network(2000, 3, kind="rain"), *network(50, 3, kind="seismic")) == []


def test_check_gives_the_warnings_and_mentions_state_without_an_area(tmp_path, capsys):
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,52,5\nb,52.1,5\nc,52,5.1\nd,5,52\n")
    (tmp_path / "fieldcast.toml").write_text('[areas.city]\nstations = "stations.csv"\n')
    for name in ("city", "town"):
        (tmp_path / "state/areas" / name).mkdir(parents=True)
    check(tmp_path / "fieldcast.toml")
    station, state = [it for it in capsys.readouterr().out.splitlines() if "warning:" in it.lower()]
    assert "station 'd'" in station
    assert "town holds the state of an area that is not in the config" in state
