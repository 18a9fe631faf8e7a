import numpy as np
import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.service.storage.migrate import STEPS, snapshot_format
from fieldcast.stream.service.storage.snapshots import Snapshots, differences, fingerprint


def written(folder, count):
    store = Snapshots(folder)
    store.prepare()
    for position in range(count):
        store.write({"position": position, "values": np.arange(3.0)})
    return store


def test_the_newest_two_are_kept(tmp_path):
    store = written(tmp_path, 4)
    states = [store.read(path)[0] for path in store.newest_first()]
    assert [state["position"] for state in states] == [3, 2]
    assert states[0]["values"].tolist() == [0, 1, 2]


def test_damage_to_any_byte_falls_back_to_the_one_before(tmp_path):
    store = written(tmp_path, 2)
    path = max(tmp_path.glob("snapshots/*.snapshot"))
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            store.check_formats()
            with pytest.raises(OSError, match="is damaged"):
                store.read(path)
            assert [store.read(left)[0]["position"] for left in store.newest_first()] == [0]


def test_a_later_format_is_refused_and_left_alone(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setitem(STEPS, snapshot_format(), dict)
        store = written(tmp_path, 1)
    (path,) = store.newest_first()
    with pytest.raises(BadInput, match=f"format {snapshot_format() + 1}, from a later release"):
        store.read(path)
    assert store.newest_first() == [path]


def fingerprint_of(lat=50.0, sites=(), **settings):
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
    assert differences(fingerprint_of(), fingerprint_of(**change)) == keys


def test_a_file_that_may_not_be_read_is_left_in_place(tmp_path, monkeypatch):
    def forbidden(path):
        raise PermissionError(13, "Permission denied")

    store = written(tmp_path, 1)
    (path,) = store.newest_first()
    with monkeypatch.context() as patch:
        patch.setattr(type(path), "read_bytes", forbidden)
        with pytest.raises(PermissionError):
            store.read(path)
    assert store.read(path)[0]["position"] == 0
