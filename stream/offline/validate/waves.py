"""Conditional waveforms against the records of withheld stations, sample by sample."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from heapq import merge
from operator import itemgetter

import numpy as np

from fieldcast.estimators.scores import Z95
from fieldcast.stream.formats.waveforms import by_the_second, joined
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Station, axis
from fieldcast.stream.model.products import Wave
from fieldcast.stream.monitors.seismic.channels import acceleration, gain_of
from fieldcast.stream.monitors.waves.rotation import share
from fieldcast.stream.offline.validate.pairs import Pairs, Subject
from fieldcast.stream.offline.validate.trial import Trial, Validation

_MOST_SAMPLES = 20_000
"""The most that are scored in one record. A longer one is scored at evenly spaced samples."""


def _run(trial: Trial) -> list[Pairs]:
    records = list(joined(o for _, o in trial.recorded() if isinstance(o, Waveform)))
    records = [record for record in records if axis(record.channel)]
    if trial.band_hz:
        records = [_band_passed(record, *trial.band_hz) for record in records]
    setup = trial.reduced_setup(waves={"method": trial.method, "realisations": 0})
    waves: dict[str, list[Wave]] = defaultdict(list)
    for product in trial.replay(setup, merge(*map(by_the_second, records), key=itemgetter(0))):
        if isinstance(product, Wave):
            waves[product.site].append(product)
    stations = {station.id: station for station in trial.setup.stations}
    return [
        pairs
        for record in records
        if waves[record.station]
        for pairs in _pairs(record, stations[record.station], waves[record.station])
    ]


def _band_passed(record: Waveform, low: float, high: float) -> Waveform:
    """With no phase shift, so that it changes what is compared and not when."""
    from scipy.signal import butter, sosfiltfilt

    if not 0 < low < high < record.rate_hz / 2:
        raise BadInput(
            f"--band must rise from above 0 to below {record.rate_hz / 2:g} Hz, half the rate of "
            f"station {record.station!r}"
        )
    sections = butter(4, [low, high], "bandpass", fs=record.rate_hz, output="sos")
    padding = min(round(3 * record.rate_hz / low), len(record.samples) - 1)
    samples = sosfiltfilt(sections, record.samples.astype(float), padlen=padding)
    return replace(record, samples=samples)


def _pairs(record: Waveform, station: Station, waves: Sequence[Wave]) -> Iterator[Pairs]:
    """In units of the record's own standard deviation, so that loud stations count no more."""
    motion, shares = record.samples.astype(float), {axis(record.channel): 1.0}
    if waves[0].unit != "counts":
        try:
            gain = gain_of(record, station)
        except BadInput:  # The monitor could not have used this record either.
            return
        motion = acceleration(record, gain, None)
        shares = {gain.axis or axis(record.channel): 1.0}
        if gain.azimuth_deg is not None:
            shares = {name: share(gain.azimuth_deg, name) for name in ("h1", "h2")}
    if not motion.std():
        return
    some = np.arange(0, len(motion), len(motion) // _MOST_SAMPLES + 1)
    times = record.time + some / record.rate_hz
    mean, std = np.full((2, len(some)), np.nan)
    for wave in waves:
        # East and north are turned back to the record's own direction.
        parts = {code: shares[axis(code)] for code in wave.mean if axis(code) in shares}
        if math.isclose(math.hypot(*parts.values()), 1, rel_tol=1e-3):
            along = sum(part * wave.mean[code] for code, part in parts.items())
            variance = sum((part * wave.std[code]) ** 2 for code, part in parts.items())
            ticks = np.arange(np.size(along))
            at = (times - wave.time) * wave.rate_hz
            inside = slice(*np.searchsorted(at, [-0.5, len(ticks) - 0.5]))
            mean[inside] = np.interp(at[inside], ticks, along)
            std[inside] = np.interp(at[inside], ticks, np.sqrt(variance))
    predictions = np.column_stack([mean, mean - Z95 * std, mean, mean + Z95 * std]) / motion.std()
    observed = (motion[some] - motion.mean()) / motion.std()
    yield Pairs(Subject("motion", "record sd"), observed, predictions)


WAVES = Validation({"auto": 1, "hybrid": 1, "lagged": 1}, (Waveform,), _run, filters_band=True)
