"""An extended Kalman filter on the runoff model, and forecasts from its state."""

import math
from typing import NamedTuple

import numpy as np

from fieldcast.estimators.arrays import Floats, Ints
from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.flow.gauge_qc import LEFT_OUT, RANGE, WET_SPELL, check_reading
from fieldcast.estimators.flow.model import (
    DELAY,
    HIGH_FLOW,
    QUICK,
    RAIN_ERROR,
    SIZE,
    SLOW,
    TRICKLE,
    FlowSeries,
    Memory,
    Rain,
    RiverNetwork,
    RiverState,
    RunoffConstants,
)
from fieldcast.estimators.flow.stores import RAIN_ERROR_H, advance, flow_at, observation_matrix

# These constants are judgements, with no published source.
_RESTART_H = 72.0
"""After a silence this long, a gauge's next reading restarts its stores."""
_SOIL_MM_PER_ROOT_FLOW = 100
"""At a restart, `soil_mm` is at least this times the root of the flow, up to `HIGH_FLOW`."""
_LARGEST_Z = 3.0
"""Of an innovation beyond this many standard deviations, the excess goes to the quick store."""
_LEAST_NOISE, _MOST_NOISE, _NOISE_WEIGHT = 0.004, 0.3, 0.02
"""Limits on a gauge's learned relative noise, and the least weight of one reading in it."""
_SURPRISE_H, _SURPRISE_WEIGHTS, _SURPRISE_Z = 4, (0.05, 0.25), 5.0
"""`surprise` is a mean over these hours, with limits on a reading's weight and its innovation."""
_DRIFT_H = 1.5
"""`drift` is a mean over these hours."""
_RAIN_SURPRISE, _RAIN_SURPRISE_RATE = 0.3, 0.5
"""Rain adds up to this much to a forecast's `surprise`, and half of it at this rate in mm/h."""
_CALM_GROWTH_H = 24.0
"""The variance of a forecast in calm weather stops growing this long after the last reading."""


class Outlook(NamedTuple):
    """The filter's moments of what the gauges will read. Each array is (issues, gauges, leads).

    `calm` is about the variance that there would be with no rain and no flood. `lagged` is the
    covariance with the lead before. `silent_h` is the time since the gauge's last reading, and
    `surprise` the recent mean square of its normalised innovations, raised in rain.
    """

    mean: Floats
    variance: Floats
    calm: Floats
    lagged: Floats
    silent_h: Floats
    surprise: Floats


class RunoffModel:
    """One basin's model, which filters any `RiverState` that it is given and keeps none itself.

    `leads` are hours, ascending from 0 or more.
    """

    def __init__(self, network: RiverNetwork, runoff: RunoffConstants, leads: Floats) -> None:
        self.network, self.runoff, self.leads = network, runoff, leads
        self._h = observation_matrix(network, runoff)
        self._land = _land_shares(network)

    def run(
        self,
        river: RiverState,
        rain: Rain,
        readings: FlowSeries,
        start: float,
        end: float,
        issues: Floats,
        *,
        means_only: bool = False,
        hindcast: bool = False,
    ) -> tuple[Outlook, Ints]:
        """Move `river` from `start` to `end`, forecasting at each of the ascending times `issues`.

        Readings after `end` only help to check earlier ones. Also gives each reading's verdict.
        A `hindcast` uses no step of rain that ends after its time of issue.
        """
        gauges, n = self._h.shape
        out = np.zeros((len(Outlook._fields), len(issues), gauges, len(self.leads)))
        verdicts = np.zeros(len(readings.time), np.int64)
        known = rain.end.searchsorted(issues + (1e-6 if hindcast else np.inf))
        size = 0 if means_only else n
        ahead = RiverState(np.empty((n, 1)), np.empty((size, size)), np.empty_like(river.memory))
        _run(
            river,
            ahead,
            self.network,
            self.runoff,
            self._h,
            rain,
            readings,
            float(start),
            float(end),
            issues,
            known,
            self.leads,
            out,
            verdicts,
        )
        return Outlook(*out), verdicts

    def upstream_rain(
        self, river: RiverState, rain: Rain, step: int, age_h: float
    ) -> tuple[Floats, Floats]:
        """The (mean, std) of a step's rate over each gauge's whole basin, given the river too.

        The step ended `age_h` before `river`'s time. The error in the model's input is partly the
        rain's and partly the model's own, and only the first part corrects the rain.
        """
        rate, covariance = rain.rate[step].mean(axis=1), rain.covariance[step]
        variance = covariance.diagonal()
        whole = np.sqrt(variance + (self.runoff.rain_error * rate) ** 2) + 1e-12
        # The regression of each gauge's rain on its standardised input error.
        slope = math.exp(-age_h / RAIN_ERROR_H) * variance / whole
        errors = slice(RAIN_ERROR, None, SIZE)
        mean = self._land @ np.maximum(rate + slope * river.mean[errors, 0], 0)
        prior = ((self._land @ covariance) * self._land).sum(axis=1)
        explained = slope**2 * np.maximum(1 - river.covariance[errors, errors].diagonal(), 0)
        left = 1 - self._land @ (explained / (variance + 1e-12))
        return mean, np.sqrt(np.maximum(prior * left, 0))


def _land_shares(network: RiverNetwork) -> Floats:
    """(gauges, gauges): the share of each row's basin that is the column's own land."""
    own = network.area_km2.copy()
    above = np.eye(len(own))
    for j in range(len(own) - 1, 0, -1):
        own[network.below[j]] -= network.area_km2[j]
        above[network.below[j]] += above[j]
    land: Floats = above * np.maximum(own, 0)
    land /= land.sum(axis=1, keepdims=True)
    return land


@compiled
def _run(
    river: RiverState,
    ahead: RiverState,
    network: RiverNetwork,
    runoff: RunoffConstants,
    h: Floats,
    rain: Rain,
    readings: FlowSeries,
    time: float,
    end: float,
    issues: Floats,
    known: Ints,
    leads: Floats,
    out: Floats,
    verdicts: Ints,
) -> None:
    gauges, n = h.shape
    nothing, lagged, ph = np.empty((n, 0)), np.empty((n, gauges)), np.empty(n)
    k = issue = 0
    while True:
        stop = issues[issue] if issue < len(issues) else end
        reading = k < len(readings.time) and readings.time[k] <= stop
        stop = readings.time[k] if reading else stop
        advance(river, network, runoff, h, rain, len(rain.end), time, stop, nothing)
        time = stop
        if reading:
            verdicts[k] = _assimilate(river, network, h, readings, k, ph)
            k += 1
        elif issue < len(issues):
            _copy_state(river, ahead, lagged)
            for j in range(len(leads)):
                since, stop = stop, time + leads[j]
                advance(ahead, network, runoff, h, rain, known[issue], since, stop, lagged)
                _write_lead(
                    ahead,
                    river.memory,
                    h,
                    runoff.slow_error,
                    time,
                    leads[j],
                    lagged,
                    ph,
                    out[:, issue, :, j],
                )
            issue += 1
        else:
            return


@compiled
def _assimilate(
    river: RiverState, network: RiverNetwork, h: Floats, readings: FlowSeries, k: int, ph: Floats
) -> int:
    """Check reading k, apply it unless it is left out, and give its verdict."""
    x, p, memory = river
    i, flow, time = readings.gauge[k], readings.flow[k], readings.time[k]
    if not 0 <= flow <= network.largest_flow[i]:
        return RANGE | LEFT_OUT
    m = memory[i]
    if time - m["seen_time"] > _RESTART_H:
        m["anchored"] = 0.0
    following = math.nan
    for later in range(k + 1, len(readings.time)):
        if readings.gauge[later] == i:
            following = readings.flow[later]
            break
    expected, s = _expect(river, h, i, ph)
    verdict = check_reading(memory, i, time, flow, following, max(expected, 0.0), math.sqrt(s))
    if verdict & LEFT_OUT:
        return verdict
    if m["anchored"]:
        z = min(max((flow - expected) / math.sqrt(s), -_SURPRISE_Z), _SURPRISE_Z)
        hours = time - m["used_time"]
        weight = min(max(hours / _SURPRISE_H, _SURPRISE_WEIGHTS[0]), _SURPRISE_WEIGHTS[1])
        m["surprise"] += weight * (z * z - m["surprise"])
        # Frequent readings cut a steady error into innovations that each look small.
        summed = z * math.sqrt(max(1 / max(hours, 1 / 60) - 1, 0.0))
        m["drift"] += min(hours / _DRIFT_H, 1.0) * (summed - m["drift"])
    else:
        _anchor(x, p, h, memory, flow)
        m["anchored"] = 1.0
        expected, s = _expect(river, h, i, ph)
    _learn_noise(memory, i, time, flow)
    _correct(x, p, h, i, flow - expected, s, ph)
    return verdict


@compiled
def _expect(river: RiverState, h: Floats, i: int, ph: Floats) -> tuple[float, float]:
    """The mean and variance of gauge i's reading."""
    flow = flow_at(h, river.mean, i)
    noise = river.memory[i]["noise"] * (max(flow, 0.0) + TRICKLE)
    return flow, _project(river.covariance, h, i, ph) + noise**2


@compiled
def _copy_state(river: RiverState, ahead: RiverState, lagged: Floats) -> None:
    for j in range(len(river.mean)):
        ahead.mean[j, 0] = river.mean[j, 0]
        for k in range(len(ahead.covariance)):
            ahead.covariance[j, k] = river.covariance[j, k]
        for i in range(len(river.memory)):
            lagged[j, i] = 0.0
    for i in range(len(river.memory)):
        ahead.memory[i] = river.memory[i]


@compiled
def _write_lead(
    ahead: RiverState,
    memory: Memory,
    h: Floats,
    slow_error: float,
    issued: float,
    lead: float,
    lagged: Floats,
    ph: Floats,
    out: Floats,
) -> None:
    """Fill `out`, (fields of Outlook, gauges), and start `lagged` again from this lead."""
    for i in range(len(h)):
        m = ahead.memory[i]
        flow = out[0, i] = max(flow_at(h, ahead.mean, i), 0.0)
        if len(ahead.covariance):
            silent = issued - m["used_time"] if m["used"] > 0 else 1e3
            noise = (m["noise"] * (flow + TRICKLE)) ** 2
            out[1, i] = _project(ahead.covariance, h, i, ph) + noise
            hours = min(lead + silent, _CALM_GROWTH_H)
            out[2, i] = 3 * noise + 2 * (slow_error * (flow + TRICKLE)) ** 2 * hours
            # A calm that was easy to forecast says little once it rains.
            wet = max(memory[i]["recent_rain"], memory[i]["spell_rain"])
            in_rain = _RAIN_SURPRISE * wet / (wet + _RAIN_SURPRISE_RATE)
            out[4, i], out[5, i] = silent, m["surprise"] + m["drift"] ** 2 + in_rain
            for j in range(len(ph)):
                out[3, i] += h[i, j] * lagged[j, i]
                lagged[j, i] = ph[j]


@compiled
def _project(p: Floats, h: Floats, i: int, ph: Floats) -> float:
    """The variance of gauge i's flow. Its covariance with each state is left in `ph`."""
    for j in range(len(ph)):
        ph[j] = 0.0
    for k in range(len(ph)):
        if h[i, k] != 0:
            for j in range(len(ph)):
                ph[j] += h[i, k] * p[k, j]
    variance = 0.0
    for j in range(len(ph)):
        variance += h[i, j] * ph[j]
    return max(variance, 0.0)


@compiled
def _anchor(x: Floats, p: Floats, h: Floats, memory: Memory, flow: float) -> None:
    """Start each gauge that is not anchored from this flow, and from the wetness it implies."""
    quick = flow * flow / (flow + HIGH_FLOW)
    for j in range(len(memory)):
        if memory[j]["anchored"]:
            continue
        at = j * SIZE
        memory[j]["soil_mm"] = max(
            memory[j]["soil_mm"], _SOIL_MM_PER_ROOT_FLOW * math.sqrt(min(flow, HIGH_FLOW))
        )
        for i in range(j):  # An anchored gauge below must go on reading what it did.
            if memory[i]["anchored"]:
                joined = h[i, at + SIZE - 1] * (flow - x[at + SIZE - 1, 0])
                x[i * SIZE + SLOW, 0] -= joined / h[i, i * SIZE + SLOW]
        for row in range(at + QUICK, at + SIZE):
            x[row, 0] = flow
            for k in range(len(p)):
                together = row >= at + SLOW and at + SLOW <= k < at + SIZE
                p[row, k] = p[k, row] = (flow + TRICKLE) ** 2 if together else 0.0
        x[at + QUICK, 0], x[at + SLOW, 0] = quick, flow - quick
        p[at + QUICK, at + QUICK] += quick**2
        p[at + SLOW, at + SLOW] += quick**2
        p[at + QUICK, at + SLOW] = p[at + SLOW, at + QUICK] = -(quick**2)


@compiled
def _learn_noise(memory: Memory, i: int, time: float, flow: float) -> None:
    """Noise makes successive changes undo each other: its variance is minus their covariance."""
    m = memory[i]
    if m["used"] > 0:
        change = math.log((flow + TRICKLE) / (m["used_flow"] + TRICKLE))
        if m["spell_rain"] < WET_SPELL:
            variance = m["noise"] ** 2
            # One sample counts for at most three standard deviations.
            sample = min(max(-change * m["used_change"], -9 * variance), 9 * variance)
            variance += (sample - variance) * max(1 / (m["used"] + 3), _NOISE_WEIGHT)
            m["noise"] = min(math.sqrt(max(variance, _LEAST_NOISE**2)), _MOST_NOISE)
        m["used_change"] = change
    m["used_time"], m["used_flow"] = time, flow
    m["used"] += 1


@compiled
def _correct(x: Floats, p: Floats, h: Floats, i: int, e: float, s: float, ph: Floats) -> None:
    """The Kalman update for innovation e of variance s, with `ph` as `_project` left it."""
    if e * e > _LARGEST_Z**2 * s:
        # Water that the model knows nothing of. The other states move as for a surprise of
        # three standard deviations, and this gauge's quick store takes the rest at once.
        row, extra = i * SIZE + QUICK, abs(e) * math.sqrt(s) / _LARGEST_Z - s
        p[row, row] += extra / h[i, row] ** 2
        ph[row] += extra / h[i, row]
        s += extra
    for j in range(len(x)):
        gain = ph[j] / s
        x[j, 0] += gain * e
        for k in range(len(x)):
            p[j, k] -= gain * ph[k]
    # Only the slow store may go negative, as a reach that loses water.
    for at in range(0, len(x), SIZE):
        for row in range(at + DELAY, at + QUICK):
            x[row, 0] = max(x[row, 0], 0.0)
        if x[at + QUICK, 0] < 0:
            x[at + SLOW, 0] += x[at + QUICK, 0]
            x[at + QUICK, 0] = 0.0
