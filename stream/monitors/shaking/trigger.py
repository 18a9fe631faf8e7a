"""Each station's trigger, and the coincidence of neighbours that confirms it.

A station triggers against its own noise and by its own clock. An earthquake moves neighbouring
stations together, and a kick or a lorry moves one.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from itertools import compress

import numpy as np

from fieldcast.estimators.arrays import Bools, Floats, State
from fieldcast.estimators.shaking.local_kriging import nearest
from fieldcast.stream.monitors.shaking.events import SLOW_WAVES_KM_S
from fieldcast.stream.monitors.shaking.spec import ShakingSettings

_OVER_NOISE, _NOISE_MEMORY_S = 4.0, 20.0
"""A moving channel's peak is this many times its noise: its mean peak over about this long."""
_MOST_NOISE_RISE, _LEAST_NOISE_RISE = 2, 0.1
"""In that mean a peak counts for at most this many times the noise, plus this many triggers."""
_UNDECIDED_S = 300.0
"""How long a strong burst is kept for neighbours whose data have not come."""
STRONG = 5.0
"""Strong movement, in multiples of the trigger. A site or a passing lorry can cause less."""
_SLACK_S = 5.0
"""Neighbours' onsets may differ by this much more than the waves' travel time."""
_SEARCHED = 6
"""Strong bursts confirm each other even if only one station in this many shares them."""
LONGEST_WAIT_S = 60.0
"""The longest that waves are given to reach a neighbour, however far it is."""


@dataclass(slots=True)
class Burst:
    """A spell of movement. Neighbours confirm or refute it, and an event claims it."""

    onset: float
    last: float
    peak: float = 0.0
    confirmed: bool = False
    refuted: bool = False
    claimed: bool = False
    peaked: float = -math.inf
    """When it was strongest."""


class StationTrigger:
    """One station's noise level and its latest burst.

    `event` numbers the event whose peaks the station is gathering, at least up to `until`.
    """

    def __init__(self, settings: ShakingSettings) -> None:
        self._threshold, self._quiet_s = settings.trigger_m_s2, settings.quiet_s
        self.noise = [0.0, 0.0, 0.0]
        self.latest = [0.0, 0.0, 0.0]
        self.burst: Burst | None = None
        self.event: int | None = None
        self.until = -math.inf

    def moves(self, axis: int, duration_s: float, peak: float, resolution: float = 0.0) -> bool:
        """Whether a channel's next stretch triggers. Its `peak` also updates the noise level.

        The noise is at least the channel's `resolution`, however still its counts are.
        """
        # A record may begin with the ground already moving.
        noise = max(self.noise[axis] or min(peak, STRONG * self._threshold), resolution)
        self.latest[axis], self.noise[axis] = peak, noise
        if self.event is None:
            rise = min(peak, _MOST_NOISE_RISE * noise + _LEAST_NOISE_RISE * self._threshold) - noise
            self.noise[axis] += rise * duration_s / _NOISE_MEMORY_S
        return peak > self._threshold and peak > _OVER_NOISE * noise

    def extend(self, start: float, end: float, peak: float, *, in_step: bool) -> bool:
        """Add a moving stretch to a burst. True if the station's peaks must start afresh.

        A channel that is not `in_step` with the others starts none: they have yet to add to this.
        """
        burst, afresh = self.burst, False
        decided = burst and (
            burst.confirmed or burst.refuted or burst.peak < STRONG * self._threshold
        )
        pause_s = self._quiet_s if decided and in_step else _UNDECIDED_S
        if burst is None or start > burst.last + pause_s:
            burst = self.burst = Burst(start, end)
            if afresh := self.event is None or start > self.until:
                self.event = None
        if peak > burst.peak:
            burst.peak, burst.peaked = peak, end
        burst.last = max(burst.last, end)
        return afresh

    def is_noise(self, peaks: list[float]) -> bool:
        """Whether none of the channels' peaks stands out from that channel's noise."""
        (a, b, c), (x, y, z) = peaks, self.noise
        return a <= _OVER_NOISE * x and b <= _OVER_NOISE * y and c <= _OVER_NOISE * z

    def rearm(self, time: float) -> None:
        """Count movement that outlasts an event as noise, so that the next can stand out."""
        if self.burst and self.burst.claimed and self.burst.last > time - self._quiet_s:
            self.noise, self.burst = list(map(max, self.noise, self.latest)), None

    def save(self) -> State:
        return {
            "noise": self.noise.copy(),
            "latest": self.latest.copy(),
            "burst": asdict(self.burst) if self.burst else None,
            "event": self.event,
            "until": self.until,
        }

    def restore(self, state: State) -> None:
        self.noise, self.latest = list(state["noise"]), list(state["latest"])
        self.burst = Burst(**state["burst"]) if state["burst"] else None
        self.event, self.until = state["event"], state["until"]


def confirm_bursts(
    rows: list[int],
    bursts: Mapping[int, Burst],
    points: Floats,
    working: Bools,
    quorum: int,
    strong: float,
    time: float,
) -> None:
    """Confirm those of the bursts of `rows` that their `working` neighbours share.

    That takes `quorum` stations in all, and half of the neighbours out to the farthest of them:
    far-off movement proves nothing while nearer stations are still. But still stations may be
    dead, so one more than the quorum that all pass `strong` m/s² need no half. A burst is refuted
    once its waves would have reached its nearest neighbour, though it may yet be confirmed.
    """
    agreed = []
    neighbours, close = (
        nearest(points[rows], points, working, _SEARCHED * (quorum + 1)),
        2 * quorum + 1,
    )
    for row, found in zip(rows, neighbours, strict=True):
        burst, around = bursts[row], found[(found >= 0) & (found != row)]
        around = around if burst.peak > strong else around[:close]
        km = np.hypot(*(points[around] - points[row]).T)
        travel = np.minimum(_SLACK_S + km / SLOW_WAVES_KM_S, LONGEST_WAIT_S).tolist()
        shared = list(map(partial(_coincide, burst), map(bursts.get, around.tolist()), travel))
        needed = np.maximum(np.arange(1, len(shared) + 1) / 2, quorum - 1)
        has_half = (np.cumsum(shared) >= needed)[:close].any()
        strongly = sum(bursts[other].peak > strong for other in compress(around.tolist(), shared))
        if quorum == 1 or has_half or (burst.peak > strong and strongly >= quorum):
            agreed.append(burst)
        elif travel and time > burst.onset + travel[0]:
            burst.refuted = True
    for burst in agreed:  # Only now, so that the order of the rows cannot matter.
        burst.confirmed, burst.refuted = True, False


def _coincide(burst: Burst, other: Burst | None, travel_s: float) -> bool:
    if other is None:
        return False
    if other.confirmed:
        return burst.onset - travel_s <= other.last and other.onset - travel_s <= burst.last
    return abs(burst.onset - other.onset) <= travel_s
