"""What each release stored must open in every later release.

The release that wrote format 1 also made the products, the parameters and the earthquake folder
that lie beside its state.
"""

import hashlib
import json
import tarfile
import tomllib

import h5py
import numpy as np
import pytest

from fieldcast.stream.config.load import load_config
from fieldcast.stream.formats.records import read_peaks
from fieldcast.stream.model.products import Earthquake
from fieldcast.stream.monitors.flow.spec import FlowSettings
from fieldcast.stream.service.storage.earthquakes import keep_earthquake
from tests.service.stored_products import AREAS, FOLDER, RECOVERIES, extract, recovered_products
from tests.service.stored_state import FORMAT, outputs
from tests.support.service import Service

FORMATS = range(1, FORMAT + 1)
TOLERANCE = 1e-5
"""Room for float32 arithmetic on another processor, and no more."""
REGIONAL_LEVEL = {"valley/map": 1.5e-2, "valley/sites": 4e-4, "valley/river": 1e-4}
"""Format 1 filled the radar's rim with the mean of all gauges, where the nearer ones now count for
more. These shares of its products' largest values allow for that."""


def test_the_released_state_is_never_made_again():
    digest = hashlib.sha256((FOLDER / "format-1.tar.xz").read_bytes()).hexdigest()
    assert digest == "6f543fd16fb31066552e43c234be9236553984758d4f142d001fd8a0ffb0ff09"


@pytest.mark.parametrize("recovery", RECOVERIES)
@pytest.mark.parametrize("area", AREAS)
@pytest.mark.parametrize("format", FORMATS)
def test_a_stored_state_gives_the_products_that_it_first_gave(tmp_path, format, area, recovery):
    found = recovered_products(format, tmp_path, area, recovery)
    with np.load(FOLDER / f"format-{format}-products.npz") as file:
        recorded = {key: file[key] for key in file if key.startswith(f"{recovery}/{area}/")}
    kinds = {"valley": {"river"}, "bay": {"earthquake", "wave"}}[area] | {"map", "sites"}
    assert {key.split("/")[2] for key in recorded} == kinds
    for key, expected in recorded.items():
        if key.endswith(("/time", "/stations")):
            assert found[key].tolist() == expected.tolist(), key
        else:
            kind = "/".join(key.split("/")[1:3])
            share = REGIONAL_LEVEL.get(kind, TOLERANCE) if format == 1 else TOLERANCE
            near_zero = share * np.nanmax(np.abs(expected))
            np.testing.assert_allclose(found[key], expected, TOLERANCE, near_zero, err_msg=key)


@pytest.mark.parametrize("format", FORMATS)
def test_the_service_carries_on_from_a_stored_state(tmp_path, broker, client, format):
    manifest = extract(format, tmp_path)
    with Service(tmp_path, {"mqtt": {"url": broker.url}, "areas": manifest["areas"]}) as service:
        shown = outputs(service, client)
        assert "rebuilding" not in service.log and "ERROR" not in service.log, service.log
        assert service.metric("fieldcast_stations", area="valley") == 27
    for area, expected in manifest["expected"].items():
        assert shown[area] == expected | {"peak": pytest.approx(expected["peak"], rel=TOLERANCE)}


def test_parameters_of_format_1_open(tmp_path):
    path = FOLDER / "format-1-parameters.toml"
    (tmp_path / "fieldcast.toml").write_text(
        f"[areas.a]\nstations = 'stations.csv'\nparameters = '{path}'\n"
    )
    flow = load_config(tmp_path).areas["a"].table(FlowSettings)
    fitted = tomllib.loads(path.read_text())["flow"]
    assert {name: getattr(flow, name) for name in fitted} == fitted
    assert flow != FlowSettings()


def test_an_earthquake_of_format_1_opens_and_is_kept_beside_new_ones(tmp_path):
    with tarfile.open(FOLDER / "format-1-earthquake.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    (old,) = tmp_path.glob("earthquakes/*")
    before = {path: path.read_bytes() for path in old.iterdir()}
    summary = before[old / "summary.json"]
    # A restart gives the last earthquake again, and then a new one comes.
    for name, payload in (old.name, summary), ("new", b"{}"):
        keep_earthquake(old.parent, Earthquake(name, 0, 60, 60, None, []), payload, most=2)
    assert {path: path.read_bytes() for path in old.iterdir()} == before

    published = {each["id"]: each["pga_m_s2"] for each in json.loads(summary)["stations"]}
    _, peaks = read_peaks(old / "peaks.csv", 0)
    assert len(peaks) == 30
    assert {peak.station: peak.pga for peak in peaks} == pytest.approx(published, rel=TOLERANCE)
    with h5py.File(old / "maps.nc") as maps:
        assert maps["pga_mean"][:].max() == pytest.approx(4.786806)
