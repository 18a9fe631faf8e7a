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
from fieldcast.stream.offline.validate.pairs import Pairs, Prediction, Subject
from fieldcast.stream.offline.validate.trial import Trial, Validation

_WET_MM = 0.1 - 1e-6
"""A window is scored if the gauge or the radar above it saw this much, less rounding. Dry
windows would flatter every method."""
_OLDEST_ESTIMATE_S = 300.0
"""An estimate made this long before a window's end, one usual radar step, counts as missing."""
_SINGLE_MEMBER = "cosgs_member"


class _WithheldGauges:
    """The withheld gauges' readings and the radar above them, recorded during the replay."""

    def __init__(self, setup: AreaSetup) -> None:
        lat, lon = [site.lat for site in setup.sites], [site.lon for site in setup.sites]
        self._cells = lru_cache(4)(lambda grid: np.rint(grid.locate(lat, lon)).astype(int).T)
        self._readings: dict[str, dict[float, GaugeReading]] = {s.id: {} for s in setup.sites}
        self._radar: dict[float, Floats] = {}
        self._counters = Counters()
        self._windows_s = [hours * HOUR_S for hours in setup.settings.table(RainSettings).windows_h]

    def recording(self, observations: Iterable[Stamped]) -> Iterator[Stamped]:
        """Pass the observations on, batched up to each window's end, where products are needed."""
        batch = 0.0
        for _, group in groupby(observations, key=itemgetter(0)):
            readings: list[GaugeReading] = []
            for _, observation in group:
                readings += self._record(observation)
                yield batch, observation
            batch += any(abs(_end(r, w) - r.time) < 1 for r in readings for w in self._windows_s)

    def _record(self, it: Observation) -> Sequence[GaugeReading]:
        if isinstance(it, RadarFrame):
            above = Scene.of(it.rate, (1, 1), [], []).radar_at(self._cells(it.grid))
            self._radar[it.time] = np.nan_to_num(above) * it.interval_s / HOUR_S
        elif isinstance(it, GaugeReading | CounterReading) and it.station in self._readings:
            readings = [it] if isinstance(it, GaugeReading) else self._counters.update(it)[1]
            self._readings[it.station] |= {reading.time: reading for reading in readings}
            return readings
        return ()

    def wet_totals(self, window_s: float) -> Iterator[tuple[int, float, float]]:
        """(site index, end, mm) of the windows that a gauge's readings fill."""
        times = np.array(sorted(self._radar))
        depths = [np.zeros(len(self._readings)), *(self._radar[time] for time in times)]
        running = np.cumsum(depths, axis=0)
        for index, readings in enumerate(self._readings.values()):
            for end, total in _totals(list(readings.values()), window_s):
                edges = np.searchsorted(times, [end - window_s, end], "right")
                before, after = running[edges, index]
                if max(total, after - before) >= _WET_MM:
                    yield index, end, total


def _end(reading: GaugeReading, window_s: float) -> int:
    """The end of the reading's window: on the clock, as nearly as the gauge's phase allows."""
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
        seed = trial.setup.settings.table(EnsembleSettings).seed + trial.repeat
        ensemble |= {"averaged": 1, "seed": seed}
    setup = trial.reduced_setup(rain={"method": method}, ensemble=ensemble)
    truth = _WithheldGauges(setup)
    estimates = defaultdict(list)
    for product in trial.replay(setup, truth.recording(trial.recorded())):
        if isinstance(product, Estimates) and product.covered >= WHOLE_WINDOW:
            estimates[product.quantity].append(product)
    found = []
    for hours in setup.settings.table(RainSettings).windows_h:
        quantity, rows = window_quantity(hours * HOUR_S), []
        for index, end, total in truth.wet_totals(hours * HOUR_S):
            prediction = _prediction(estimates[quantity], end, index)
            if trial.method == _SINGLE_MEMBER:  # One member is a value, and not a distribution.
                prediction = Prediction(prediction.best)
            rows.append((total, prediction))
        found.append(Pairs.of(Subject(quantity, "mm"), rows))
    return found


def _prediction(estimates: Sequence[Estimates], end: float, index: int) -> Prediction:
    """A gauge on a phase of its own is given the last estimate before its window's end."""
    count = bisect_right(estimates, end, key=lambda each: each.time)
    fresh = count and end - estimates[count - 1].time < _OLDEST_ESTIMATE_S
    return Prediction.of(estimates[count - 1], index) if fresh else Prediction()


RAIN = Validation(
    {"hybrid": 1, "cosgs": 1, _SINGLE_MEMBER: 5, "cokriging": 1, "dynamic_window": 1, "radar": 1},
    (GaugeReading, CounterReading),
    _run,
    {"radar": lambda observation: isinstance(observation, RadarFrame)},
)
