"""Earlier formats are brought up to date, and later ones refused."""

import asyncio
import sqlite3
from contextlib import closing
from unittest.mock import Mock

import pytest
from prometheus_client import CollectorRegistry

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.load import PARAMETERS_FORMAT, load_config
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.service import open_service
from fieldcast.stream.service.storage import journal
from fieldcast.stream.service.storage.migrate import STEPS, LaterFormat, migrate, snapshot_format
from fieldcast.stream.service.storage.snapshots import Snapshots
from fieldcast.stream.web.page_data import PageData
from tests.service.stored_products import extract, recover


@pytest.fixture
def add_step(monkeypatch):
    return lambda step: monkeypatch.setitem(STEPS, snapshot_format(), step)


def test_each_step_from_the_states_own_format_runs_once_and_in_order(add_step):
    first = snapshot_format()
    add_step(lambda state: {"steps": [*state["steps"], "a"]})
    add_step(lambda state: {"steps": [*state["steps"], "b"]})
    assert [migrate({"steps": []}, first + n)["steps"] for n in range(3)] == [["a", "b"], ["b"], []]
    with pytest.raises(LaterFormat):
        migrate({"steps": []}, first + 3)


def test_a_step_applies_to_an_old_snapshot_and_not_to_the_next_one_written(tmp_path, add_step):
    def count_one_more(state):
        state["totals"]["late"] += 1
        return state

    extract(1, tmp_path)
    add_step(count_one_more)
    store = Snapshots(tmp_path / "state/areas/valley")
    for format in (1, snapshot_format()):
        assert store.read(store.newest_first()[0])[1] == format
        journalled, restored = recover(tmp_path, "valley")
        assert restored and journalled.save()["totals"]["late"] == 1
        store.write(journalled.save())


def test_a_step_that_fails_is_a_failed_restore_and_leaves_the_snapshot(tmp_path, add_step):
    extract(1, tmp_path)
    add_step(lambda state: state["no such key"])
    with pytest.raises(KeyError):
        recover(tmp_path, "valley")

    faults = Mock()
    journalled, restored = recover(tmp_path, "valley", faults)
    assert (restored, journalled.position) == (False, 894)
    (snapshot,) = tmp_path.glob("state/areas/valley/snapshots/*")
    assert [call.args[0] for call in faults.restore_failed.call_args_list] == [snapshot]


def later_snapshot(folder):
    with pytest.MonkeyPatch.context() as later:
        later.setitem(STEPS, snapshot_format(), dict)
        Snapshots(folder / "state/areas/bay").write({"unknown": "to this release"})


def later_journal(folder):
    with closing(sqlite3.connect(folder / "state/areas/bay/journal.sqlite")) as database:
        database.execute(f"PRAGMA user_version = {journal.FORMAT + 1}")


def later_parameters(folder):
    (folder / "fitted.toml").write_text(f"format = {PARAMETERS_FORMAT + 1}\n")
    config = folder / "fieldcast.toml"
    table = "[areas.valley]\n"
    config.write_text(config.read_text().replace(table, f"{table}parameters = 'fitted.toml'\n"))


def contents(folder):
    """Of every file that holds data. SQLite's `-shm` is only an index, which any reader builds."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.stat().st_size)
    return {path: path.read_bytes() for path in files if not path.name.endswith("-shm")}


@pytest.mark.parametrize("make_later", [later_snapshot, later_journal, later_parameters])
def test_a_later_format_is_refused_in_one_line_and_no_file_changes(tmp_path, make_later):
    extract(1, tmp_path)
    with (tmp_path / "fieldcast.toml").open("a") as config:
        config.write("[mqtt]\nlisten = '127.0.0.1:0'\n")
    make_later(tmp_path)
    before = contents(tmp_path)

    async def start():
        config = load_config(tmp_path)
        statuses = {name: AreaStatus(load_area(name, area)) for name, area in config.areas.items()}
        pages = {name: PageData(status) for name, status in statuses.items()}
        async with open_service(config, statuses, pages, CollectorRegistry()):
            pass

    with pytest.raises(BadInput, match=r"\A.*\.(snapshot|sqlite|toml) has format \d+, .*\Z"):
        asyncio.run(start())
    assert contents(tmp_path) == before
