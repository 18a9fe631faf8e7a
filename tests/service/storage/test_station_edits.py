"""A station's row and the messages that move it, over restarts."""

import json
import time
from contextlib import closing
from functools import partial

import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.model.observations import Message
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service.storage.journal import open_journal
from fieldcast.stream.service.storage.snapshots import Snapshots
from fieldcast.stream.service.worker import JournalledArea
from tests.service.stored_products import Raising


def write_rows(folder, a=50.0, b=50.1, kind=""):
    rows = f"id,lat,lon,kind\na,{a},10,{kind}\nb,{b},10.1,{kind}\n"
    (folder / "stations.csv").write_text(rows)


def move(station, lat, retained=False, ahead_s=0.0):
    payload = json.dumps({"lat": lat, "lon": 10}).encode()
    return Message(f"fieldcast/city/in/station/{station}", payload, time.time() + ahead_s, retained)


def run(folder, *messages, prune=False):
    """Start from the journal, take these messages, and give each station's latitude."""
    setup = load_area("city", AreaSettings(stations=folder / "stations.csv"))
    journalled = JournalledArea(setup, partial(Area, setup), Raising(), lambda *_: None)
    with closing(open_journal(folder, 2**30)) as journal:
        journalled.recover(Snapshots(folder), journal)
        for message in messages:
            journal.append([message])
        for _, message in journal.read(journalled.position)[0]:
            journalled.apply(message)
        journal.keep_stations(journalled.new_stations)
        journal.prune(journal.head if prune else 0, before=float("inf"))
    return {name: station.lat for name, station in journalled.area.stations.items()}


@pytest.mark.parametrize("prune", [False, True], ids=["in the journal", "pruned"])
def test_the_newer_of_a_row_and_a_move_wins(tmp_path, prune, caplog):
    write_rows(tmp_path)
    moves = move("a", 50.02, ahead_s=-1), move("b", 50.12, ahead_s=-1)
    assert run(tmp_path, *moves, prune=prune) == {"a": 50.02, "b": 50.12}
    write_rows(tmp_path, a=50.01)
    assert run(tmp_path, prune=prune) == {"a": 50.01, "b": 50.12}
    assert "row for 'a' wins over the older message" in caplog.text
    assert run(tmp_path, move("a", 50.02, retained=True), prune=prune)["a"] == 50.01
    assert run(tmp_path, move("a", 50.03), prune=prune)["a"] == 50.03
    write_rows(tmp_path, a=50.01, kind="rain")
    assert run(tmp_path, prune=prune) == {"a": 50.03, "b": 50.12}


def test_a_move_between_an_edit_and_the_restart_holds(tmp_path):
    write_rows(tmp_path)
    run(tmp_path)
    write_rows(tmp_path, a=50.01)
    with closing(open_journal(tmp_path, 2**30)) as journal:
        journal.append([move("a", 50.02)])
    assert run(tmp_path)["a"] == 50.02
