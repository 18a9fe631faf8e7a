"""Brings a snapshot of an earlier format up to date, and refuses files of a later one.

To change what is saved, write a function that turns the state of the present format into that of
the next, and add it to `STEPS`. That raises the format of new snapshots too.
"""

from collections.abc import Callable

from fieldcast.estimators.arrays import State
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.storage.format_1 import to_format_2

STEPS: dict[int, Callable[[State], State]] = {1: to_format_2}
"""`STEPS[n]` turns a snapshot of format n into one of format n + 1, and may do so in place.

It is given all that `JournalledArea.save` gave, with the monitors under `["area"]["monitors"]`.
It must leave `position` as it is.
"""


class LaterFormat(BadInput):
    """A later release wrote this file. It is not damaged, and must be left as it is."""


def snapshot_format() -> int:
    """The format that this release writes."""
    return max(STEPS, default=0) + 1


def migrate(state: State, format: int) -> State:
    """Turn a snapshot's state of this format into that of the present one."""
    refuse_later("the snapshot", format, snapshot_format())
    for number in range(format, snapshot_format()):
        state = STEPS[number](state)
    return state


def refuse_later(file: object, format: int, newest: int) -> None:
    if format > newest:
        raise LaterFormat(
            f"{file} has format {format}, from a later release of fieldcast; "
            f"this one reads up to format {newest}"
        )
