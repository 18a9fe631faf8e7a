"""The manual stays true: its examples run, its links lead somewhere, and it names every key."""

import re
import runpy
import sys
from typing import get_args

import pytest
from pydantic import BaseModel

from fieldcast import estimators
from fieldcast.stream.config.load import Config, load_case_settings, load_config
from tests.support.manual import PAGES, blocks
from tests.support.needs import ROOT


def examples(language):
    return [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, block in enumerate(blocks(page, language))
        if "paho" not in block  # The subscriber is run against the demo.
    ]


def keys(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield field.alias or name
            yield from keys(field.annotation)
    for inner in get_args(kind):
        yield from keys(inner)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("code", examples("python"))
def test_a_python_example_runs_and_shows_a_result(code, capsys):
    exec(code, {"__name__": "__main__"})
    shown = capsys.readouterr().out
    assert shown or "print" not in code
    assert "nan" not in shown


@pytest.mark.parametrize("text", examples("toml"))
def test_a_config_example_loads(text, tmp_path):
    (tmp_path / "fitted.toml").write_text("format = 1\n")
    path = tmp_path / "example.toml"
    if text.startswith("format"):
        path.write_text(text, encoding="utf-8")
        assert load_case_settings(path, None)[0].model_fields_set
    else:
        path.write_text(text if "[areas." in text else f"{text}[areas.city]\n", encoding="utf-8")
        assert load_config(path).areas


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/figures").glob("*.py")), ids=lambda p: p.stem
)
def test_a_figures_script_draws_it(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "figure.png")])
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_config_key_and_public_name_is_in_the_manual():
    words = set(re.findall(r"\w+", " ".join(page.read_text(encoding="utf-8") for page in PAGES)))
    assert set(keys(Config)) - words == set()
    assert {name for name in estimators.__all__ if getattr(estimators, name)} - words == set()
