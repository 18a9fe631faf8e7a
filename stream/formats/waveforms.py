"""Check, join and cut runs of samples, whatever format they came in."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.times import parse_time

SLOWEST_HZ, _FASTEST_HZ = 0.1, 20_000.0
"""The sampling rates that are read. Slower channels hold such things as a sensor's temperature."""
_MOST_GAPS = 1000
_JOIN_SAMPLES = 0.25
"""Two records join if they meet within this share of a sample: a judgement, for rounded times."""
_LARGEST = 1e15
"""Beyond any real count or motion; squares and sums of such values would overflow float32."""


def rate_refusal(rate_hz: float) -> str | None:
    """Why samples at this rate are not read, if they are not."""
    if SLOWEST_HZ <= rate_hz <= _FASTEST_HZ:
        return None
    return f"a rate of {rate_hz:g} Hz is not from {SLOWEST_HZ:g} to {_FASTEST_HZ:,g}"


def checked_waveforms(waveforms: Iterable[Waveform]) -> list[Waveform]:
    """The same samples, with those that have no value left out as gaps."""
    found, refusal = [], "the message holds no samples"
    for waveform in waveforms:
        if cause := rate_refusal(waveform.rate_hz):
            refusal = cause
            continue
        if not 0 <= waveform.time < 2**32:
            parse_time(waveform.time)
        if waveform.samples.dot(waveform.samples) < _LARGEST**2:  # Also false for a NaN.
            found.append(waveform)
        else:
            valid = np.abs(waveform.samples) < _LARGEST
            edges = np.flatnonzero(np.diff(valid, prepend=False, append=False)).tolist()
            if len(edges) > 2 * _MOST_GAPS:
                raise BadInput(f"channel {waveform.channel} has more than {_MOST_GAPS:,} gaps")
            found += [_part(waveform, *run) for run in zip(edges[::2], edges[1::2], strict=True)]
    if not found:
        raise BadInput(refusal)
    return found


def joined(waveforms: Iterable[Waveform]) -> Iterator[Waveform]:
    """Each channel's records as long runs, broken at gaps, overlaps and changes of rate."""
    run: list[Waveform] = []
    count = 0
    for new in sorted(waveforms, key=lambda each: (*_channel(each), each.time)):
        if run and not (
            _channel(new) == _channel(run[0])
            and abs((new.time - run[0].time) * new.rate_hz - count) < _JOIN_SAMPLES
        ):
            yield _whole(run)
            run, count = [], 0
        run.append(new)
        count += len(new.samples)
    if run:
        yield _whole(run)


def by_the_second(waveform: Waveform) -> Iterator[tuple[float, Waveform]]:
    """Packets, each with the whole second by which all its samples have been taken."""
    first, second = 0, math.floor(waveform.time)
    while first < len(waveform.samples):
        second += 1
        last = math.ceil((second - waveform.time) * waveform.rate_hz - 1e-3)
        if last > first:
            yield float(second), _part(waveform, first, last)
            first = last


def _channel(waveform: Waveform) -> tuple[str, str, str, float, str]:
    return waveform.station, waveform.location, waveform.channel, waveform.rate_hz, waveform.unit


def _whole(run: list[Waveform]) -> Waveform:
    return replace(run[0], samples=np.concatenate([each.samples for each in run]))


def _part(waveform: Waveform, first: int, last: int) -> Waveform:
    time = waveform.time + first / waveform.rate_hz
    return replace(waveform, time=time, samples=waveform.samples[first:last])
