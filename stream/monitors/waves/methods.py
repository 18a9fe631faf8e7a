"""The hybrid and lagged methods, each applied to one block at a time.

Variances and errors are for a field of variance 1. Each method keeps its kriging system until the
model or the stations change, and carries its errors on across such a change. The constants trade
accuracy for speed, and are judgements.
"""

import math
from dataclasses import dataclass

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.waves.autoregression import ErrorProcess
from fieldcast.estimators.waves.fields import WaveField
from fieldcast.estimators.waves.lagged import LaggedKriging
from fieldcast.estimators.waves.markov import MarkovKriging, MarkovState
from fieldcast.estimators.waves.spectra import frequency_below
from fieldcast.stream.monitors.waves.blocks import TimeBase
from fieldcast.stream.monitors.waves.refit import hybrid_covariance, wave_field
from fieldcast.stream.monitors.waves.spec import WavesSettings

_LAGS, _MOST_UNKNOWNS = 20, 1000
"""Lags used on each side beyond a wave's passage, and the limit on stations times lags."""
_BAND_SHARE, _CYCLES_PER_LAG = 0.99, 0.4
"""Lags are at most 0.4 cycles apart at the frequency under which this share of the power lies,
which keeps inside the Nyquist limit of 0.5."""
_MOST_PAST_ERRORS, _ORDERS = 128, (8, 32)
"""The errors' autoregression has an order of this number over the sites, within these limits."""


@dataclass(frozen=True, slots=True, eq=False)
class KrigingInputs:
    """What a kriging system depends on. It is a new object whenever any of that changes."""

    settings: WavesSettings
    base: TimeBase
    model: State
    points: Floats
    targets: Floats


class HybridMethod:
    """Kiyono and Suzuki's Kalman filter and kriging, which needs no later samples."""

    def __init__(self) -> None:
        self._system: tuple[KrigingInputs, MarkovKriging] | None = None
        self._state: MarkovState | None = None
        self._points: Floats = np.empty(0)

    def advance(
        self, inputs: KrigingInputs, records: Floats, envelope: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """(T, B) mean and variance and (N, T, B) errors, from (n, `base.span`) records."""
        base, points = inputs.base, inputs.points
        if self._system is None or self._system[0] is not inputs:
            phi = math.exp(-1 / (base.rate_hz * inputs.model["hybrid"]["time_scale_s"]))
            covariance, exact = hybrid_covariance(inputs.model), np.zeros(len(points))
            self._system = inputs, MarkovKriging(covariance, phi, points, inputs.targets, exact)
        kriging = self._system[1]
        if self._state is None or not np.array_equal(points, self._points):
            state = kriging.start(inputs.settings.realisations, rng)
            kriging.advance(state, records[:, : base.window], rng)
            if self._state:
                state.residuals = self._state.residuals
            self._state, self._points = state, points
        return kriging.advance(self._state, records[:, base.window :][:, : base.block], rng)[:3]

    def save(self) -> State:
        return {"filter": vars(self._state.copy()), "points": self._points} if self._state else {}

    def restore(self, state: State) -> None:
        if state:
            self._state, self._points = MarkovState(**state["filter"]).copy(), state["points"]


class LaggedMethod:
    """Oshimo, Noda and Hoshiya's kriging over a window of lags, with autoregressive errors."""

    def __init__(self) -> None:
        self._system: tuple[KrigingInputs, LaggedKriging, ErrorProcess] | None = None
        self._past: State = {}

    def advance(
        self, inputs: KrigingInputs, records: Floats, envelope: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """(T, B) mean and variance and (N, T, B) errors, from (n, `base.span`) records."""
        base, count = inputs.base, len(inputs.targets)
        order = int(np.clip(_MOST_PAST_ERRORS // count, *_ORDERS))
        if self._system is None or self._system[0] is not inputs:
            field = wave_field(inputs.settings, inputs.model, base.rate_hz)
            lags = _lags(field, inputs)
            kriging = LaggedKriging(field, inputs.points, inputs.targets, lags, order)
            self._system = inputs, kriging, ErrorProcess(kriging)
        _, kriging, process = self._system
        first, last = base.window - kriging.reach, base.window + base.block + kriging.reach
        mean, variance = kriging.estimate(records[:, first:last])
        past = self._past or {
            "errors": rng.standard_normal((inputs.settings.realisations, order * count)),
            "estimates": np.zeros((count, order)),
        }
        estimates = np.hstack([past["estimates"], mean / np.where(envelope > 0, envelope, np.inf)])
        errors, memory = process.draw(past["errors"], estimates, rng)
        self._past = {"errors": memory, "estimates": estimates[:, -order:]}
        return mean, variance, np.sqrt(variance) * errors

    def save(self) -> State:
        return self._past

    def restore(self, state: State) -> None:
        self._past = state


def _lags(field: WaveField, inputs: KrigingInputs) -> Ints:
    """Lags that cover the wave's passage, no closer together than the records' band needs."""
    window, highest = inputs.base.window, frequency_below(field.power, _BAND_SHARE)
    stride = max(min(int(_CYCLES_PER_LAG / highest), window // _LAGS), 1)
    delays = (inputs.points[:, None] - inputs.targets) @ field.slowness
    wanted = _LAGS + math.ceil(np.abs(delays).max() / stride)
    count = min(wanted, window // stride, _MOST_UNKNOWNS // (2 * len(inputs.points)))
    return stride * np.arange(-count, count + 1)


METHODS: dict[str, type[HybridMethod | LaggedMethod]] = {
    "hybrid": HybridMethod,
    "lagged": LaggedMethod,
}
