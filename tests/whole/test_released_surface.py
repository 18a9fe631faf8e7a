"""What a release made public keeps working: its surface may grow, and may never shrink.

`released/<version>.txt` records each release's surface. When this test fails, mend the code and
not the record. `python -m tests.support.surface VERSION` writes the record of a new release.
"""

import pytest

from tests.support import surface
from tests.support.surface.declared import signature

RELEASES = {
    "0.1.0": "1cd1b4925eaf0f21aeee7af819d2be95a250f05adfd064e1a4c81cd97ed7660d",
}
"""The SHA-256 of each record. A line is added at each release, and none is ever changed."""


def test_every_released_line_still_holds(tmp_path):
    today, broken = surface.collect(tmp_path), []
    for version in RELEASES:
        released = (surface.RECORDS / f"{version}.txt").read_text(encoding="utf-8").splitlines()
        broken += [f"{version} {line}" for line in surface.broken_promises(set(released), today)]
    assert not broken, "\n".join(["The released surface is broken.", *broken])


def test_the_records_are_as_they_were_released():
    assert {path.stem: surface.sha256(path) for path in surface.RECORDS.glob("*.txt")} == RELEASES


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda a, b, c=1, d=2, *, e=3: 0, None),
        (lambda a, b=0, c=1.0: 0, None),
        (lambda a, b: 0, "no longer holds: f: takes the keyword c"),
        (lambda a, x, c=1: 0, "no longer holds: f: takes the keyword b"),
        (lambda b, a, c=1: 0, "no longer holds: f: argument 0 is a"),
        (lambda a, b, *, c=1: 0, "no longer holds: f: argument 2 is c"),
        (lambda a, b, c=2: 0, "no longer holds: f: c defaults to 1"),
        (lambda a, b, c: 0, "is a new demand: f: requires c"),
        (lambda a, b, c=1, *, d: 0, "is a new demand: f: requires d"),
    ],
)
def test_only_a_change_that_could_break_a_caller_is_named(changed, complaint):
    released = set(signature("f", lambda a, b, c=1: 0))
    broken = surface.broken_promises(released, set(signature("f", changed)))
    assert complaint in broken if complaint else not broken
