import numpy as np
import pytest

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.storage import snapshots
from fieldcast.stream.service.storage.snapshots import Snapshots


def written(folder, count):
    store = Snapshots(folder)
    for position in range(count):
        store.write({"position": position, "values": np.arange(3.0)})
    return store


def test_the_newest_two_are_kept(tmp_path):
    states = list(written(tmp_path, 4).newest_first())
    assert [state["position"] for state in states] == [3, 2]
    assert states[0]["values"].tolist() == [0, 1, 2]


def test_damage_to_any_byte_falls_back_to_the_one_before(tmp_path):
    store = written(tmp_path, 2)
    path = max(tmp_path.glob("snapshots/*.snapshot"))
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert [state["position"] for state in store.newest_first()] == [0]


def test_a_later_format_is_refused_and_left_alone(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(snapshots, "FORMAT", 2)
        store = written(tmp_path, 1)
    with pytest.raises(BadInput, match="format 2, from a later release"):
        next(store.newest_first())
    assert len(list(tmp_path.glob("snapshots/*.snapshot"))) == 1
