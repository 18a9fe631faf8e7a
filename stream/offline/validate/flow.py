"""Discharge forecasts against the readings that came later, by station and lead."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from fieldcast.stream.formats.case import Stamped
from fieldcast.stream.model.observations import FlowReading
from fieldcast.stream.model.products import Forecast
from fieldcast.stream.offline.validate.pairs import Pairs, Prediction, Subject
from fieldcast.stream.offline.validate.trial import Trial, Validation

_HIGH_FLOW_QUANTILE = 0.95
"""Readings from this quantile up are also scored apart, as `top 5%`."""


def _run(trial: Trial) -> list[Pairs]:
    forecasts: dict[str, dict[float, Forecast]] = defaultdict(dict)
    readings: dict[str, dict[float, float]] = defaultdict(dict)
    setup = trial.reduced_setup(ensemble={"members": 0})
    for product in trial.replay(setup, _recording(trial.recorded(), readings)):
        if isinstance(product, Forecast):
            forecasts[product.station][product.time] = product
            if product.observed:  # A stage becomes a discharge only in the monitor.
                readings[product.station].setdefault(*product.observed)
    return [
        pairs
        for station, issued in forecasts.items()
        for pairs in _by_lead(station, issued, readings[station])
    ]


def _recording(
    observations: Iterable[Stamped], readings: Mapping[str, dict[float, float]]
) -> Iterator[Stamped]:
    """Keep every reading, even one that fails quality control: it may be a real flood."""
    for stamp, observation in observations:
        if isinstance(observation, FlowReading) and observation.discharge_m3_s is not None:
            readings[observation.station][observation.time] = observation.discharge_m3_s
        yield stamp, observation


def _by_lead(
    station: str, issued: Mapping[float, Forecast], readings: Mapping[float, float]
) -> Iterator[Pairs]:
    """Each forecast is paired with persistence, which says that the river stays as it is."""
    rows = defaultdict(list)
    for time, forecast in issued.items():
        for index, lead_s in enumerate(forecast.lead_s.tolist()):
            if lead_s > 0 and time in readings and time + lead_s in readings:
                predictions = Prediction.of(forecast, index), Prediction(readings[time])
                rows[lead_s].append((readings[time + lead_s], predictions))
    high = np.quantile(list(readings.values()), _HIGH_FLOW_QUANTILE) if rows else np.inf
    for name, least in ("all", -np.inf), ("top 5%", high):
        for lead_s in sorted(rows):
            subject = Subject("discharge", "m3/s", station, lead_s, name)
            for k, baseline in enumerate([None, "persistence"]):
                chosen = [(flow, both[k]) for flow, both in rows[lead_s] if flow >= least]
                yield Pairs.of(subject, chosen, baseline)


FLOW = Validation({"filter": 1}, (), _run)
