"""The observations in an area's journal, to be replayed elsewhere."""

import zlib
from collections.abc import Hashable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import (
    GaugeReading,
    Message,
    Observation,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Station
from fieldcast.stream.monitors.queued_depths import QueuedDepths
from fieldcast.stream.monitors.stations import Stations
from fieldcast.stream.service.future_messages import FutureMessages
from fieldcast.stream.service.storage.crash_guard import fatal_messages
from fieldcast.stream.service.storage.journal_file import FILE_NAME, JournalReader, StorageError
from fieldcast.stream.service.storage.station_edits import StationEdits


class JournalExport:
    """The observations stamped from `since` to `until`, in order of arrival, without repeats.

    Every added station is included. Once it has been iterated, `unreadable` says how many messages
    could not be decoded.
    """

    def __init__(self, setup: AreaSetup, folder: Path, since: float, until: float) -> None:
        if not (folder / FILE_NAME).exists():
            raise BadInput(f"{folder} has no journal: the area has not run with this state.dir")
        self.unreadable = 0
        self._setup = setup
        self._folder = folder
        self._edits = StationEdits(setup)
        self._since, self._until = since, until

    def __iter__(self) -> Iterator[Observation]:
        stations = Stations(self._setup)
        seen: set[Hashable] = set()
        queues = QueuedDepths()
        unstamped: dict[tuple[str, float], GaugeReading] = {}
        for observation in self._decoded():
            if isinstance(observation, Station):
                with suppress(BadInput):
                    stations.place(stations.completed(observation))
                    yield stations.by_id[observation.id]
                continue
            if isinstance(observation, GaugeReading):
                dated = queues.dated(observation)
                if not observation.is_stamped:  # Those that follow it may yet move it back.
                    unstamped |= {(each.station, each.time): each for each in dated}
                    continue
            end = observation.end if isinstance(observation, Waveform) else observation.time
            wanted = self._since <= end and observation.time <= self._until
            if wanted and (content := _content(observation)) not in seen:
                seen.add(content)
                yield observation
        yield from (it for it in unstamped.values() if self._since <= it.time <= self._until)

    def _decoded(self) -> Iterator[Observation]:
        decoder, future = Decoder(self._setup), FutureMessages()
        for message in self._messages():
            try:
                released, observations = future.decode(decoder, message)
                self.unreadable -= len(released)
                for each in released:
                    yield from decoder.decode(each)
                for it in observations:
                    yield self._edits.corrected(it, message) if isinstance(it, Station) else it
            except BadInput:
                self.unreadable += 1

    def _messages(self) -> Iterator[Message]:
        try:
            journal = JournalReader(self._folder)
        except StorageError as error:
            raise BadInput(
                f"cannot open the journal in {self._folder}: {error}; "
                "export needs the service's own rights to that folder"
            ) from None
        with closing(journal):
            fatal, self._edits = fatal_messages(journal), StationEdits(self._setup, journal)
            position, head = journal.span()
            if position:
                yield from journal.stations()
            while position < head:
                entries, after = journal.read(position)
                yield from (message for number, message in entries if number not in fatal)
                position = after if after > position else head


def _content(it: Observation) -> Hashable:
    if isinstance(it, RadarFrame):
        return it.source, it.time, zlib.crc32(it.rate.tobytes())
    if isinstance(it, Waveform):  # There may be millions, so only their hashes are kept.
        return hash((it.station, it.location, it.channel, it.time, it.samples.tobytes()))
    return it
