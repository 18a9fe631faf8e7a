"""Quality checks of a flow reading against what the filter expected.

A reading's verdict is the sum of the checks that it fails, plus LEFT_OUT if it is not applied.
They run inside the filter, so a late reading gets the verdict that it would have had on time.
"""

import math

from fieldcast.estimators.compiled import compiled
from fieldcast.estimators.flow.model import TRICKLE, Memory

LEFT_OUT, RANGE, SPIKE, STUCK, UNEXPLAINED, GAIN = 1, 2, 4, 8, 16, 32

_LOW_FLOW = 0.02  # Added before ratios are taken: a brook may treble for any reason.
_USUAL_FLOW = 0.05


@compiled
def judge(
    memory: Memory, i: int, time: float, flow: float, following: float, expected: float, std: float
) -> int:
    """The verdict on gauge i's reading, which is in range. `following` is its next one, or NaN."""
    m = memory[i]
    verdict, hours = 0, time - m["seen_time"]
    if m["anchored"]:
        off = math.log((flow + _LOW_FLOW) / (expected + _LOW_FLOW))
        # A gauge that reads as it did is not to blame if another has misled the model.
        moved = math.log((flow + _LOW_FLOW) / (m["used_flow"] + _LOW_FLOW))
        off = min(max(off, min(moved, 0.0)), max(moved, 0.0))
        beyond_rain = flow - expected > 2 * m["spell_rain"] + m["soil_mm"] / 500
        suspect = abs(flow - expected) > 6 * std and (off < 0 or beyond_rain) and not m["held"]
        if suspect and _is_spike(off, following, expected, m["spell_rain"] > 0.2):
            m["held"] = math.isnan(following)
            return SPIKE | LEFT_OUT
        m["held"] = 0.0
        verdict = _stuck(memory, i, hours, flow, expected)
        if not verdict:
            verdict = _unexplained(memory, i, hours, flow, off)
        if off < -math.log(10.0):
            _start_afresh(memory)
    verdict |= _out_of_proportion(memory, i, time, min(hours, 6.0) if m["used"] else 0.0, flow)
    if verdict & GAIN and verdict & LEFT_OUT and m["anchored"]:
        _start_afresh(memory)
    m["seen_time"], m["seen_flow"] = time, flow
    return verdict


@compiled
def _start_afresh(memory: Memory) -> None:
    """Water that was never there has been routed down the river, so no store can be trusted."""
    for j in range(len(memory)):
        memory[j]["anchored"] = 0.0


@compiled
def _is_spike(off: float, following: float, expected: float, wet: bool) -> bool:
    """A jump that the next reading takes back. Until then, a rise is believed up to tenfold."""
    if math.isnan(following):
        return off > math.log(10.0) or off < -math.log(10.0 if wet else 3.0)
    still_off = math.log((max(following, 0.0) + _LOW_FLOW) / (expected + _LOW_FLOW))
    return abs(off) > math.log(1.5) and still_off / off < 0.3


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
    if expected > flow or flow > 0.3:
        m["missed_change"] += abs(expected - flow) / (flow + 5 * _LOW_FLOW)
    return STUCK | LEFT_OUT if m["still_h"] >= 6 and m["missed_change"] > 0.5 else 0


@compiled
def _unexplained(memory: Memory, i: int, hours: float, flow: float, off: float) -> int:
    """A change in dry weather that no other gauge shares. It may be a dam, so it is applied."""
    m = memory[i]
    dry = m["spell_rain"] < 0.05 and m["rain_age_h"] < 3
    m["unexplained"] = m["unexplained"] * math.exp(-hours / 12) + (off if dry else 0.0)
    size = abs(m["unexplained"])
    for j in range(len(memory)):
        if j != i and memory[j]["unexplained"] * m["unexplained"] > size**2 / 2:
            return 0
    steady = abs(flow - m["seen_flow"]) < 0.03 * flow
    if size > math.log(3.0) and steady:
        return UNEXPLAINED | GAIN
    return UNEXPLAINED if size > math.log(1.8) else 0


@compiled
def _out_of_proportion(memory: Memory, i: int, time: float, hours: float, flow: float) -> int:
    """Half a day at a flow per km² far from every other gauge's, or far above the rain: a unit."""
    m = memory[i]
    level = math.log((flow + TRICKLE) / _USUAL_FLOW)
    others = apart = 0
    for j in range(len(memory)):
        if j != i and memory[j]["used"] > 0 and time - memory[j]["seen_time"] < 6:
            other = math.log((memory[j]["seen_flow"] + TRICKLE) / _USUAL_FLOW)
            others += 1
            apart += abs(level - other) > math.log(15.0) and abs(level) > abs(other)
    alone = flow > 0 and others > 0 and apart == others
    rainless = flow > 2 + m["soil_mm"] / 10 and m["rain_age_h"] < 3
    m["odd_h"] = m["odd_h"] + hours if alone or rainless else 0.0
    if m["odd_h"] < 12:
        return 0
    return GAIN | LEFT_OUT if alone and flow > 0.5 and m["spell_rain"] < flow else GAIN
