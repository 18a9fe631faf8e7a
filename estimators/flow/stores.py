"""Moves the runoff model's stores, and their covariance, forward in time."""

import math

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.flow.model import (
    CHANNEL,
    DELAY,
    HIGH_FLOW,
    QUICK,
    RAIN_ERROR,
    SHARE_ERROR,
    SIZE,
    SLOW,
    TRICKLE,
    ZONES,
    Rain,
    RiverNetwork,
    RiverState,
    RunoffConstants,
)

_STEP_H, _MOST_STEPS = 0.5, 200
"""The longest time step. Across a long gap the steps grow instead, as the scheme stays stable."""

# The constants below are not calibrated. They are judgements, with no published source.
RAIN_ERROR_H, _SHARE_ERROR_H = 1.0, 24.0
"""The correlation times of the errors in the rain and in the runoff share."""
_SHARE_STD, _SHARE_LIMIT = 0.35, 3.0
"""The standard deviation of the error in the share's log-odds, and the most that is applied."""
_GAUGE_CORRELATION = 0.7
"""The correlation of the model's errors between gauges."""
_RECENT_H, _SPELL_H, _SOIL_H = 0.5, 6, 72
"""The times over which `recent_rain`, `spell_rain` and `soil_mm` forget the rain."""
_SOIL_EXPONENT, _DRY_SOIL_MM, _USUAL_SOIL_MM = 0.25, 10, 70
"""The odds of runoff grow as ((`soil_mm` + dry) / usual) to this power."""
_SLOW_EXPONENT = 0.5
"""The slow store's time constant shortens as this power of the flow."""
_LASTING_SHARE, _SPELL_STD = 0.5, 0.5
"""Unknown rain fades to this share of `spell_rain`. Its error gains this times that rate's root."""
_NEW_STORM_STD, _NEW_STORM_H = 0.3, 24
"""It also gains up to this many mm/h for a storm not yet begun: half of it after these hours."""
_SILENT_H, _WET_SHARE, _HEAVY_RAIN = 2.0, 0.1, 4
"""After such a silence, a river responds as if it carried this share of heavy rain (mm/h)."""

# Columns of `c`, one step's coefficients by gauge: a pair for each kind of store, then the inputs.
_DELAY, _QUICK, _SLOW, _CHANNEL = 0, 2, 4, 6
_BY_RAIN, _BY_SHARE, _FLOW, _INFLOW = 8, 9, 10, 11


def observation_matrix(network: RiverNetwork, runoff: RunoffConstants) -> Floats:
    """(gauges, states): each gauge's flow from the state.

    With `upstream_weight` under 1, the rest of the land upstream is taken to behave like the
    gauge's own, so that a poor gauge upstream cannot spoil a good one below.
    """
    gauges = len(network.below)
    h = np.zeros((gauges, gauges, SIZE))
    for j, i in enumerate(network.below):
        h[j, j, [QUICK, SLOW]] += 1
        if i >= 0:
            weight = runoff.upstream_weight * network.area_km2[j] / network.area_km2[i]
            h[i, j, -1] = weight
            h[i, i, [QUICK, SLOW]] -= weight
    return h.reshape(gauges, -1)


@compiled
def flow_at(h: Floats, mean: Floats, gauge: int) -> float:
    flow = 0.0
    for k in range(len(mean)):
        flow += h[gauge, k] * mean[k, 0]
    return flow


@compiled
def advance(
    river: RiverState,
    network: RiverNetwork,
    runoff: RunoffConstants,
    h: Floats,
    rain: Rain,
    known: int,
    start: float,
    end: float,
    lagged: Floats,
) -> None:
    """Move `river` from `start` to `end`, under the first `known` steps of rain.

    With an empty covariance only the mean moves. `lagged` is (states, any): covariances of the
    state with earlier flows, which are moved too.
    """
    gauges, n = len(network.below), len(river.mean)
    c = np.zeros((gauges, _INFLOW + ZONES))
    work = np.empty((gauges + 2, n))
    step = int(np.searchsorted(rain.end[:known], start + 1e-6, side="right"))
    while start < end - 1e-6:
        inside = step < known and rain.start[step] <= start + 1e-6
        stop = end if step >= known else min(end, rain.end[step] if inside else rain.start[step])
        count = min(max(math.ceil((stop - start) / _STEP_H - 1e-6), 1), _MOST_STEPS)
        dt = (stop - start) / count
        source = step if inside else -1
        for k in range(count):
            time = start + (k + 1) * dt
            for i in range(gauges):
                _set_rain(river, runoff, rain, source, i, dt, c)
                silent = inside and time - river.memory[i]["used_time"] > _SILENT_H
                _linearise(river, network, runoff, h, i, dt, silent, c)
            _propagate(river.mean, network, runoff, h, c, dt, work, 1.0)
            if len(river.covariance):
                _propagate(lagged, network, runoff, h, c, dt, work, 0.0)
                _propagate(river.covariance, network, runoff, h, c, dt, work, 0.0)
                _transpose(river.covariance)
                _propagate(river.covariance, network, runoff, h, c, dt, work, 0.0)
                _add_process_noise(river, runoff, rain, source, c, dt)
        start = stop
        step += inside


@compiled
def _set_rain(
    river: RiverState, runoff: RunoffConstants, rain: Rain, step: int, i: int, dt: float, c: Floats
) -> None:
    """Put the zones' rain in `c`. If `step` is -1 it is a guess that fades from the last known."""
    m = river.memory[i]
    if step >= 0:
        m["rain"] = 0.0
        for zone in range(ZONES):
            c[i, _INFLOW + zone] = rain.rate[step, i, zone]
            m["rain"] += rain.rate[step, i, zone] / ZONES
        m["rain_age_h"] = 0.0
        m["rain_std"] = math.sqrt(
            rain.covariance[step, i, i] + (runoff.rain_error * m["rain"]) ** 2
        )
        m["recent_rain"] += (m["rain"] - m["recent_rain"]) * min(dt / _RECENT_H, 1.0)
    else:
        lasting = _LASTING_SHARE * m["spell_rain"]
        kept = math.exp(-dt / runoff.rain_persistence_h)
        excess = m["recent_rain"] - lasting
        m["rain"] = lasting + excess * (1 - kept) * runoff.rain_persistence_h / dt
        m["recent_rain"] = lasting + excess * kept
        m["rain_age_h"] += dt
        unforeseen = _NEW_STORM_STD * m["rain_age_h"] / (m["rain_age_h"] + _NEW_STORM_H)
        m["rain_std"] = m["rain"] + _SPELL_STD * math.sqrt(m["spell_rain"]) + unforeseen
        for zone in range(ZONES):
            c[i, _INFLOW + zone] = m["rain"]
    m["spell_rain"] += (m["rain"] - m["spell_rain"]) * dt / (_SPELL_H + dt)
    m["soil_mm"] += (_SOIL_H * m["rain"] - m["soil_mm"]) * dt / (_SOIL_H + dt)


@compiled
def _linearise(
    river: RiverState,
    network: RiverNetwork,
    runoff: RunoffConstants,
    h: Floats,
    i: int,
    dt: float,
    silent: bool,
    c: Floats,
) -> None:
    """Fix the runoff share and the stores' time constants for one step, at the present flow.

    A dry river would never start to rise by these laws. So while its gauge is `silent`, it responds
    at least like one that carries a share of the last hours' heavy rain.
    """
    x, m = river.mean, river.memory[i]
    c[i, _FLOW] = max(flow_at(h, x, i), 0.0) + TRICKLE
    least = _WET_SHARE * m["spell_rain"] ** 2 / (m["spell_rain"] + _HEAVY_RAIN) if silent else 0.0
    level = math.log(max(c[i, _FLOW], least) / HIGH_FLOW)
    odds = (
        runoff.runoff_share
        / (1 - runoff.runoff_share)
        * math.exp(
            runoff.share_exponent * level
            + _SOIL_EXPONENT * math.log((m["soil_mm"] + _DRY_SOIL_MM) / _USUAL_SOIL_MM)
            + min(max(x[i * SIZE + SHARE_ERROR, 0], -_SHARE_LIMIT), _SHARE_LIMIT)
        )
    )
    share = odds / (1 + odds)
    rain = max(m["rain"] + m["rain_std"] * x[i * SIZE + RAIN_ERROR, 0], 0.0)
    c[i, _BY_RAIN] = share * m["rain_std"]
    c[i, _BY_SHARE] = share * (1 - share) * rain
    for zone in range(ZONES):
        pattern = c[i, _INFLOW + zone] / m["rain"] if m["rain"] > 1e-9 else 1.0
        c[i, _INFLOW + zone] = share * rain * pattern
    pace = math.exp(runoff.celerity_exponent * level) * dt
    _set_decay(c, i, _DELAY, pace * (ZONES + 3) / 2 / (runoff.delay_scale * network.delay_h[i]))
    _set_decay(
        c, i, _CHANNEL, pace * (SIZE - CHANNEL) / (runoff.channel_scale * network.channel_h[i])
    )
    _set_decay(c, i, _QUICK, math.exp(runoff.quick_exponent * level) * dt / runoff.quick_h)
    _set_decay(c, i, _SLOW, math.exp(_SLOW_EXPONENT * level) * dt / runoff.slow_h)


@compiled
def _set_decay(c: Floats, i: int, column: int, steps: float) -> None:
    """What is left of a store's outflow after `steps` time constants, and on average over them."""
    lost = -math.expm1(-steps)
    c[i, column], c[i, column + 1] = 1 - lost, lost / steps


@compiled
def _propagate(
    x: Floats,
    network: RiverNetwork,
    runoff: RunoffConstants,
    h: Floats,
    c: Floats,
    dt: float,
    work: Floats,
    is_mean: float,
) -> None:
    """x ← Fx for each column of x, (states, any); the mean takes the runoff itself as input.

    A store's input is held at the mean outflow of the one before, which conserves water and is
    stable at any step.
    """
    gauges, width = len(c), x.shape[1]
    through, local = gauges, gauges + 1  # Rows of `work`; the others gather each gauge's flow.
    rain_kept, share_kept = math.exp(-dt / RAIN_ERROR_H), math.exp(-dt / _SHARE_ERROR_H)
    work.fill(0.0)
    for i in range(gauges - 1, -1, -1):
        at = i * SIZE
        by_rain, by_share = (1 - is_mean) * c[i, _BY_RAIN], (1 - is_mean) * c[i, _BY_SHARE]
        for k in range(width):
            work[local, k] = by_rain * x[at + RAIN_ERROR, k] + by_share * x[at + SHARE_ERROR, k]
            work[through, k] = 0.0
            x[at + RAIN_ERROR, k] *= rain_kept
            x[at + SHARE_ERROR, k] *= share_kept
        a, b = c[i, _DELAY], c[i, _DELAY + 1]
        for zone in range(ZONES + 1):
            part = 1 / ZONES if zone < ZONES else 0.0
            given, row = is_mean * c[i, _INFLOW + min(zone, ZONES - 1)], at + DELAY + zone
            for k in range(width):
                u = work[through, k] + part * (work[local, k] + given)
                work[through, k] = u + b * (x[row, k] - u)
                x[row, k] = u + a * (x[row, k] - u)
        for row, column, part in (
            (at + QUICK, _QUICK, 1 - runoff.slow_share),
            (at + SLOW, _SLOW, runoff.slow_share),
        ):
            a, b, weight = c[i, column], c[i, column + 1], h[i, row]
            for k in range(width):
                u = part * work[through, k]
                work[i, k] += weight * (u + b * (x[row, k] - u))
                x[row, k] = u + a * (x[row, k] - u)
        below = network.below[i]
        if below >= 0:
            a, b = c[i, _CHANNEL], c[i, _CHANNEL + 1]
            for row in range(at + CHANNEL, at + SIZE):
                for k in range(width):
                    u = work[i, k]
                    work[i, k] = u + b * (x[row, k] - u)
                    x[row, k] = u + a * (x[row, k] - u)
            for k in range(width):
                work[below, k] += h[below, at + SIZE - 1] * work[i, k]


@compiled
def _transpose(p: Floats) -> None:
    for j in range(len(p)):
        for k in range(j):
            p[j, k], p[k, j] = p[k, j], p[j, k]


@compiled
def _add_process_noise(
    river: RiverState, runoff: RunoffConstants, rain: Rain, step: int, c: Floats, dt: float
) -> None:
    """Add the process noise of one step."""
    p, x = river.covariance, river.mean
    fresh_rain = -math.expm1(-2 * dt / RAIN_ERROR_H)
    fresh_share = -math.expm1(-2 * dt / _SHARE_ERROR_H) * _SHARE_STD**2
    for i in range(len(c)):
        at, m = i * SIZE, river.memory[i]
        for j in range(len(c)):
            other = river.memory[j]
            correlation = alike = 1.0 if i == j else _GAUGE_CORRELATION
            if step >= 0 and i != j:
                shared = alike * runoff.rain_error**2 * m["rain"] * other["rain"]
                both = m["rain_std"] * other["rain_std"]
                correlation = (rain.covariance[step, i, j] + shared) / (both + 1e-12)
            p[at + RAIN_ERROR, j * SIZE + RAIN_ERROR] += fresh_rain * correlation
            p[at + SHARE_ERROR, j * SIZE + SHARE_ERROR] += fresh_share * alike
        quick = runoff.quick_error * abs(x[at + QUICK, 0]) + runoff.slow_error * c[i, _FLOW]
        p[at + QUICK, at + QUICK] += quick**2 * dt * c[i, _QUICK + 1]
        slow = runoff.slow_error * c[i, _FLOW]
        p[at + SLOW, at + SLOW] += slow**2 * dt * c[i, _SLOW + 1]
