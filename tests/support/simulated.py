"""Small case folders, made by the demo's simulated networks."""

from itertools import chain, islice

from fieldcast.stream.config.load import load_config
from fieldcast.stream.demo.bay import Bay
from fieldcast.stream.demo.sensors import DemoNetworks
from fieldcast.stream.demo.valley import Valley
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.formats.case.writer import write_case

START = 1_700_006_400.0


def demo_setup(folder, area):
    folder.mkdir(parents=True, exist_ok=True)
    return load_area(area, load_config(DemoNetworks().write_config(folder)).areas[area])


def storm(first=24, last=40):
    return list(chain.from_iterable(islice(Valley().steps(START), first, last)))


def earthquake(seconds=40):
    return list(chain.from_iterable(islice(Bay().seconds(START), seconds)))


def case(folder, area, observations):
    write_case(folder / area, demo_setup(folder / "files", area), observations)
    return folder / area
