"""Fits the runoff model to its own forecast errors, under a weak prior."""

import math
from collections.abc import Callable

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, Ints
from fieldcast.estimators.flow.gauge_qc import LEFT_OUT
from fieldcast.estimators.flow.kalman import RunoffModel
from fieldcast.estimators.flow.model import (
    FlowSeries,
    Rain,
    RiverNetwork,
    RiverState,
    RunoffConstants,
)

LEADS = np.array([1.0, 3.0, 6.0])
"""The leads, in hours, whose errors are fitted."""

# The constants below are judgements, with no published source.
_SHARES = {"runoff_share": 1.0, "slow_share": 1.0, "upstream_weight": 1.0}
_EXPONENTS = {"share_exponent": 0.2, "quick_exponent": 0.15, "celerity_exponent": 0.12}
_SCALES, _OTHER_SCALES = {"delay_scale": 0.8, "rain_persistence_h": 0.3}, 0.7
"""The prior's standard deviations: of a share's log-odds, of an exponent, else of the logarithm."""
_FARTHEST = 4.0
"""No constant moves more than this many of them."""
_BLOCK_H, _BLOCKS, _WARM_UP_H = 120, 24, 24
"""Of a long record, this many blocks of this length are kept, each with these hours before it."""
_RAIN_MM_PER_SWING = 500
"""Blocks are ranked by the range of the flow's root, to which this much rain adds 1."""
_WEIGHT_POWER, _WEIGHT_FLOW = -0.35, 0.05
"""An error is weighted by this power of the flow plus these mm/h. With a power of 0 one peak would
rule the fit, and with -1 the low flows would."""
_INTERIOR_WEIGHT = 0.4
"""The weight of an interior gauge's errors, against 1 for the outlet's."""
_RISE_RATIO, _RISE_FLOW = 1.2, 0.02
"""A forecast is of a rise if the flow comes to exceed this multiple of itself, plus these mm/h."""
_LEAST_EVIDENCE, _RISES_PER_EVIDENCE, _MOST_EVIDENCE = 10, 4, 60
"""How many errors count as independent: at least, one more for so many rises, and at most."""


class Hindcasts:
    """A record of rain and flow, prepared so that it can be forecast under many sets of constants.

    `truth` is (issues, gauges, leads), NaN with no good reading; `now` is the flow at issue.
    """

    def __init__(self, network: RiverNetwork, rain: Rain, readings: FlowSeries) -> None:
        self._network = network
        self._start, self._end = readings.time[0], readings.time[-1]
        self._rain, self._readings, self.issues = rain, readings, np.empty(0)
        good = self._run(RunoffConstants())[1] & LEFT_OUT == 0
        clean = readings.only(good)
        blocks = _eventful_blocks(rain, clean, self._start)
        self._rain = rain.only(self._in(blocks, rain.end, _WARM_UP_H))
        self._readings = clean.only(self._in(blocks, clean.time, _WARM_UP_H))
        times = clean.time[(clean.gauge == 0) & self._in(blocks, clean.time, 0)][2:]
        every_h = 1 if len(blocks) <= _BLOCKS // 3 else 2
        self.issues = times[np.unique(times // every_h, return_index=True)[1]]
        flows = _flows_at(clean, len(network.below), self.issues[:, None] + np.r_[0, LEADS])
        self.now, self.truth = flows[..., :1], flows[..., 1:]

    def errors(self, runoff: RunoffConstants) -> Floats:
        return self._run(runoff)[0] - self.truth

    def _run(self, runoff: RunoffConstants) -> tuple[Floats, Ints]:
        outlook, verdicts = RunoffModel(self._network, runoff, LEADS).run(
            RiverState.unknown(len(self._network.below)),
            self._rain,
            self._readings,
            self._start,
            self._end,
            self.issues,
            means_only=True,
            hindcast=True,
        )
        return outlook.mean, verdicts

    def _in(self, blocks: Floats, times: Floats, warm_up_h: float) -> Bools:
        since = times - self._start
        inside: Bools = np.isin(since // _BLOCK_H, blocks)
        return inside | np.isin((since + warm_up_h) // _BLOCK_H, blocks)


def calibrate(hindcasts: Hindcasts, prior: RunoffConstants) -> RunoffConstants:
    """The most probable constants. Errors in a flood are so alike that few count as independent."""
    weights = np.nan_to_num(
        (np.maximum(hindcasts.truth, hindcasts.now) + _WEIGHT_FLOW) ** _WEIGHT_POWER
    )
    first = np.nan_to_num(hindcasts.errors(prior)) * weights
    weights = weights / (np.sqrt(np.sum(first**2, axis=0)) + 1e-3)
    weights[:, 1:] *= _INTERIOR_WEIGHT

    def residuals(z: Floats) -> Floats:
        return np.ravel(np.nan_to_num(hindcasts.errors(_moved(prior, z))) * weights)

    rises = np.count_nonzero(
        hindcasts.truth[:, 0, -1] > _RISE_RATIO * hindcasts.now[:, 0, 0] + _RISE_FLOW
    )
    evidence = min(_LEAST_EVIDENCE + rises / _RISES_PER_EVIDENCE, _MOST_EVIDENCE)
    # A delay that is far out leaves the error flat around the prior, so a few are tried first.
    delays = np.eye(len(prior))[RunoffConstants._fields.index("delay_scale")] * np.c_[[0, -1, 1, 2]]
    start = min(delays, key=lambda z: _cost(residuals(z), z, evidence))
    return _moved(prior, _descend(residuals, start, evidence))


def _cost(r: Floats, z: Floats, evidence: float) -> float:
    """Minus twice the log posterior, with the errors' scale profiled out."""
    return evidence * math.log(r @ r + 1e-9) + float(z @ z)


def _descend(residuals: Callable[[Floats], Floats], z: Floats, evidence: float) -> Floats:
    """Gauss-Newton. The differences are wide because the checks and clips make the cost rough."""
    r, unit = residuals(z), np.eye(len(z))
    for _ in range(10):
        j = np.array([(residuals(z + 0.03 * axis) - r) / 0.03 for axis in unit])
        weight, cost = evidence / (r @ r + 1e-9), _cost(r, z, evidence)
        step = -np.linalg.solve(weight * j @ j.T + unit, weight * j @ r + z)
        for length in (1, 0.5, 0.2):
            tried = np.clip(z + length * step, -_FARTHEST, _FARTHEST)
            if _cost(found := residuals(tried), tried, evidence) < cost:
                z, r = tried, found
                break
        if cost - _cost(r, z, evidence) < 0.1:
            break
    return z


def _moved(prior: RunoffConstants, z: Floats) -> RunoffConstants:
    """The constants that lie `z` standard deviations from the prior."""
    values = []
    for name, value, by in zip(RunoffConstants._fields, prior, z.tolist(), strict=True):
        if name in _SHARES:
            values.append(value / (value + (1 - value) * math.exp(-by * _SHARES[name])))
        elif name in _EXPONENTS:
            values.append(min(max(value + by * _EXPONENTS[name], 0.0), 1.0))
        else:
            values.append(value * math.exp(by * _SCALES.get(name, _OTHER_SCALES)))
    return RunoffConstants(*values)


def _eventful_blocks(rain: Rain, readings: FlowSeries, start: float) -> Floats:
    outlet = readings.gauge == 0
    block, level = (readings.time[outlet] - start) // _BLOCK_H, np.sqrt(readings.flow[outlet])
    blocks, first = np.unique(block, return_index=True)
    if len(blocks) <= _BLOCKS:
        return blocks
    swing = np.maximum.reduceat(level, first) - np.minimum.reduceat(level, first)
    depth = np.r_[0, np.cumsum(rain.rate.mean(axis=(1, 2)) * (rain.end - rain.start))]
    before, after = (depth[rain.end.searchsorted(start + (blocks + k) * _BLOCK_H)] for k in (0, 1))
    return blocks[
        np.argsort(-swing - (after - before) / _RAIN_MM_PER_SWING, kind="stable")[:_BLOCKS]
    ]


def _flows_at(readings: FlowSeries, gauges: int, times: Floats) -> Floats:
    """(issues, gauges, leads) for times of (issues, leads): interpolated, but not across a gap."""
    flows = np.full((len(times), gauges, times.shape[1]), np.nan)
    for i in range(gauges):
        time, flow = readings.time[readings.gauge == i], readings.flow[readings.gauge == i]
        if len(time) > 1:
            after = np.clip(time.searchsorted(times), 1, len(time) - 1)
            nearest = np.minimum(np.abs(time[after] - times), np.abs(times - time[after - 1]))
            flows[:, i] = np.where(nearest <= 0.5, np.interp(times, time, flow), np.nan)
    return flows
