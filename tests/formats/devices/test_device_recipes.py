"""The recipes and the table of counters in docs/devices.md, run as they stand."""

import re
import tomllib
from dataclasses import fields

import pytest

from fieldcast.stream.config.device_presets import PRESETS, UNITS
from fieldcast.stream.config.devices import DeviceSettings
from fieldcast.stream.config.load import Config
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.model.observations import CounterReading, Message, Waveform
from fieldcast.stream.model.times import iso
from fieldcast.stream.monitors.counters import Counters
from tests.support.needs import ROOT

PAGE = (ROOT / "docs/devices.md").read_text(encoding="utf-8")
EXAMPLES = [
    (config, *example)
    for config, text in re.findall(r"```toml\n(.*?)```\n```text\n(.*?)```", PAGE, re.S)
    for example in re.findall(r"(\S+) (.*)\n-> (.*)", text)
]
ARRIVAL = 1_772_648_460.0


def values(reading):
    if isinstance(reading, Waveform):
        return [" ".join([reading.channel, *(f"{s:g}" for s in reading.samples), reading.unit])]
    named = (
        (each.name, getattr(reading, each.name)) for each in fields(reading)[2:] if each.compare
    )
    return [f"{name} {value:g}" for name, value in named if value is not None]


@pytest.mark.parametrize(("config", "topic", "payload", "said"), EXAMPLES, ids=range(len(EXAMPLES)))
def test_a_recipe_gives_the_reading_that_the_page_says(config, topic, payload, said):
    setup = AreaSetup("city", Config.model_validate(tomllib.loads(config)).areas["city"])
    found = Decoder(setup).decode(Message(topic, payload.encode(), ARRIVAL))
    time = "arrival" if found[0].time == ARRIVAL else iso(found[0].time)
    shown = ", ".join(value for each in found for value in values(each))
    assert f"{found[0].station} at {time}: {shown}" == said


def test_the_page_has_every_preset_key_and_unit():
    assert set(re.findall(r'preset = "(\w+)"', "".join(e[0] for e in EXAMPLES))) == set(PRESETS)
    units = [unit for known in UNITS.values() for unit in known]
    assert [n for n in [*DeviceSettings.model_fields, *UNITS, *units] if f"`{n}`" not in PAGE] == []


@pytest.mark.parametrize(
    ("totals", "story", "rain"), re.findall(r"^\| ([\d., ]+) \| (.*) \| ([\d.]+) \|$", PAGE, re.M)
)
def test_counters_give_the_rain_that_the_page_says(totals, story, rain):
    counters, given = Counters(), {}
    for index, total in enumerate(totals.split(",")):
        _, found = counters.update(CounterReading("g", 300.0 * index, float(total)))
        given |= {each.time: each.rain_mm for each in found}
    assert sum(given.values()) == pytest.approx(float(rain))
    assert bool(counters.flags.changes()) == ("flagged" in story)
