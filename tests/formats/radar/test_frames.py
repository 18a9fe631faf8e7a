import bz2
import gzip

import numpy as np
import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.radar.fallbacks import time_in_name
from fieldcast.stream.formats.radar.frames import read_frames, to_frame
from fieldcast.stream.formats.radar.units import parse_unit
from fieldcast.stream.formats.subscriber import decode_field
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.regrid import regrid
from tests.support import radar_files as files
from tests.support.brokers import Client
from tests.support.needs import shared
from tests.support.radar_files import PEAK, PLANE, RAIN, TIME, area, peak_of, read
from tests.support.service import Service

WIDE = Grid(PLANE, -499_500, 499_500, 1000, -1000, 1000, 1000)


def rates(values, unit, interval_s=300, **radar):
    grid = Grid(PLANE, 0, 0, 1000, 1000, len(values), 1)
    return to_frame([values], unit, grid, TIME, interval_s, "radar", area(**radar)).rate[0]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("write", [files.odim, files.knmi, files.netcdf, files.geotiff])
def test_every_format_gives_the_same_frame_compressed_or_not(write, pack):
    (frame,) = read_frames(pack(write()), "north", area())
    assert (frame.source, frame.time, frame.interval_s) == ("north", TIME, 300)
    assert frame.rate.dtype == np.float32
    np.testing.assert_allclose(frame.rate, RAIN, rtol=1e-6)
    assert peak_of(frame) == pytest.approx(PEAK, abs=1e-6)


@pytest.mark.parametrize(
    ("unit", "mm_h"),
    [
        *[(unit, 1) for unit in ("mm/h", "mm h-1", "MM/HR", "mm.h-1", "millimetres per hour")],
        *[(unit, 12) for unit in ("mm", "kg m-2", "kg/m^2", "kg m**-2", "mm/5min")],
        *[(unit, 3600) for unit in ("kg m-2 s-1", "kg/m2/s", "mm s^-1")],
        ("m s-1", 3.6e6),
        ("in/h", 25.4),
        ("0.01 mm", 0.12),
        ("mm day-1", 1 / 24),
    ],
)
def test_units_become_mm_an_hour(unit, mm_h):
    assert rates([1e-4], unit)[0] == pytest.approx(1e-4 * mm_h)


@pytest.mark.parametrize("unit", ["", "K", "%", "m2", "mm6 m-3", "dBR", "km", "0 mm"])
def test_other_units_are_not_guessed_at(unit):
    assert parse_unit(unit) is None


def test_reflectivity_follows_marshall_and_palmer_up_to_the_hail_cap():
    got = rates([-32, 0, 23, 40, 55, 70, np.nan, -999], "dBZ")
    np.testing.assert_allclose(got, [0, 0, 0.9985, 11.531, 99.85, 99.85, np.nan, np.nan], rtol=1e-4)


def test_the_law_and_the_cap_can_be_set():
    got = rates([40, 70], "dBZ", zr_a=300, zr_b=1.4, hail_cap_dbz=53)
    np.testing.assert_allclose(got, [12.240, 103.83], rtol=1e-4)


def test_codes_that_no_rain_could_be_are_unknown_and_a_cloudburst_is_kept():
    got = rates([-9999, -1, -0.001, 400, 9999, np.inf], "mm/h")
    np.testing.assert_array_equal(got, [np.nan, np.nan, 0, 400, np.nan, np.nan])


def test_a_depth_with_no_interval_asks_for_one():
    with pytest.raises(BadInput, match=r"radar\.interval_s"):
        rates([1], "mm", None)


def test_the_crop_reaches_30_km_past_the_grid_and_keeps_cells_in_place():
    values = np.add.outer(np.arange(1000), np.arange(1000) / 1000)
    setup = area([Station("a", 51, -9), Station("b", 51.2, -8.7)])
    frame = to_frame(values, "mm/h", WIDE, TIME, 300, "radar", setup)
    grid = setup.grid(frame.grid)
    assert 60 <= frame.grid.nx - grid.nx <= 64
    assert 60 <= frame.grid.ny - grid.ny <= 64
    np.testing.assert_array_equal(frame.rate, regrid(values, WIDE, frame.grid))


def test_the_crop_covers_a_grid_in_a_turned_projection():
    settings = AreaSettings(grid={"crs": "+proj=laea +lat_0=50 +lon_0=45 +R=6371000"})
    setup = AreaSetup("test", settings, [Station("a", 49, -11.5), Station("b", 51, -8.5)])
    frame = to_frame(np.ones(WIDE.shape), "mm/h", WIDE, TIME, 300, "radar", setup)
    assert (regrid(frame.rate, frame.grid, setup.grid()) == 1).all()


def test_a_radar_somewhere_else_is_refused_with_its_position():
    with pytest.raises(BadInput, match=r"latitude 50\.00 .* does not reach this area"):
        list(read_frames(files.odim(), "radar", area([Station("tokyo", 35.7, 139.7)])))


def test_metres_labelled_as_degrees_are_refused():
    grid = Grid("EPSG:4326", 500_000, 6e6, 1000, 1000, 1, 1)
    with pytest.raises(BadInput, match="no place on the earth"):
        to_frame([[1]], "mm/h", grid, TIME, 300, "radar", area())


def test_a_grid_measured_from_paris_in_grads_lies_in_france():
    origin = Grid("EPSG:27572", 600_000, 2_200_000, 1000, 1000, 1, 1)
    frame = to_frame([[1]], "mm/h", origin, TIME, 300, "radar", area())
    assert peak_of(frame) == pytest.approx((46.8, 2.3372), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("202603041820_FINUTM.tif", None),
        ("66_20260304_182000.tif", None),
        ("radar-2026-03-04T18:20:00Z.tif", None),
        ("SRI_04-03-2026-18-20.tif", "%d-%m-%Y-%H-%M"),
        ("RZC260631820VL.801.tif", "RZC%y%j%H%M"),
    ],
)
def test_a_time_is_found_in_a_name(name, pattern):
    assert time_in_name(name, pattern) == TIME


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (b"<html>404</html>", "not a radar file.*<html>"),
        (b"AR2V0006.123", "polar volume.*Cartesian composite"),
        (b"BUFR\0\0\0\4", "BUFR"),
        (b"PK\3\4", "unpack it"),
        (gzip.compress(gzip.compress(b"GRIB")), "twice"),
        (gzip.compress(files.odim())[:-40], "gzip file is damaged"),
        (files.odim()[:3000], "damaged or incomplete"),
    ],
    ids=range(8),
)
def test_what_is_not_a_radar_map_is_refused_by_name(data, cause):
    with pytest.raises(BadInput, match=cause):
        read(data)


def test_an_archive_gives_what_netcdf4_reads():
    import netCDF4

    path = shared("cases/openmrg-a/radar.nc")
    frames = list(read_frames(path, "radar", area()))
    with netCDF4.Dataset(path) as file:
        assert [frame.time for frame in frames] == file["time"][:].tolist()
        expected = file["rain_rate"][:].filled(np.nan)
    np.testing.assert_array_equal([frame.rate for frame in frames], expected)


def test_a_service_takes_a_file_from_its_folder_after_refusing_a_damaged_message(tmp_path):
    (tmp_path / "incoming").mkdir()
    config = {"areas": {"city": {"radar": {"folder": "incoming", "unit": "mm/h"}}}}
    with (
        Service(tmp_path, config) as service,
        Client(service.url, "fieldcast/city/out/#") as client,
    ):
        client.publish("fieldcast/city/in/radar/north", files.odim()[:3000])
        (tmp_path / "incoming/rain_202603041820.tif").write_bytes(files.geotiff(tags={}))
        topics = [f"fieldcast/city/out/{tail}" for tail in ("field/rain_rate", "rejected")]
        service.wait_until(lambda: all(map(client.payloads, topics)), "a field and a refusal")
        field, refusal = decode_field(client.payloads(topics[0])[-1]), client.json(topics[1])[0]
    assert "damaged" in refusal["reason"]
    assert field.time.timestamp() == TIME
    assert np.nanargmax(field.layers["mean"]) == np.nanargmax(RAIN)
