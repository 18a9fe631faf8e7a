"""Estimate one component of the motion at a group of sites: check, refit and krige each block.

The constants are judgements.
"""

import math
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.covariance import distances
from fieldcast.estimators.waves.spectra import frequency_below
from fieldcast.stream.monitors.refit import Refit
from fieldcast.stream.monitors.waves.blocks import ResampledChannel, TimeBase
from fieldcast.stream.monitors.waves.channel_qc import FailedChecks, check_channels
from fieldcast.stream.monitors.waves.methods import METHODS, KrigingInputs
from fieldcast.stream.monitors.waves.refit import fit_model, inflation
from fieldcast.stream.monitors.waves.spec import WavesSettings

_LEAST_LEAD, _ONSET_LEAD, _MOST_LEAD = 2, 4, 8
"""Blocks from the start of a refit to its taking effect. The whole area waits for one that is not
done by then. A longer lead makes that rare, and costs a few percent of the accuracy."""
_ONSET = 3.0
"""Shaking this many times stronger than at the last refit is a new wave field, and is refitted."""
_LEAST_RECORD = 0.5
"""A station is fitted only once it has this share of the median station's samples."""
_ENVELOPE_POWER = 3
"""A station's weight in a site's envelope falls with this power of distance, so that a quiet
station beside the site outweighs a strong one far away."""


class SiteMotion(NamedTuple):
    """A block of B samples at T sites: (T, B) mean and std, and (N, T, B) conditional samples."""

    mean: Floats
    std: Floats
    samples: Floats


class ComponentEstimator:
    """The model and the simulation of one axis, for one group of sites.

    `code` is the stations' usual channel code. For the newest block, `failed` holds the quality
    checks that failed, and `used` the channels that go into the estimate.
    """

    def __init__(
        self, settings: WavesSettings, executor: Executor, sites: int, *, beside_shaking: bool
    ) -> None:
        self.code = ""
        self.model: State | None = None
        self.failed: FailedChecks = {}
        self.used: list[ResampledChannel] = []
        self._used_points: Floats = np.empty((0, 2))
        self._settings = settings
        # A longer lead keeps refits from holding up the shaking map, which is more urgent.
        self._most_lead = _MOST_LEAD if beside_shaking else _LEAST_LEAD
        self._refit = Refit(partial(fit_model, settings), executor)
        self._fitted_block, self._fitted_level = 0, 0.0
        self._last_bad_block: dict[str, int] = {}  # By station. Refits use only later data.
        self._envelope: Floats = np.zeros(sites)
        self._method_name, self._method = "hybrid", METHODS["hybrid"]()
        self._inputs: KrigingInputs | None = None

    def update(
        self, channels: Sequence[ResampledChannel], points: Floats, base: TimeBase, block: int
    ) -> None:
        """Check the channels, at (n, 2) `points`, and refit if due. `block` counts those read."""
        self.model = self._refit.collect(block) or self.model
        blocks_used = math.ceil(base.span / base.block)
        self.failed = check_channels(channels, points, self.model, blocks_used)
        usable = self._usable(channels)
        self.used, self._used_points = list(compress(channels, usable)), points[usable]
        kept = {channel.station for channel in self.used}
        for station, check in self.failed:
            if check != "neighbours" and station not in kept:
                self._last_bad_block[station] = block
        if not self.used:
            return
        self.code = self.code or Counter(c.compass_code for c in self.used).most_common(1)[0][0]
        levels = np.nan_to_num([c.history.levels[-1] for c in self.used])
        level = float(np.sort(levels)[len(kept) // 2])
        if (due := self._next_refit_due(level, base, block)) < self._refit.due:
            data = self._refit_data(channels, points, usable, base, block)
            self._fitted_block, self._fitted_level = block, level
            if self.model:
                self._refit.start(data, due)
            else:
                self.model = fit_model(self._settings, data)

    def estimate(
        self, targets: Floats, base: TimeBase, method: str, rng: np.random.Generator
    ) -> SiteMotion:
        """The block that is `base.ahead` before the newest. There must be a model by now."""
        # With no station at all, an empty record gives the prior: 0, with the last envelope.
        points = self._used_points if self.used else targets[:1]
        empty = [np.full(base.span, np.nan)]
        records = np.array([c.history.samples[-base.span :] for c in self.used] or empty, float)
        inputs = self._kriging_inputs(points, targets, base)
        if method != self._method_name:
            self._method_name, self._method = method, METHODS[method]()
        envelope = self._update_envelope(inputs, records)
        mean, variance, errors = self._method.advance(inputs, records, envelope, rng)
        envelope = envelope * math.sqrt(inflation(self._settings, inputs.model, method))
        return SiteMotion(mean, envelope * np.sqrt(variance), mean + envelope * errors)

    def save(self) -> State:
        return {
            "code": self.code,
            "model": self.model,
            "refit": self._refit.save(),
            "fitted": [self._fitted_block, self._fitted_level],
            "spoiled": self._last_bad_block.copy(),
            "envelope": self._envelope,
            "method": self._method_name,
            "simulation": self._method.save(),
        }

    def restore(self, state: State) -> None:
        self.code, self.model, self._envelope = state["code"], state["model"], state["envelope"]
        self._last_bad_block = dict(state["spoiled"])
        self._refit.restore(state["refit"])
        self._fitted_block, self._fitted_level = state["fitted"]
        self._method_name, self._method = state["method"], METHODS[state["method"]]()
        self._method.restore(state["simulation"])

    def _usable(self, channels: Sequence[ResampledChannel]) -> Bools:
        """Which channels passed. If half or more clip, those are still far better than none."""
        most_clip = 2 * sum(check == "range" for _, check in self.failed) >= len(channels)
        faulty = {station for station, check in self.failed if check != "range" or not most_clip}
        return np.array([channel.station not in faulty for channel in channels], bool)

    def _next_refit_due(self, level: float, base: TimeBase, block: int) -> float:
        """The block at which a refit started now would take effect; infinite if none is needed."""
        # Refits come closer together at first, while each still adds much.
        interval = min(max(self._fitted_block // 2, 1), self._settings.refit_s / base.block_s)
        lead = min(max(int(interval), _LEAST_LEAD), self._most_lead)
        if level > _ONSET * self._fitted_level:
            return block + min(lead, _ONSET_LEAD)
        return math.inf if self.model and block - self._fitted_block < interval else block + lead

    def _refit_data(
        self,
        channels: Sequence[ResampledChannel],
        points: Floats,
        usable: Bools,
        base: TimeBase,
        block: int,
    ) -> State:
        records = np.array([channel.history.samples for channel in channels])
        for row, channel in zip(records, channels, strict=True):
            if (bad := self._last_bad_block.get(channel.station)) is not None:
                row[: max(base.history - (block - bad) * base.block, 0)] = np.nan
        present = np.count_nonzero(~np.isnan(records), axis=1)
        # The fit starts when most stations had begun to send.
        begun = int(np.sort(np.isnan(records[usable]).argmin(axis=1))[len(self.used) // 2])
        return {
            "stations": [channel.station for channel in channels],
            "points": points,
            "records": records[:, min(begun, base.history - 2 * base.block) :],
            "trusted": usable & (present >= _LEAST_RECORD * np.median(present[usable])),
            "fresh": (block - self._fitted_block) * base.block,
            "rate_hz": base.rate_hz,
            "window": base.window,
            "previous": self.model,
        }

    def _kriging_inputs(self, points: Floats, targets: Floats, base: TimeBase) -> KrigingInputs:
        old = self._inputs
        same = old and old.model is self.model and old.targets is targets
        if old and same and np.array_equal(old.points, points):
            return old
        self._inputs = KrigingInputs(self._settings, base, self.model or {}, points, targets)
        return self._inputs

    def _update_envelope(self, inputs: KrigingInputs, records: Floats) -> Floats:
        """(T, B) the root mean square of the stations near each site, over a few periods."""
        base, d = inputs.base, distances(inputs.targets, inputs.points)
        weights = (d + d.min(axis=1, keepdims=True) + 1) ** -_ENVELOPE_POWER
        seen = ~np.isnan(records)
        sums = weights @ np.array([np.where(seen, records, 0) ** 2, seen])
        totals = np.concatenate([np.zeros((2, len(d), 1)), sums.cumsum(axis=2)], axis=2)
        period = 1 / frequency_below(inputs.model["lagged"]["power"], 0.5)
        half, at = min(round(period), base.window), base.window + np.arange(base.block)
        power, count = totals[..., np.minimum(at + half + 1, base.span)] - totals[..., at - half]
        if seen.any(axis=0).sum() >= base.block:
            self._envelope = np.sqrt(totals[0, :, -1] / totals[1, :, -1])
        # In a gap, and at its edges where too few samples are left, the last level stands.
        enough = count > half * weights.min(axis=1, keepdims=True)
        square = np.repeat(self._envelope[:, None] ** 2, base.block, axis=1)
        np.divide(power, count, out=square, where=enough)
        return np.asarray(np.sqrt(square))
