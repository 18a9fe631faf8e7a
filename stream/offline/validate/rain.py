"""Rain totals at withheld gauges, over windows that do not overlap and in which it rained."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.merging.scene import HOUR_S, Scene
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.case import Stamped
from fieldcast.stream.model.observations import (
    CounterReading,
    GaugeReading,
    Observation,
    RadarFrame,
)
from fieldcast.stream.model.products import WHOLE_WINDOW, Estimates
from fieldcast.stream.model.quantities import window_quantity
from fieldcast.stream.monitors.counters import Counters
from fieldcast.stream.monitors.rain.spec import EnsembleSettings, RainSettings
from fieldcast.stream.offline.validate.pairs import Guess, Pairs, Subject
from fieldcast.stream.offline.validate.trial import Trial, Validation

_WET_MM = 0.1 - 1e-6
"""At the gauge, or on the radar above it. Dry weather would flatter every method."""
_FRESH_S = 300.0
_SINGLE_MEMBER = "cosgs_member"


class _Truth:
    """What the hidden gauges and the radar above them saw, noted as the replay goes by."""

    def __init__(self, setup: AreaSetup) -> None:
        lat, lon = [site.lat for site in setup.sites], [site.lon for site in setup.sites]
        self._cells = lru_cache(4)(lambda grid: np.rint(grid.locate(lat, lon)).astype(int).T)
        self._readings: dict[str, dict[float, GaugeReading]] = {s.id: {} for s in setup.sites}
        self._radar: dict[float, Floats] = {}
        self._counters = Counters()
        self._windows_s = [hours * HOUR_S for hours in setup.settings.table(RainSettings).windows_h]

    def noting(self, observations: Iterable[Stamped]) -> Iterator[Stamped]:
        """Stamps run together up to the end of a window, as no product is wanted in between."""
        batch = 0.0
        for _, group in groupby(observations, key=itemgetter(0)):
            readings: list[GaugeReading] = []
            for _, seen in group:
                readings += self._note(seen)
                yield batch, seen
            batch += any(abs(_end(r, w) - r.time) < 1 for r in readings for w in self._windows_s)

    def _note(self, seen: Observation) -> Sequence[GaugeReading]:
        readings: Sequence[GaugeReading] = ()
        if isinstance(seen, RadarFrame):
            above = Scene.of(seen.rate, (1, 1), [], []).radar_at(self._cells(seen.grid))
            self._radar[seen.time] = np.nan_to_num(above) * seen.interval_s / HOUR_S
        elif isinstance(seen, GaugeReading | CounterReading) and seen.station in self._readings:
            readings = [seen] if isinstance(seen, GaugeReading) else self._counters.update(seen)[1]
            self._readings[seen.station] |= {reading.time: reading for reading in readings}
        return readings

    def wet_totals(self, window_s: float) -> Iterator[tuple[int, float, float]]:
        """(site index, end, mm) of the windows that a gauge's readings fill."""
        times = np.array(sorted(self._radar))
        depths = [np.zeros(len(self._readings)), *(self._radar[time] for time in times)]
        running = np.cumsum(depths, axis=0)
        for index, readings in enumerate(self._readings.values()):
            for end, total in _totals(list(readings.values()), window_s):
                before, after = running[
                    np.searchsorted(times, [end - window_s, end], "right"), index
                ]
                if max(total, after - before) >= _WET_MM:
                    yield index, end, total


def _end(reading: GaugeReading, window_s: float) -> int:
    """Of the reading's window. Windows follow the clock as nearly as the gauge's phase allows."""
    phase = reading.time % min(reading.interval_s, window_s)
    return round(math.ceil((reading.time - phase) / window_s) * window_s + phase)


def _totals(readings: list[GaugeReading], window_s: float) -> Iterator[tuple[float, float]]:
    windows = defaultdict(list)
    for reading in readings:
        windows[_end(reading, window_s)].append(reading)
    for inside in windows.values():
        if abs(sum(reading.interval_s for reading in inside) - window_s) < 1:
            yield inside[-1].time, sum(reading.rain_mm for reading in inside)


def _run(trial: Trial) -> list[Pairs]:
    method, ensemble = trial.method, {"members": 0}
    if method == _SINGLE_MEMBER:
        method = "cosgs"
        ensemble |= {
            "averaged": 1,
            "seed": trial.setup.settings.table(EnsembleSettings).seed + trial.repeat,
        }
    setup = trial.blinded(rain={"method": method}, ensemble=ensemble)
    truth = _Truth(setup)
    estimates = defaultdict(list)
    for product in trial.replay(setup, truth.noting(trial.recorded())):
        if isinstance(product, Estimates) and product.covered >= WHOLE_WINDOW:
            estimates[product.quantity].append(product)
    found = []
    for hours in setup.settings.table(RainSettings).windows_h:
        quantity, rows = window_quantity(hours * HOUR_S), []
        for index, end, total in truth.wet_totals(hours * HOUR_S):
            guess = _guess(estimates[quantity], end, index)
            # One member is a value, and not a distribution.
            rows.append((total, Guess(guess.best) if trial.method == _SINGLE_MEMBER else guess))
        found.append(Pairs.of(Subject(quantity, "mm"), rows))
    return found


def _guess(estimates: Sequence[Estimates], end: float, index: int) -> Guess:
    """A gauge on a phase of its own is given the last estimate before its window's end."""
    count = bisect_right(estimates, end, key=lambda each: each.time)
    fresh = count and end - estimates[count - 1].time < _FRESH_S
    return Guess.of(estimates[count - 1], index) if fresh else Guess()


RAIN = Validation(
    {"hybrid": 1, "cosgs": 1, _SINGLE_MEMBER: 5, "cokriging": 1, "dynamic_window": 1, "radar": 1},
    (GaugeReading, CounterReading),
    _run,
    {"radar": lambda seen: isinstance(seen, RadarFrame)},
)
