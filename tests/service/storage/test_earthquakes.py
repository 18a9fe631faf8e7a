import h5py
import numpy as np

from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import PeakReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Earthquake, Field
from fieldcast.stream.service.storage.earthquakes import keep_earthquake


def earthquake(name, pga):
    layers = {"mean": np.full((2, 3), pga, np.float32)}
    field = Field("pga", 60, Grid("EPSG:4326", 10, 50, 0.1, 0.1, 3, 2), layers, event=name)
    peaks = [(Station("x", 50, 10), PeakReading("x", 30, pga=pga))]
    return Earthquake(name, 0, 60, 60, None, peaks, [field])


def test_the_latest_are_kept_and_a_revision_replaces_its_files(tmp_path):
    for name, pga in [("1", 1), ("2", 2), ("3", 3), ("3", 3.5)]:
        keep_earthquake(tmp_path, earthquake(name, pga), str(pga).encode(), most=2)
    files = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("*/*"))
    assert files == [
        f"{n}/{file}" for n in "23" for file in ("maps.nc", "peaks.csv", "summary.json")
    ]
    with h5py.File(tmp_path / "3/maps.nc") as maps:
        assert np.unique(maps["pga_mean"]).tolist() == [3.5]
    assert (tmp_path / "3/peaks.csv").read_text().splitlines()[1].startswith("x,50,10,3.5,")
