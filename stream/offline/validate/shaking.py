"""Peaks at withheld stations: errors of the median, in ln units but for intensity."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fieldcast.stream.model.observations import Hypocentre, Observation, PeakReading, Waveform
from fieldcast.stream.model.products import Earthquake, Estimates, Product, RecordPeaks
from fieldcast.stream.model.quantities import SHAKING_UNITS
from fieldcast.stream.offline.validate.pairs import Pairs, Prediction, Subject
from fieldcast.stream.offline.validate.trial import Trial, Validation

_NO_SOURCE = "no_source"
"""As in an earthquake's first seconds, before any agency has placed it."""
_GIVEN_INTENSITY = "given_intensity"
"""The withheld stations still report their intensity."""


def _run(trial: Trial) -> list[Pairs]:
    truth = _true_peaks(trial)
    setup, observations = trial.reduced_setup(), list(trial.recorded())
    quantities = list(SHAKING_UNITS)
    if trial.method == _NO_SOURCE:
        observations = [pair for pair in observations if not isinstance(pair[1], Hypocentre)]
    if trial.method == _GIVEN_INTENSITY:
        quantities.remove("intensity")
        end = observations[-1][0]
        observations = [pair for pair in observations if not trial.is_withheld(pair[1])]
        observations += [
            (end, PeakReading(peaks.station, peaks.time, intensity=peaks.intensity))
            for peaks in truth.values()
            if peaks.intensity is not None
        ]
        setup = replace(setup, stations=trial.setup.stations)
        trial = replace(trial, withheld=frozenset())
    finals = _final_estimates(trial.replay(setup, observations))
    found = []
    for quantity in quantities:
        events = [estimates for estimates in finals if estimates.quantity == quantity]
        rows = []
        for index, site in enumerate(setup.sites):
            value = getattr(truth.get(site.id), quantity, None)
            if value is not None and (value > 0 or quantity == "intensity"):
                predictions = [Prediction.of(estimates, index) for estimates in events]
                strongest = max(predictions, key=lambda each: each.median, default=Prediction())
                rows.append((value, strongest._replace(best=strongest.median)))
        pairs = Pairs.of(Subject(quantity, "JMA" if quantity == "intensity" else "ln"), rows)
        if quantity != "intensity":
            pairs = Pairs(pairs.subject, np.log(pairs.observed), np.log(pairs.predictions))
        found.append(pairs)
    return found


def _true_peaks(trial: Trial) -> dict[str, PeakReading]:
    """What the withheld stations reported, or else what the monitor measures in their records.

    A lower bound is no truth to score against.
    """
    own = [pair for pair in trial.recorded() if trial.is_withheld(pair[1])]
    peaks = {each.station: each for _, each in own if isinstance(each, PeakReading)}
    if records := [pair for pair in own if isinstance(pair[1], Waveform)]:
        for product in replace(trial, withheld=frozenset()).replay(trial.setup, records):
            if isinstance(product, RecordPeaks):
                peaks = {station.id: reading for station, reading in product.peaks} | peaks
    return {name: reading for name, reading in peaks.items() if not reading.lower_bound}


def _final_estimates(products: Iterable[Product]) -> list[Estimates]:
    """The last of each quantity in each earthquake."""
    starts, estimates = {}, []
    for product in products:
        if isinstance(product, Estimates) and product.quantity in SHAKING_UNITS:
            estimates.append(product)
        elif isinstance(product, Earthquake):
            starts[product.id] = product.start
    ordered = sorted(starts.values())
    return list({(e.quantity, bisect_right(ordered, e.time)): e for e in estimates}.values())


def _gives_intensity(observation: Observation) -> bool:
    return isinstance(observation, Waveform) or getattr(observation, "intensity", None) is not None


SHAKING = Validation(
    {"cokriging": 1, _NO_SOURCE: 1, _GIVEN_INTENSITY: 1},
    (PeakReading, Waveform),
    _run,
    {
        _NO_SOURCE: lambda observation: isinstance(observation, Hypocentre),
        _GIVEN_INTENSITY: _gives_intensity,
    },
)
