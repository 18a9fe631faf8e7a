"""miniSEED 2 and 3 records, through libmseed. A bad record costs only itself."""

import math
import re
from collections import Counter
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pymseed
from pymseed import DataEncoding, MS3Record

from fieldcast.stream.formats.waveforms import checked_waveforms, rate_refusal
from fieldcast.stream.model import limits
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import axis
from fieldcast.stream.model.times import iso

_START = re.compile(rb"MS\x03|[\d \0]{6}[DRQM][ \0]")
_HEADER = re.compile(rb"MS\x03.{37}FDSN:|[\d \0]{6}[DRQM][ \0]\w[\w \0-]{11}", re.DOTALL)
"""Enough of a header to tell it from samples, when looking for the next record."""
_LONGEST_RECORD = 2**16
_MOST_BROKEN = 10_000
"""After this many broken records the rest is not searched, which bounds the work."""
_CALIBRATION = 0x01
"""The flag of calibration signals. libmseed puts version 2's activity flag there too."""
_LONE_S = 86_400.0
"""A record that is this far from all others in its file or message has a wild stamp."""


@dataclass(slots=True)
class Records:
    """The usable records of a file or message, and how many were left out for each cause."""

    waveforms: list[Waveform] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)

    def leave_out(self, cause_of: Callable[[Waveform], str | None]) -> None:
        """Keep only those for which there is no cause."""
        causes = list(map(cause_of, self.waveforms))
        if any(causes):
            self.left_out.update(filter(None, causes))
            self.waveforms = [w for w, it in zip(self.waveforms, causes, strict=True) if not it]

    def losses(self) -> str:
        """One line for the user, with the commonest causes."""
        causes = [f"{cause} ({count:,})" for cause, count in self.left_out.most_common(5)]
        return f"records are left out, and {len(self.waveforms):,} read: {'; '.join(causes)}"

    def checked(self) -> list[Waveform]:
        """The waveforms, of which there must be one."""
        if self.left_out and not self.waveforms:
            raise BadInput(self.losses())
        return checked_waveforms(self.waveforms)


def is_miniseed(data: bytes) -> bool:
    return bool(_START.match(data))


def holds_records(data: bytes) -> bool:
    """Whether it is miniSEED, even if it begins with garbage or in the middle of a record."""
    return is_miniseed(data) or bool(_HEADER.search(data, 0, _LONGEST_RECORD))


def read_records(data: bytes, most: float = limits.SAMPLES) -> Records:
    """One waveform in counts for each sound record, named `NETWORK.STATION` as the record says."""
    found, offset, samples = Records(), 0, 0
    for _ in range(_MOST_BROKEN):
        try:
            for record in MS3Record.from_buffer(memoryview(data)[offset:]):
                end = offset + record.reclen
                samples += record.samplecnt
                if samples > most:
                    raise BadInput(f"the records are past the limit of {most:,} samples")
                is_followed = end == len(data) or _START.match(data, end)
                if not is_followed and _HEADER.search(data, offset + 1, end):
                    raise ValueError("a record is cut short by the next")
                if cause := _unusable(record):
                    found.left_out[cause] += 1
                else:
                    found.waveforms.append(_waveform(record))
                offset = end
            if offset == len(data):
                break
            raise ValueError("the last bytes are no whole record")
        except BadInput:
            raise
        except (pymseed.PymseedError, ValueError) as error:
            found.left_out[f"broken miniSEED: {' '.join(str(error).split()):.120}"] += 1
        if not (following := _HEADER.search(data, offset + 1)):
            break
        offset = following.start()
    else:
        found.left_out[f"all that follows {_MOST_BROKEN:,} broken records"] += 1
    _leave_out_lone_stamps(found)
    return found


def other_station(header: str, station: str, known: Container[str]) -> str | None:
    """The known station that a header names, unless it can mean `station`, whole or cut to fit."""
    names = header, header.partition(".")[2]
    if station in names or header == ".".join(_station_codes(station)).lstrip("."):
        return None
    return next(filter(known.__contains__, names), None)


def _unusable(record: MS3Record) -> str | None:
    if record.flags & _CALIBRATION:
        return "marked as calibration"
    if record.encoding == DataEncoding.TEXT or not record.samplecnt:
        return "logs and other records without samples"
    if not 0 <= record.starttime < 2**32 * 10**9:
        return "stamped before 1970 or after 2105"
    return rate_refusal(record.samprate)


def _waveform(record: MS3Record) -> Waveform:
    record.unpack_data()
    # libmseed only warns when Steim frames do not add up to the record's last sample.
    if any("integrity" in warning for warning in pymseed.get_error_messages()):
        raise ValueError("Steim frames fail their integrity check")
    station, location, channel = _codes(record.sourceid)
    time, values = record.starttime / 1e9, np.array(record.datasamples, float)
    return Waveform(station, channel, time, record.samprate, "counts", values, location)


def _leave_out_lone_stamps(records: Records) -> None:
    if len(records.waveforms) < 3:
        return
    times = [-math.inf, *sorted(each.time for each in records.waveforms), math.inf]
    triples = zip(times, times[1:], times[2:], strict=False)
    lone = {time for before, time, after in triples if before + _LONE_S < time < after - _LONE_S}
    if 0 < 2 * len(lone) < len(records.waveforms):
        records.leave_out(
            lambda it: f"stamped {iso(it.time)}, far from the others" if it.time in lone else None
        )


def write_records(waveform: Waveform, version: int = 2) -> Iterator[bytes]:
    """Whole numbers are compressed without loss; anything else is stored as float32."""
    record = MS3Record()
    record.formatversion = version
    record.reclen = 512 if version == 2 else 4096
    record.sourceid = _source_id(waveform)
    record.starttime = round(waveform.time * 1e6) * 1000
    record.samprate = waveform.rate_hz
    samples = waveform.samples
    largest = np.abs(samples).max(initial=0)
    if largest < 2**31 and np.array_equal(samples, np.rint(samples)):
        # Steim 2 holds differences of 30 bits.
        record.encoding = DataEncoding.STEIM2 if largest < 2**28 else DataEncoding.INT32
        yield from record.generate(samples.astype(np.int32), "i")
    else:
        record.encoding = DataEncoding.FLOAT32
        yield from record.generate(samples.astype(np.float32), "f")


def seed_channel(channel: str) -> str:
    """`channel` if it is a SEED code, or else one for the same axis."""
    if re.fullmatch("[A-Z0-9]{3}", channel):
        return channel
    return "HN" + {"h1": "E", "h2": "N"}.get(axis(channel), "Z")


@lru_cache(maxsize=4 * limits.STATIONS)
def _codes(source_id: str) -> tuple[str, str, str]:
    network, station, location, channel = pymseed.sourceid2nslc(source_id)
    return f"{network}.{station}".lstrip("."), location, channel.replace("_", "")


def _source_id(waveform: Waveform) -> str:
    network, station = _station_codes(waveform.station)
    channel = "_".join(seed_channel(waveform.channel))
    return f"FDSN:{network}_{station}_{_plain(waveform.location)[:2]}_{channel}"


def _station_codes(station: str) -> tuple[str, str]:
    """The codes of the network and the station, cut to what miniSEED 2 can hold."""
    network, _, code = station.rpartition(".")
    return _plain(network)[:2], _plain(code)[:5] or "SITE"


def _plain(code: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", code)
