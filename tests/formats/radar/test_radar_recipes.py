"""The recipes in docs/radar.md, each on a file of the kind that it is for."""

import re
import tomllib

import numpy as np
import pytest

from fieldcast.stream.config.load import Config
from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.model.observations import Message
from tests.support import radar_files as files
from tests.support.needs import ROOT
from tests.support.radar_files import RAIN, TIME

PAGE = (ROOT / "docs/radar.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"### ([^\n]+)\n.*?```toml\n(.*?)```", PAGE, re.S))
DBZ_40 = np.full((6, 8), 144, "u1")
ADJUSTED = (("time", "y", "x"), 2 * RAIN[None], {"units": "mm/h"})

SAMPLES = {
    "ODIM HDF5": (
        lambda: files.odim(DBZ_40, what={"quantity": "DBZH", "gain": 0.5, "offset": -32.0}),
        (300, 12.240),
    ),
    "KNMI HDF5": (files.knmi, (300, 12)),
    "CF NetCDF": (lambda: files.netcdf({"crs": None, "rain_adjusted": ADJUSTED}), (300, 24)),
    "GeoTIFF": (lambda: files.geotiff(DBZ_40, {}), (600, 11.531)),
    "RADOLAN": (lambda: files.radolan(np.full((900, 900), 100, "<u2")), (300, 12)),
    "GRIB2": (lambda: files.grib(parameter=(0, 1, 250), scale=1), (300, 12)),
}


@pytest.mark.parametrize("heading", RECIPES | SAMPLES)
def test_a_recipe_reads_its_format_from_a_message(heading):
    write, expected = SAMPLES[heading]
    setup = AreaSetup("city", Config.model_validate(tomllib.loads(RECIPES[heading])).areas["city"])
    topic = "fieldcast/city/in/radar/agency/SRI_04-03-2026-18-20.tif"
    (frame,) = Decoder(setup).decode(Message(topic, write(), TIME))
    assert (frame.source, frame.time) == ("agency", TIME)
    assert (frame.interval_s, frame.rate[1, 5]) == pytest.approx(expected, rel=1e-4)


def test_the_page_has_every_key():
    assert [key for key in RadarSettings.model_fields if f"`{key}`" not in PAGE] == []
