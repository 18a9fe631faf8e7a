"""Editors find the source in a fresh clone, with nothing installed and nothing configured."""

import sys

import jedi
import pytest

import fieldcast.estimators
import fieldcast.stream
from tests.support.needs import ROOT


@pytest.mark.parametrize(
    ("line", "path"),
    [
        ("from fieldcast.estimators import Hybrid", "estimators/hybrid.py"),
        ("from fieldcast.stream import decode_field", "stream/formats/subscriber.py"),
        ("from fieldcast.stream.monitors.area import Area", "stream/monitors/area.py"),
    ],
)
def test_go_to_definition_reaches_the_source(line, path, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    bare = jedi.create_environment(sys._base_executable, safe=False)
    script = jedi.Script(line, project=jedi.get_default_project(), environment=bare)
    found = script.goto(follow_imports=True)
    assert [each.module_path.resolve() for each in found] == [ROOT / path]


@pytest.mark.parametrize("package", [fieldcast.estimators, fieldcast.stream])
def test_dir_lists_the_public_names_and_each_can_be_imported(package):
    assert dir(package) == sorted(package.__all__)
    assert all(getattr(package, name).__name__ == name for name in dir(package))
