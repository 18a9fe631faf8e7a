"""Finds dead and clipped channels from their samples, in any unit and in packets of any length.

Clipping has three looks. A *flat top* repeats one extreme value. A *blunt crest* is a rail made
ragged by noise or a digitiser's filter, or rounded by a saturating sensor. A *wrap* is an
overflow, which leaps from one rail to the other.

The limits are judgements, which the tests hold to simulated faults and to real records.
"""

import math
from collections.abc import Iterable

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.compiled import compiled
from fieldcast.stream.model.observations import Waveform

_DEAD_S, _COARSE_DEAD_S = 10.0, 600.0
"""A channel that holds one value for this long is dead; the longer, if its counts are coarse."""
_UNTRIED_S = 60.0
"""A channel that has never moved may be dead or only coarse. It is given this long to show."""
_COARSE_STEPS = 0.5
"""Counts are coarse while the usual step is under this share of the sensor's resolution."""
_LIVELY_STEPS = 8.0
"""A channel is lively while its usual step is this many times its resolution."""
_STEP_MEMORY_S = 0.5
"""The usual step is the mean change from sample to sample over about this long."""
_CLIPPED_S = 30.0
"""How long a channel counts as clipped. Its extremes are remembered once to twice as long."""
_FLAT_SAMPLES, _QUIET_FLAT_SAMPLES = 3, 5
"""This many samples at an extreme can be a flat top or a blunt crest; the more, in quiet."""
_RAILED_S = 0.5
"""One value for this long in shaking is a rail, even if a filter has overshot it."""
_SHARP_STEPS = 8
"""A natural crest is flat only if reached by fewer steps of the sensor's resolution than this."""
_RANGE_STEPS = 250
"""A clipped signal spans more steps than this, even from an 8-bit converter."""

_TOP_DEPTHS = (0.005, 0.02, 0.05)
"""How deep a crest's top is taken to be, as shares of the range: for noise up to strong ringing."""
_FLANK_DEPTH = 4
"""Its flanks reach this many times as deep. A parabola spends as long on them as on its top."""
_BLUNT, _BLUNT_CRESTS = 2.0, 2
"""A crest is blunt if its top lasts this many times its flanks. This many at one level are
clipping, if they outnumber the others there."""
_PLAIN = 8.0
"""A single crest that is this blunt is clipping."""
_SHAKING_STEPS = 10.0
"""A channel is shaking while its usual step is, or lately was, this many times its least."""
_SETTLING_S = 2.0
"""A channel's steps are known after this long."""

_WRAP_REACH, _WRAP_STEPS = 0.7, 3.0
"""A wrap joins samples of opposite sign that are both this share of the greatest, and is this
many times any step that the signal has lately made."""
_FULL_SCALE = 2**23
"""The rail of a 24-bit digitiser, in counts. A leap within a tenth of it needs no other sign."""
_WRAP_CLIMB = 0.5
"""The sample before the wrap's first is at least this share of it."""

_LAST, _REPEATS, _STEP, _RESOLUTION, _LOW, _HIGH, _WINDOW_AGE, _SINCE_CLIP = range(8)
_WINDOW_LOW, _WINDOW_HIGH, _USUAL_STEP, _BEFORE_LAST, _SINCE_WRAP = range(8, 13)
_AGE, _GREATEST_STEP, _QUIET_STEP, _SINCE_SHAKING = range(13, 17)
_LEVEL, _TOP, _FLANKS, _IS_FIRST, _SURPLUS = range(5)
"""Of the crests on one side: their level, the present one's samples on its top and its flanks,
whether it is the first at that level, and by how many the blunt ones lead."""


class ChannelHealth:
    """Whether a channel is dead or clipped, given its samples in order. Both faults clear again."""

    __slots__ = ("_crests", "_state", "clipped", "dead")

    def __init__(self) -> None:
        inf, nan = math.inf, math.nan
        self._state = np.array(
            [nan, 0, 0, inf, inf, -inf, 0, inf, inf, -inf, 0, nan, inf, 0, 0, inf, inf]
        )
        self._crests = np.zeros((2, len(_TOP_DEPTHS), _SURPLUS + 1))
        self.dead = False
        """It has held one value for longer than its noise explains."""
        self.clipped = False
        """It has lately run into a rail."""

    @property
    def last(self) -> float:
        """The newest sample."""
        return float(self._state[_LAST])

    @property
    def resolution(self) -> float:
        """The least step that it has made, or 0 before the first."""
        least = float(self._state[_RESOLUTION])
        return least if least < math.inf else 0.0

    def is_stuck(self, others: Iterable["ChannelHealth"], rate_hz: float) -> bool:
        """Whether it is dead beyond doubt, given the other channels of its sensor.

        One that has never moved should have, if another is lively.
        """
        if not self.dead or self.resolution or self._state[_REPEATS] >= _UNTRIED_S * rate_hz:
            return self.dead
        return any(
            each._state[_USUAL_STEP] > _LIVELY_STEPS * each.resolution > 0 for each in others
        )

    def expect_motion(self, rate_hz: float) -> None:
        """An earthquake has passed, so a channel that is still dead needs no more time to show."""
        if self.dead:
            self._state[_REPEATS] = max(self._state[_REPEATS], _UNTRIED_S * rate_hz)

    def update(self, waveform: Waveform) -> Bools | None:
        """Gives the samples that were reached by a wrap, if there are any."""
        samples = np.ascontiguousarray(waveform.samples, dtype=float)
        wraps = np.zeros(len(samples), bool)
        self.dead, self.clipped, wrapped = _scan(
            samples, float(waveform.rate_hz), self._state, self._crests, wraps
        )
        return wraps if wrapped else None

    def save(self) -> State:
        return {
            "scan": self._state.tolist(),
            "crests": self._crests.tolist(),
            "dead": self.dead,
            "clipped": self.clipped,
        }

    def restore(self, state: State) -> None:
        self._state = np.array(state["scan"], dtype=float)
        self._crests = np.array(state["crests"], dtype=float)
        self.dead, self.clipped = state["dead"], state["clipped"]


@compiled
def _is_flat_top(x: float, rate: float, is_shaking: bool, s: Floats) -> bool:
    """Whether a repeated sample is on a rail. Quiet noise repeats itself briefly by chance."""
    inside = min(x - s[_LOW], s[_HIGH] - x)
    if is_shaking and s[_REPEATS] > _RAILED_S * rate:
        return bool(inside < _TOP_DEPTHS[-1] * (s[_HIGH] - s[_LOW]))
    is_long_enough = s[_REPEATS] == (_FLAT_SAMPLES if is_shaking else _QUIET_FLAT_SAMPLES)
    return bool(is_long_enough and inside == 0 and s[_STEP] > _SHARP_STEPS * s[_RESOLUTION])


@compiled
def _is_sure_wrap(x: float, is_clipped: bool, s: Floats) -> bool:
    """Whether a leap joins two known rails, or suddenly follows a climb towards one."""
    last, step = s[_LAST], abs(x - s[_LAST])
    greatest = max(s[_HIGH], -s[_LOW], abs(x))
    if is_clipped or 0.9 * _FULL_SCALE < greatest <= _FULL_SCALE:
        return bool(x * last < 0 and step > greatest)
    if x * last >= 0 or min(abs(x), abs(last)) < _WRAP_REACH * greatest:
        return False
    has_climbed = s[_BEFORE_LAST] / last > _WRAP_CLIMB and s[_HIGH] - s[_LOW] > step / 3
    return bool(has_climbed and step > _WRAP_STEPS * s[_GREATEST_STEP])


@compiled
def _ends_clipped_crest(height: float, extreme: float, depth: float, c: Floats) -> bool:
    """Follow the crests of one side, turned upwards, with tops of this `depth`."""
    if abs(extreme - c[_LEVEL]) > depth:
        c[_LEVEL], c[_TOP], c[_FLANKS], c[_IS_FIRST], c[_SURPLUS] = extreme, 0, 0, 1, 0
    if height >= extreme - depth:
        c[_TOP] += 1
        return False
    if height >= extreme - _FLANK_DEPTH * depth:
        # The first crest rose before its level was known, so its fall stands for both flanks.
        c[_FLANKS] += 1 + c[_IS_FIRST]
        return False
    top, bluntness = c[_TOP], c[_TOP] / (c[_FLANKS] + 1 + c[_IS_FIRST])
    c[_TOP] = c[_FLANKS] = c[_IS_FIRST] = 0
    if top < _FLAT_SAMPLES:
        return False
    if bluntness < _BLUNT:
        c[_SURPLUS] = max(c[_SURPLUS] - 1, 0)
        return False
    c[_SURPLUS] += 1
    return bool(c[_SURPLUS] >= _BLUNT_CRESTS or bluntness >= _PLAIN)


@compiled
def _follow_crests(x: float, last: float, low: float, high: float, crests: Floats) -> bool:
    """Whether this sample ends a clipped crest, on either side and at any depth of top."""
    found, outer = False, _FLANK_DEPTH * _TOP_DEPTHS[-1] * (high - low)
    for side in range(2):
        height, previous, extreme = (x, last, high) if side else (-x, -last, -low)
        if max(height, previous) >= extreme - outer:
            for j, share in enumerate(_TOP_DEPTHS):
                found |= _ends_clipped_crest(height, extreme, share * (high - low), crests[side, j])
    return found


@compiled
def _follow_steps(step: float, rate: float, s: Floats) -> None:
    """Note a change of value, which ends `_REPEATS` equal samples."""
    weight = min(1 / (_STEP_MEMORY_S * rate), 1.0)
    if s[_REPEATS] > 1:
        s[_USUAL_STEP] *= (1 - weight) ** (s[_REPEATS] - 1)
    s[_USUAL_STEP] += (step - s[_USUAL_STEP]) * weight
    s[_GREATEST_STEP] = max(s[_GREATEST_STEP] * (1 - weight), step)
    s[_STEP], s[_RESOLUTION] = step, min(s[_RESOLUTION], step)
    if s[_AGE] > _SETTLING_S * rate:
        s[_QUIET_STEP] = min(s[_QUIET_STEP], s[_USUAL_STEP])
    if s[_USUAL_STEP] > _SHAKING_STEPS * s[_QUIET_STEP]:
        s[_SINCE_SHAKING] = 0


@compiled
def _follow_extremes(x: float, window: float, s: Floats) -> None:
    """Keep the extremes of this window of samples and the last."""
    if s[_WINDOW_AGE] > window:
        s[_LOW], s[_HIGH] = s[_WINDOW_LOW], s[_WINDOW_HIGH]
        s[_WINDOW_LOW], s[_WINDOW_HIGH], s[_WINDOW_AGE] = x, x, 0
    s[_WINDOW_LOW], s[_WINDOW_HIGH] = min(s[_WINDOW_LOW], x), max(s[_WINDOW_HIGH], x)
    s[_LOW], s[_HIGH] = min(s[_LOW], x), max(s[_HIGH], x)


@compiled
def _scan(
    samples: Floats, rate: float, s: Floats, crests: Floats, wraps: Bools
) -> tuple[bool, bool, bool]:
    """Gives whether the channel is dead and clipped, and whether it has marked any `wraps`."""
    memory = _CLIPPED_S * rate
    for i, x in enumerate(samples):
        last, span = s[_LAST], s[_HIGH] - s[_LOW]
        is_wide, is_shaking = span > _RANGE_STEPS * s[_RESOLUTION], s[_SINCE_SHAKING] < memory
        for counter in (_AGE, _WINDOW_AGE, _SINCE_CLIP, _SINCE_WRAP, _SINCE_SHAKING):
            s[counter] += 1
        if x == last or math.isnan(last):
            s[_REPEATS] += 1
            is_clipped = is_wide and _is_flat_top(x, rate, is_shaking, s)
        else:
            is_leap = is_wide and abs(x - last) > span / 2
            was_clipped = s[_SINCE_CLIP] < memory
            if is_leap and (is_shaking or was_clipped) and _is_sure_wrap(x, was_clipped, s):
                s[_SINCE_WRAP] = 0
            # After one sure wrap, any leap is another.
            is_clipped = wraps[i] = is_leap and s[_SINCE_WRAP] < memory
            if not is_clipped:
                _follow_steps(abs(x - last), rate, s)
            s[_REPEATS] = 1
        s[_BEFORE_LAST], s[_LAST] = last, x
        _follow_extremes(x, memory, s)
        if is_wide and is_shaking:
            is_clipped |= _follow_crests(x, last, s[_LOW], s[_HIGH], crests)
        if is_clipped:
            s[_SINCE_CLIP] = 0
    is_coarse = 0 < s[_USUAL_STEP] < _COARSE_STEPS * s[_RESOLUTION]
    is_dead = s[_REPEATS] >= (_COARSE_DEAD_S if is_coarse else _DEAD_S) * rate
    return is_dead, s[_SINCE_CLIP] < memory, bool(wraps.any())
