"""One axis of one group of sites: screen the stations, keep the model fresh, estimate a block."""

import math
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints, State
from fieldcast.estimators.covariance import distances
from fieldcast.estimators.waves.autoregression import ErrorProcess
from fieldcast.estimators.waves.fields import WaveField
from fieldcast.estimators.waves.lagged import LaggedKriging
from fieldcast.estimators.waves.markov import MarkovKriging, MarkovState
from fieldcast.estimators.waves.spectra import frequency_below
from fieldcast.stream.monitors.refit import Refit
from fieldcast.stream.monitors.waves import refit as learning
from fieldcast.stream.monitors.waves.blocks import Channel, TimeBase
from fieldcast.stream.monitors.waves.channel_qc import Faults, screen
from fieldcast.stream.monitors.waves.layout import Layout
from fieldcast.stream.monitors.waves.refit import inflation, learn
from fieldcast.stream.monitors.waves.spec import WavesSettings

# JOINED: The two methods behind one call: a block's records in, its mean, spread and errors out.
#
# Variances and errors are for a field of variance 1. Each method keeps its kriging system until the
# model or the stations change, and carries its errors on across such a change.

_TAPS, _MOST_UNKNOWNS = 20, 1000
_ORDERS, _MOST_REMEMBERED = (8, 32), 128


@dataclass(frozen=True, slots=True, eq=False)
class Problem:
    """What a kriging system depends on. It is a new object whenever any of that changes."""

    settings: WavesSettings
    base: TimeBase
    model: State
    points: Floats
    targets: Floats


class Method(Protocol):
    def advance(
        self, problem: Problem, records: Floats, envelope: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """(T, B) mean and variance and (N, T, B) errors, from (n, `base.span`) records."""

    def save(self) -> State: ...

    def restore(self, state: State) -> None: ...


class HybridMethod:
    def __init__(self) -> None:
        self._system: tuple[Problem, MarkovKriging] | None = None
        self._state: MarkovState | None = None
        self._points: Floats = np.empty(0)

    def advance(
        self, problem: Problem, records: Floats, envelope: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        base, points = problem.base, problem.points
        if self._system is None or self._system[0] is not problem:
            phi = math.exp(-1 / (base.rate_hz * problem.model["hybrid"]["time_scale_s"]))
            covariance, exact = learning.hybrid_covariance(problem.model), np.zeros(len(points))
            self._system = problem, MarkovKriging(covariance, phi, points, problem.targets, exact)
        kriging = self._system[1]
        if self._state is None or not np.array_equal(points, self._points):
            state = kriging.start(problem.settings.realisations, rng)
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
    def __init__(self) -> None:
        self._system: tuple[Problem, LaggedKriging, ErrorProcess] | None = None
        self._past: State = {}

    def advance(
        self, problem: Problem, records: Floats, envelope: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        base, count = problem.base, len(problem.targets)
        order = int(np.clip(_MOST_REMEMBERED // count, *_ORDERS))
        if self._system is None or self._system[0] is not problem:
            field = learning.wave_field(problem.settings, problem.model, base.rate_hz)
            lags = _lags(field, problem)
            kriging = LaggedKriging(field, problem.points, problem.targets, lags, order)
            self._system = problem, kriging, ErrorProcess(kriging)
        _, kriging, process = self._system
        first, last = base.window - kriging.reach, base.window + base.block + kriging.reach
        mean, variance = kriging.estimate(records[:, first:last])
        past = self._past or {
            "errors": rng.standard_normal((problem.settings.realisations, order * count)),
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


def _lags(field: WaveField, problem: Problem) -> Ints:
    """Enough to cover the passage, and no closer together than the records' band needs."""
    window = problem.base.window
    stride = max(min(int(0.4 / frequency_below(field.power, 0.99)), window // _TAPS), 1)
    delays = (problem.points[:, None] - problem.targets) @ field.slowness
    wanted = _TAPS + math.ceil(np.abs(delays).max() / stride)
    taps = min(wanted, window // stride, _MOST_UNKNOWNS // (2 * len(problem.points)))
    return stride * np.arange(-taps, taps + 1)


_LEAST_LEAD, _ONSET_LEAD, _MOST_LEAD = 2, 4, 8
"""Blocks from the start of a refit to its taking effect. The whole area waits for one that is not
done by then. A longer lead makes that rare, and costs a few percent of the accuracy."""
_ONSET = 3.0
"""Shaking this many times stronger than at the last refit is a new wave field, and gets its own."""

_METHODS: dict[str, type[Method]] = {"hybrid": HybridMethod, "lagged": LaggedMethod}


class Motion(NamedTuple):
    """One block at the T sites: (T, B) mean and std, and (N, T, B) samples."""

    mean: Floats
    std: Floats
    samples: Floats


class Track:
    """`code` is the stations' usual channel code, and `faults` are those of the latest block.

    With `sparing`, refits get longer leads, so as not to hold up a more urgent monitor.
    """

    def __init__(
        self, settings: WavesSettings, executor: Executor, sites: int, *, sparing: bool
    ) -> None:
        self.code = ""
        self.model: State | None = None
        self.faults: Faults = {}
        self._settings = settings
        self._most_lead = _MOST_LEAD if sparing else _LEAST_LEAD
        self._refit = Refit(partial(learn, settings), executor)
        self._fitted, self._fitted_level = 0, 0.0
        self._spoiled: dict[str, int] = {}  # The last block in which a station's levels were wrong.
        self._envelope: Floats = np.zeros(sites)
        self._method_name, self._method = "hybrid", _METHODS["hybrid"]()
        self._problem: Problem | None = None

    def review(
        self, channels: Sequence[Channel], layout: Layout, base: TimeBase, read: int
    ) -> None:
        """Screen the channels that have data, and refit if it is time. `read` counts the blocks."""
        self.model = self._refit.collect(read) or self.model
        points = np.array([layout.stations[channel.station] for channel in channels])
        self.faults = screen(channels, points, self.model, math.ceil(base.span / base.block))
        used = self._usable(channels)
        kept = {channel.station for channel in used}
        for station, check in self.faults:
            if check != "neighbours" and station not in kept:
                self._spoiled[station] = read
        if used:
            self.code = self.code or Counter(channel.code for channel in used).most_common(1)[0][0]
            self._keep_fitted(channels, used, points, base, read)

    def estimate(
        self,
        channels: Sequence[Channel],
        layout: Layout,
        base: TimeBase,
        method: str,
        rng: np.random.Generator,
    ) -> Motion:
        """The block that is `base.ahead` before the newest. There must be a model by now."""
        used = self._usable(channels)
        # With no station at all, an empty record gives the prior: 0, with the last envelope.
        points = np.array([layout.stations[c.station] for c in used] or layout.targets[:1])
        empty = [np.full(base.span, np.nan)]
        records = np.array([c.record.history[-base.span :] for c in used] or empty, float)
        problem = self._pose(points, layout.targets, base)
        if method != self._method_name:
            self._method_name, self._method = method, _METHODS[method]()
        envelope = self._follow_envelope(problem, records)
        mean, variance, errors = self._method.advance(problem, records, envelope, rng)
        envelope = envelope * math.sqrt(inflation(self._settings, problem.model, method))
        motion = Motion(mean, envelope * np.sqrt(variance), mean + envelope * errors)
        _pin(motion, layout, used)
        return motion

    def save(self) -> State:
        return {
            "code": self.code,
            "model": self.model,
            "refit": self._refit.save(),
            "fitted": [self._fitted, self._fitted_level],
            "spoiled": self._spoiled.copy(),
            "envelope": self._envelope,
            "method": self._method_name,
            "simulation": self._method.save(),
        }

    def restore(self, state: State) -> None:
        self.code, self.model, self._envelope = state["code"], state["model"], state["envelope"]
        self._spoiled = dict(state["spoiled"])
        self._refit.restore(state["refit"])
        self._fitted, self._fitted_level = state["fitted"]
        self._method_name, self._method = state["method"], _METHODS[state["method"]]()
        self._method.restore(state["simulation"])

    def _usable(self, channels: Sequence[Channel]) -> list[Channel]:
        """When most stations clip, their records are still far better than none."""
        faulty = {station for station, _ in self.faults}
        if 2 * sum(check == "range" for _, check in self.faults) >= len(channels):
            faulty = {station for station, check in self.faults if check != "range"}
        return [channel for channel in channels if channel.station not in faulty]

    def _keep_fitted(
        self,
        channels: Sequence[Channel],
        used: Sequence[Channel],
        points: Floats,
        base: TimeBase,
        read: int,
    ) -> None:
        """Start a refit if it is time. One for an onset displaces one that would come later."""
        level = float(np.sort(np.nan_to_num([c.record.levels[-1] for c in used]))[len(used) // 2])
        # Refits come closer together at first, while each still adds much.
        interval = min(max(self._fitted // 2, 1), self._settings.refit_s / base.block_s)
        due = read + min(max(int(interval), _LEAST_LEAD), self._most_lead)
        if level > _ONSET * self._fitted_level:
            due = min(due, read + _ONSET_LEAD)
        elif self.model and read - self._fitted < interval:
            return
        if due >= self._refit.due:
            return
        data = self._evidence(channels, used, points, base, read)
        self._fitted, self._fitted_level = read, level
        if self.model:
            self._refit.start(data, due)
        else:
            self.model = learn(self._settings, data)

    def _evidence(
        self,
        channels: Sequence[Channel],
        used: Sequence[Channel],
        points: Floats,
        base: TimeBase,
        read: int,
    ) -> State:
        records = np.array([channel.record.history for channel in channels])
        for row, channel in zip(records, channels, strict=True):
            if (block := self._spoiled.get(channel.station)) is not None:
                row[: max(base.history - (read - block) * base.block, 0)] = np.nan
        trusted = np.array([channel in used for channel in channels])
        present = np.count_nonzero(~np.isnan(records), axis=1)
        # From when most stations had begun. Newer ones are used, but not yet learned from.
        begun = int(np.sort(np.isnan(records[trusted]).argmin(axis=1))[len(used) // 2])
        trusted &= present >= 0.5 * np.median(present[trusted])
        return {
            "stations": [channel.station for channel in channels],
            "points": points,
            "records": records[:, min(begun, base.history - 2 * base.block) :],
            "trusted": trusted,
            "fresh": (read - self._fitted) * base.block,
            "rate_hz": base.rate_hz,
            "window": base.window,
            "previous": self.model,
        }

    def _pose(self, points: Floats, targets: Floats, base: TimeBase) -> Problem:
        old = self._problem
        same = old and old.model is self.model and old.targets is targets
        if old and same and np.array_equal(old.points, points):
            return old
        self._problem = Problem(self._settings, base, self.model or {}, points, targets)
        return self._problem

    def _follow_envelope(self, problem: Problem, records: Floats) -> Floats:
        """(T, B) the root mean square of the stations near each site, over a few periods."""
        base, d = problem.base, distances(problem.targets, problem.points)
        weights = (d + d.min(axis=1, keepdims=True) + 1) ** -3
        seen = ~np.isnan(records)
        sums = weights @ np.array([np.where(seen, records, 0) ** 2, seen])
        totals = np.concatenate([np.zeros((2, len(d), 1)), sums.cumsum(axis=2)], axis=2)
        period = 1 / frequency_below(problem.model["lagged"]["power"], 0.5)
        half, at = min(round(period), base.window), base.window + np.arange(base.block)
        power, count = totals[..., np.minimum(at + half + 1, base.span)] - totals[..., at - half]
        if seen.any(axis=0).sum() >= base.block:
            self._envelope = np.sqrt(totals[0, :, -1] / totals[1, :, -1])
        # In a gap, and at its edges where too few samples are left, the last level stands.
        enough = count > half * weights.min(axis=1, keepdims=True)
        square = np.repeat(self._envelope[:, None] ** 2, base.block, axis=1)
        np.divide(power, count, out=square, where=enough)
        return np.asarray(np.sqrt(square))


def _pin(motion: Motion, layout: Layout, used: Sequence[Channel]) -> None:
    """A site at a station gets that station's record as it was read, offset and all."""
    records = {channel.station: channel.record for channel in used}
    for site, station in layout.at_station.items():
        if record := records.get(station):
            values = record.recent[: motion.mean.shape[1]]
            seen = ~np.isnan(values)
            motion.mean[site] = np.where(seen, values, motion.mean[site] + record.offset)
            motion.samples[:, site] = np.where(
                seen, values, motion.samples[:, site] + record.offset
            )
            motion.std[site, seen] = 0
