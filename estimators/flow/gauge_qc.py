"""Quality checks of a flow reading against what the filter expected.

A reading's verdict is the sum of the checks that it fails, plus LEFT_OUT if it is not applied.
They run inside the filter, so a late reading gets the verdict that it would have had on time.
"""

import math

from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.flow.model import HIGH_FLOW, TRICKLE, Memory

LEFT_OUT, RANGE, SPIKE, STUCK, UNEXPLAINED, GAIN = 1, 2, 4, 8, 16, 32

# Every threshold here is a judgement, with no published source. Rain and flow are in mm/h.
_LOW_FLOW = 0.02
"""Added to flows before their ratio is taken, since a brook may treble for any reason."""
_DRY_SPELL, WET_SPELL = 0.05, 0.2
"""The weather is dry with `spell_rain` under the first, and wet with it over the second."""
_RAIN_KNOWN_H = 3
"""A check that relies on there being no rain needs rain data that are newer than this."""
_SPIKE_Z, _SPIKE_RATIO, _SPIKE_LEFT = 6, 1.5, 0.3
"""A spike is off by this many standard deviations and this factor; under this share of it lasts."""
_RISE_PER_RAIN, _SOIL_RELEASE_H = 2, 500
"""Rain explains a rise of this times `spell_rain`, plus `soil_mm` released over these hours."""
_HOLD_RATIO, _HOLD_DRY_FALL = 10.0, 3.0
"""A jump by the first factor, or a fall by the second out of rain, waits for the next reading."""
_STUCK_H, _STUCK_CHANGE, _STUCK_FLOW = 6, 0.5, 0.3
"""A stuck gauge stands this long, and misses this relative change. Falls count above this flow."""
_SHIFT_H, _SHIFT_RATIO = 12, 1.8
"""Changes in dry weather are summed over about these hours, and are unexplained at this factor."""
_GAIN_RATIO, _STEADY = 3.0, 0.03
"""At this factor, and once readings differ by under this share, the change is one of gain."""
_UNIT_H, _UNIT_RATIO, _NEIGHBOUR_H = 12, 15.0, 6.0
"""A wrong unit stays this long, this factor off all gauges that have reported in these hours."""
_USUAL_FLOW = 0.05
"""Of two gauges that are so far apart, the one further from this flow is blamed."""
_RAINLESS_FLOW, _RAINLESS_H = 2, 10
"""A flow is far above the rain if it exceeds this, plus `soil_mm` released over these hours."""


@compiled
def check_reading(
    memory: Memory, i: int, time: float, flow: float, following: float, expected: float, std: float
) -> int:
    """The verdict on gauge i's reading, which is in range. `following` is its next one, or NaN."""
    m = memory[i]
    verdict, hours = 0, time - m["seen_time"]
    if m["anchored"]:
        off = math.log((flow + _LOW_FLOW) / (expected + _LOW_FLOW))
        # Count only as much as this gauge has itself moved, as another may have misled the model.
        moved = math.log((flow + _LOW_FLOW) / (m["used_flow"] + _LOW_FLOW))
        off = min(max(off, min(moved, 0.0)), max(moved, 0.0))
        beyond_rain = (
            flow - expected > _RISE_PER_RAIN * m["spell_rain"] + m["soil_mm"] / _SOIL_RELEASE_H
        )
        suspect = (
            abs(flow - expected) > _SPIKE_Z * std and (off < 0 or beyond_rain) and not m["held"]
        )
        if suspect and _is_spike(off, following, expected, m["spell_rain"] > WET_SPELL):
            m["held"] = math.isnan(following)
            return SPIKE | LEFT_OUT
        m["held"] = 0.0
        verdict = _stuck(memory, i, hours, flow, expected)
        if not verdict:
            verdict = _unexplained(memory, i, hours, flow, off)
        if off < -math.log(_HOLD_RATIO):
            _restart_stores(memory)
    verdict |= _out_of_proportion(
        memory, i, time, min(hours, _NEIGHBOUR_H) if m["used"] else 0.0, flow
    )
    if verdict & GAIN and verdict & LEFT_OUT and m["anchored"]:
        _restart_stores(memory)
    m["seen_time"], m["seen_flow"] = time, flow
    return verdict


@compiled
def _restart_stores(memory: Memory) -> None:
    """Water that was never there has been routed down the river, so no store can be trusted."""
    for j in range(len(memory)):
        memory[j]["anchored"] = 0.0


@compiled
def _is_spike(off: float, following: float, expected: float, wet: bool) -> bool:
    """A jump that the next reading takes back. Until then, a rise is believed up to tenfold."""
    if math.isnan(following):
        return off > math.log(_HOLD_RATIO) or off < -math.log(
            _HOLD_RATIO if wet else _HOLD_DRY_FALL
        )
    still_off = math.log((max(following, 0.0) + _LOW_FLOW) / (expected + _LOW_FLOW))
    return abs(off) > math.log(_SPIKE_RATIO) and still_off / off < _SPIKE_LEFT


@compiled
def _stuck(memory: Memory, i: int, hours: float, flow: float, expected: float) -> int:
    """Low flows stand still for days, so only a missed rise, or a flood's missed fall, counts.

    A dry bed may stay dry under any rain.
    """
    m = memory[i]
    if flow != m["seen_flow"] or flow == 0:
        m["still_h"] = m["missed_change"] = 0.0
        return 0
    m["still_h"] += hours
    if expected > flow or flow > _STUCK_FLOW:
        m["missed_change"] += abs(expected - flow) / (flow + 5 * _LOW_FLOW)
    return (
        STUCK | LEFT_OUT if m["still_h"] >= _STUCK_H and m["missed_change"] > _STUCK_CHANGE else 0
    )


@compiled
def _unexplained(memory: Memory, i: int, hours: float, flow: float, off: float) -> int:
    """A change in dry weather that no other gauge shares. It may be a dam, so it is applied."""
    m = memory[i]
    dry = m["spell_rain"] < _DRY_SPELL and m["rain_age_h"] < _RAIN_KNOWN_H
    m["unexplained"] = m["unexplained"] * math.exp(-hours / _SHIFT_H) + (off if dry else 0.0)
    size = abs(m["unexplained"])
    for j in range(len(memory)):
        if j != i and memory[j]["unexplained"] * m["unexplained"] > size**2 / 2:
            return 0
    steady = abs(flow - m["seen_flow"]) < _STEADY * flow
    if size > math.log(_GAIN_RATIO) and steady:
        return UNEXPLAINED | GAIN
    return UNEXPLAINED if size > math.log(_SHIFT_RATIO) else 0


@compiled
def _out_of_proportion(memory: Memory, i: int, time: float, hours: float, flow: float) -> int:
    """A wrong unit: a lasting flow per km² far from every other gauge's, or far above the rain."""
    m = memory[i]
    level = math.log((flow + TRICKLE) / _USUAL_FLOW)
    others = apart = 0
    for j in range(len(memory)):
        if j != i and memory[j]["used"] > 0 and time - memory[j]["seen_time"] < _NEIGHBOUR_H:
            other = math.log((memory[j]["seen_flow"] + TRICKLE) / _USUAL_FLOW)
            others += 1
            apart += abs(level - other) > math.log(_UNIT_RATIO) and abs(level) > abs(other)
    alone = flow > 0 and others > 0 and apart == others
    rainless = (
        flow > _RAINLESS_FLOW + m["soil_mm"] / _RAINLESS_H and m["rain_age_h"] < _RAIN_KNOWN_H
    )
    m["odd_h"] = m["odd_h"] + hours if alone or rainless else 0.0
    if m["odd_h"] < _UNIT_H:
        return 0
    return GAIN | LEFT_OUT if alone and flow > HIGH_FLOW and m["spell_rain"] < flow else GAIN
