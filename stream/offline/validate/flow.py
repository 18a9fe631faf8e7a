"""Discharge forecasts against the readings that came later, by station and lead."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from fieldcast.stream.formats.case import Stamped
from fieldcast.stream.model.observations import FlowReading
from fieldcast.stream.model.products import Forecast
from fieldcast.stream.offline.validate.pairs import Guess, Pairs, Subject
from fieldcast.stream.offline.validate.trial import Trial, Validation

_HIGH = 0.95


def _run(trial: Trial) -> list[Pairs]:
    forecasts: dict[str, dict[float, Forecast]] = defaultdict(dict)
    readings: dict[str, dict[float, float]] = defaultdict(dict)
    setup = trial.blinded(ensemble={"members": 0})
    for product in trial.replay(setup, _noting(trial.recorded(), readings)):
        if isinstance(product, Forecast):
            forecasts[product.station][product.time] = product
            if product.observed:  # A stage becomes a discharge only in the monitor.
                readings[product.station].setdefault(*product.observed)
    return [
        pairs
        for station, issued in forecasts.items()
        for pairs in _by_lead(station, issued, readings[station])
    ]


def _noting(
    observations: Iterable[Stamped], readings: Mapping[str, dict[float, float]]
) -> Iterator[Stamped]:
    """Readings that the monitor distrusts count too: it may be wrong about a flood."""
    for stamp, seen in observations:
        if isinstance(seen, FlowReading) and seen.discharge_m3_s is not None:
            readings[seen.station][seen.time] = seen.discharge_m3_s
        yield stamp, seen


def _by_lead(
    station: str, issued: Mapping[float, Forecast], readings: Mapping[float, float]
) -> Iterator[Pairs]:
    """Beside each forecast stands the one to beat: that the river stays as it is."""
    rows = defaultdict(list)
    for time, forecast in issued.items():
        for index, lead_s in enumerate(forecast.lead_s.tolist()):
            if lead_s > 0 and time in readings and time + lead_s in readings:
                guesses = Guess.of(forecast, index), Guess(readings[time])
                rows[lead_s].append((readings[time + lead_s], guesses))
    high = np.quantile(list(readings.values()), _HIGH) if rows else np.inf
    for name, least in ("all", -np.inf), ("top 5%", high):
        for lead_s in sorted(rows):
            subject = Subject("discharge", "m3/s", station, lead_s, name)
            for k, baseline in enumerate([None, "persistence"]):
                chosen = [(flow, guesses[k]) for flow, guesses in rows[lead_s] if flow >= least]
                yield Pairs.of(subject, chosen, baseline)


FLOW = Validation({"filter": 1}, (), _run)
