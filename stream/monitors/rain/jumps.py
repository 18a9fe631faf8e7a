"""Tells a gap in the input from one wild time stamp, which would make everything after it late.

Both look the same at first, so the clock jumps, and the state before it is kept until more input
settles the matter: input near the new time confirms it, and input at the old time undoes it.
"""

import math
from dataclasses import asdict, dataclass, field

from fieldcast.estimators.arrays import State

_MIN_JUMP_S = 3600
"""A stamp is a jump if it is ahead of the clock by more than this and `late_s`. A judgement."""
_ABSURD_S = 7 * 86400.0
_STRAY_TIMES = 3
"""A jump longer than `_ABSURD_S` is undone by the first input at the old time, and a shorter one by
input with this many different stamps. Both are judgements."""


@dataclass
class _Jump:
    """An unconfirmed jump. `strays` are the stamps that have come at the old time since."""

    sender: str
    time: float
    old_clock: float
    strays: list[float] = field(default_factory=list)


class ClockJumps:
    """Tracks the rain clock's last jump, and the senders whose jumps were wrong."""

    def __init__(self, late_s: float) -> None:
        self._late_s = late_s
        self._jump: _Jump | None = None
        self._before: State = {}
        self._suspects: dict[str, float] = {}
        """Senders of wild stamps, each with the clock when it last sent one."""

    def is_jump(self, time: float, clock: float) -> bool:
        return time > clock + max(self._late_s, _MIN_JUMP_S)

    def is_distrusted(self, sender: str, clock: float) -> bool:
        """Whether it jumped wrongly before, and the others have gone on since."""
        last = self._suspects.get(sender, math.inf)
        if clock > last:
            self._suspects[sender] = clock
        return clock > last

    def record(self, sender: str, time: float, clock: float, before: State) -> None:
        self._jump, self._before = _Jump(sender, time, clock), before

    def confirm(self, sender: str, time: float) -> None:
        """This input was in step with the clock."""
        self._suspects.pop(sender, None)
        if self._jump and (sender, time) != (self._jump.sender, self._jump.time):
            self._jump, self._before = None, {}

    def undo(self, time: float) -> tuple[str, State] | None:
        """For input that is late: the jump's sender and the state to go back to, if it was wild."""
        jump = self._jump
        if jump is None:
            return None
        if jump.old_clock == -math.inf:
            stray, absurd = time < jump.time - _ABSURD_S, False
        else:
            stray, absurd = time >= jump.old_clock, jump.time > jump.old_clock + _ABSURD_S
        if stray and time not in jump.strays:
            jump.strays.append(time)
        if len(jump.strays) < (1 if absurd else _STRAY_TIMES):
            return None
        before, self._jump, self._before = self._before, None, {}
        self._suspects[jump.sender] = jump.old_clock
        return jump.sender, before

    def save(self) -> State:
        jump = self._jump and asdict(self._jump)
        return {"leap": jump, "before": self._before, "suspects": dict(self._suspects)}

    def restore(self, state: State) -> None:
        self._jump = state["leap"] and _Jump(
            **{**state["leap"], "strays": [*state["leap"]["strays"]]}
        )
        self._before, self._suspects = state["before"], dict(state["suspects"])
