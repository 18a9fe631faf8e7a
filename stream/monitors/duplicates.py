"""Recognise a repeated reading by what it says, whatever packet it came in."""

import hashlib
import math
import zlib
from dataclasses import fields

import numpy as np

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.observations import (
    CounterReading,
    FlowReading,
    GaugeReading,
    PeakReading,
    RadarFrame,
)

Reading = GaugeReading | CounterReading | FlowReading | PeakReading | RadarFrame
Digest = tuple[int, int]
"""A reading's hour, and a hash of its content."""


def digest(reading: Reading) -> Digest:
    content = [_plain(getattr(reading, each.name)) for each in fields(reading) if each.compare]
    text = repr((type(reading).__name__, content)).encode()
    hashed = hashlib.blake2b(text, digest_size=8).digest()
    return math.floor(reading.time / 3600), int.from_bytes(hashed, signed=True)


class RecentReadings:
    """Digests of the last few hours of readings. An older repeat is late, or replaces itself."""

    def __init__(self, horizon_s: float) -> None:
        self._most = math.ceil(horizon_s / 3600) + 4
        # In order of last use rather than of time, so that one wild stamp cannot empty it.
        self._hours: dict[int, set[int]] = {}

    def __contains__(self, content: Digest) -> bool:
        return content[1] in self._hours.get(content[0], ())

    def add(self, content: Digest) -> None:
        hour, hashed = content
        self._hours[hour] = self._hours.pop(hour, set())
        self._hours[hour].add(hashed)
        if len(self._hours) > self._most:
            del self._hours[next(iter(self._hours))]

    def save(self) -> State:
        hours = self._hours.items()
        return {"hours": [[hour, np.sort(np.fromiter(hashes, np.int64))] for hour, hashes in hours]}

    def restore(self, state: State) -> None:
        self._hours = {hour: set(digests.tolist()) for hour, digests in state["hours"]}


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(value).data)
    return float(value) if isinstance(value, int | float) else value
