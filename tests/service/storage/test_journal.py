import sqlite3
from contextlib import closing

import pytest

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.storage.journal import JournalReader, StorageError, open_journal


def messages(numbers, size=10):
    return [Message(f"topic/{n}", bytes([n % 256]) * size, 100.0 + n, n % 2 == 0) for n in numbers]


def everything(reader, after=0):
    entries, position = reader.read(after)
    return entries + everything(reader, position) if position > after else entries


def tamper(journal, statement):
    with closing(sqlite3.connect(journal.path)) as database, database:
        database.execute(statement)


@pytest.fixture
def journal(tmp_path):
    """Messages 1 to 9, in three commits."""
    with closing(open_journal(tmp_path, 2**20)) as opened:
        for first in (1, 4, 7):
            opened.append(messages(range(first, first + 3)))
        yield opened


def test_another_reader_sees_each_message_from_any_position(journal, tmp_path):
    with closing(JournalReader(tmp_path)) as reader:
        for after in range(10):
            expected = list(enumerate(messages(range(after + 1, 10)), after + 1))
            assert everything(reader, after) == expected


@pytest.mark.parametrize(("covered", "before", "first"), [(9, 0, 1), (5, 999, 4), (9, 106, 7)])
def test_pruning_needs_both_age_and_a_snapshot(journal, covered, before, first):
    journal.prune(covered, before)
    with closing(JournalReader(journal.path.parent)) as reader:
        assert everything(reader)[0][0] == first
    assert journal.span() == (first - 1, 9)


def test_numbers_go_on_after_everything_was_pruned(journal, tmp_path):
    journal.prune(9, 999)
    with closing(open_journal(tmp_path, 2**20)) as reopened:
        reopened.append(messages([10]))
        assert everything(reopened) == [(10, *messages([10]))]


def test_a_full_journal_refuses_more_until_its_oldest_can_go(journal):
    for number in range(10, 21):
        journal.append(messages([number], size=100_000))
    with pytest.raises(StorageError, match="journal_mb"):
        journal.append(messages([21]))
    journal.prune(journal.head, before=0)
    journal.append(messages([21]))
    with closing(JournalReader(journal.path.parent)) as reader:
        assert [number for number, _ in everything(reader)] == list(range(14, 22))


def test_a_damaged_commit_costs_only_its_own_messages(journal, caplog):
    tamper(journal, "UPDATE batches SET messages = zeroblob(40) WHERE last = 6")
    with closing(JournalReader(journal.path.parent)) as reader:
        assert [number for number, _ in everything(reader)] == [1, 2, 3, 7, 8, 9]
    assert "up to 6 are damaged" in caplog.text


def test_a_later_format_is_refused_and_left_alone(journal, tmp_path):
    tamper(journal, "PRAGMA user_version = 2")
    with pytest.raises(BadInput, match="format 2, from a later release"):
        open_journal(tmp_path, 2**20)
    assert len(everything(journal)) == 9
