"""The public surface of fieldcast, collected from the running code as lines of `subject: fact`.

`python -m tests.support.surface VERSION` writes the record of a release.
"""

import hashlib

from tests.support.needs import ROOT
from tests.support.surface import declared, exchanged

RECORDS = ROOT / "tests/whole/released"


def collect(folder):
    """Today's surface. `folder` is for temporary files."""
    return {
        *declared.python_names(),
        *declared.commands(),
        *declared.config_keys(),
        *exchanged.inputs(),
        *exchanged.replay_outputs(folder / "replay"),
        *exchanged.live_service(folder / "live"),
    }


def broken_promises(released, today):
    """The released lines that no longer hold, and the new demands on released subjects.

    A `requires` line is a demand on the user and not a promise: it may go, but may not be added.
    """
    subjects = {line.partition(": ")[0] for line in released}
    lost = [line for line in released - today if ": requires " not in line]
    demands = [line for line in today - released if line.partition(": requires ")[0] in subjects]
    return [f"no longer holds: {line}" for line in sorted(lost)] + [
        f"is a new demand: {line}" for line in sorted(demands)
    ]


def sha256(record):
    """Of the text, so that a checkout's line endings do not matter."""
    return hashlib.sha256(record.read_text(encoding="utf-8").encode()).hexdigest()
