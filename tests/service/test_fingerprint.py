import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.service.storage.snapshots import differences, fingerprint


def printed(lat=50.0, sites=(), **settings):
    return fingerprint(AreaSetup("a", AreaSettings(**settings), [Station("x", lat, 10.0)], sites))


@pytest.mark.parametrize(
    ("change", "keys"),
    [
        ({"sites": [Site("school", 50, 10)]}, []),
        ({"thresholds": {"rain_1h": [3]}}, []),
        ({"alerts": {"flood": {"quantity": "rain_1h", "threshold": 3}}}, []),
        ({"stations": "/moved/stations.csv", "radar": {"folder": "/moved"}}, []),
        ({"rain": {"late_s": 7200}}, []),
        ({"rain": {"late_s": 600}}, ["rain"]),
        ({"radar": {"zr_a": 300}, "monitors": ["rain", "shaking"]}, ["monitors", "radar"]),
        ({"lat": 50.0001}, ["stations"]),
    ],
)
def test_only_what_the_state_depends_on_counts_as_a_change(change, keys):
    assert differences(printed(), printed(**change)) == keys
