"""Damage to each page of a journal and of its write-ahead log, found at the start or later."""

import random
import shutil
from contextlib import closing

import pytest

from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.storage import journal_repair
from fieldcast.stream.service.storage.journal import JournalReader, open_journal
from tests.service.storage.test_journal import everything, messages

PAGE, FRAME = 4096, 4096 + 24
SENT = [messages([n], size=9000 if n % 10 == 0 else 900)[0] for n in range(1, 31)]
STATION = Message("fieldcast/city/in/station/new", b'{"lat": 1, "lon": 2}', 5.0)
NOTE = {"state": "active"}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A journal as an orderly stop leaves it, in `stopped`, and as a kill does, in `killed`."""
    folder = tmp_path_factory.mktemp("journals")
    with closing(open_journal(folder / "stopped", 2**30)) as journal:
        journal.put_note("alerts", {"state": "clear"})
        journal.keep_stations({"new": STATION})
        for message in SENT:
            journal.append([message])
        journal.put_note("alerts", NOTE)
        shutil.copytree(folder / "stopped", folder / "killed")
    return folder


def overwrite(path, at, data):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)


def use_and_list(folder):
    """Do all that the service does; return the messages of `SENT` that a new reader then finds."""
    with closing(open_journal(folder, 2**30)) as journal:
        journal.continue_after(len(SENT))
        everything(journal)
        journal.put_note("seq", 7)
        journal.keep_stations({"other": STATION})
        journal.append(messages([31], size=20_000))
        journal.prune(31, before=0)
        journal.flush()
        assert (journal.problem, journal.durable) == (None, 31)
        values = journal.note("alerts"), journal.stations().get("new")
    with closing(JournalReader(folder)) as reader:
        found = dict(everything(reader))
        assert reader.note("seq") == 7
    assert found.pop(31) == messages([31], size=20_000)[0]
    assert all(message == SENT[number - 1] for number, message in found.items())
    return list(found), values


@pytest.mark.parametrize("fill", [bytes, random.Random(0).randbytes], ids=["zeros", "noise"])
def test_a_damaged_page_costs_only_what_was_on_it(sound, tmp_path, fill):
    whole = (sound / "stopped/journal.sqlite").read_bytes()
    for at in range(0, len(whole), PAGE):
        folder = shutil.copytree(sound / "stopped", tmp_path / str(at))
        overwrite(folder / "journal.sqlite", at, fill(PAGE))
        found, (note, station) = use_and_list(folder)
        page = whole[at : at + PAGE]
        elsewhere = [n for n, it in enumerate(SENT, 1) if it.payload[:400] not in page]
        assert set(found) >= set(elsewhere), at
        assert note == NOTE or b"active" in page
        assert station == STATION or STATION.payload in page


@pytest.mark.parametrize("at", [0, 16, 18, 44, 60, 100, PAGE - 60])
def test_a_damaged_header_or_schema_costs_nothing(sound, tmp_path, at):
    folder = shutil.copytree(sound / "stopped", tmp_path / "area")
    overwrite(folder / "journal.sqlite", at, b"\xee" * 4)
    assert use_and_list(folder) == (list(range(1, 31)), (NOTE, STATION))
    assert (folder / "journal.damaged").exists()


@pytest.mark.parametrize("at", [0, 16, 32 + 8, 32 + 20 * FRAME + 16, 32 + 40 * FRAME])
def test_commits_behind_a_damaged_frame_of_the_log_are_saved(sound, tmp_path, at):
    folder = shutil.copytree(sound / "killed", tmp_path / "area")
    overwrite(folder / "journal.sqlite-wal", at, b"\xee" * 4)
    assert use_and_list(folder) == (list(range(1, 31)), (NOTE, STATION))
    assert (folder / "journal.damaged-wal").exists()


def test_a_write_that_was_cut_short_is_no_damage(sound, tmp_path):
    folder = shutil.copytree(sound / "killed", tmp_path / "area")
    log = folder / "journal.sqlite-wal"
    log.write_bytes(log.read_bytes()[:-100])
    assert use_and_list(folder) == (list(range(1, 31)), ({"state": "clear"}, STATION))
    assert not (folder / "journal.damaged").exists()


def test_a_changed_letter_in_a_note_is_noticed(sound, tmp_path):
    folder = shutil.copytree(sound / "stopped", tmp_path / "area")
    path = folder / "journal.sqlite"
    path.write_bytes(path.read_bytes().replace(b"active", b"actixe"))
    assert use_and_list(folder) == (list(range(1, 31)), (None, STATION))


def test_damage_under_a_running_journal_costs_nothing_that_is_in_memory(sound, tmp_path):
    folder = shutil.copytree(sound / "stopped", tmp_path / "area")
    failures = []
    with closing(open_journal(folder, 2**30, lambda: failures.append(1))) as journal:
        overwrite(journal.path, 0, bytes(journal.path.stat().st_size))
        everything(journal)
        journal.append(messages([31]))
        assert (journal.problem, journal.durable, failures) == (None, 31, [1])
    with closing(JournalReader(folder)) as reader:
        assert everything(reader) == [(31, *messages([31]))]
        assert (reader.note("alerts"), reader.stations()) == (NOTE, [STATION])


def test_with_no_room_for_a_copy_the_newest_are_saved(sound, tmp_path, monkeypatch):
    monkeypatch.setattr(journal_repair, "_ROOM_FACTOR", 1e30)
    monkeypatch.setattr(journal_repair, "_NEWEST_BYTES", 12_000)  # The last three messages.
    folder = shutil.copytree(sound / "stopped", tmp_path / "area")
    overwrite(folder / "journal.sqlite", 0, bytes(100))
    assert use_and_list(folder) == ([28, 29, 30], (NOTE, STATION))
