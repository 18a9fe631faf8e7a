"""Things from outside the project.

Without a system program a test skips, except in CI, where it fails. Without the recordings it skips
everywhere, as a plain clone has none; but where they are present, a missing file fails it.
"""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def program(*names):
    """The path of the first of these system programs that is installed."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    return missing(f"{names[0]} is not installed")


def shared(relative):
    """Real recordings, which may not be redistributed and so lie beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the recordings in ../shared are absent")
    if not (folder / relative).exists():
        pytest.fail(f"../shared is there, but has no {relative}")
    return folder / relative
