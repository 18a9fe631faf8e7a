"""A forecast is never taken as measured, and the analysis beside it still counts."""

import struct

import h5py
import numpy as np
import pytest

from fieldcast.stream.formats.case import recordings
from fieldcast.stream.formats.radar_payload import radar_frames
from fieldcast.stream.model.errors import ForecastLeftOut
from tests.support import radar_files as files
from tests.support.radar_files import RAIN, TIME, area, read

SECONDS = {"units": "seconds since 1970-01-01"}


def odim(start, end, simulated="False"):
    times = {"startdate": "20260304", "starttime": start, "enddate": "20260304", "endtime": end}
    return files.odim(
        what={"quantity": "ACRR"} | times,
        change=lambda file: file.create_group("how").attrs.update(simulated=simulated),
    )


def grib(process, minutes):
    product = struct.pack(">3BHBBI", process, 0, 0, 0, 0, 0, minutes) + files.grib_snapshot()[11:]
    return files.grib(product=(0, product))


def netcdf(leads, time=SECONDS, origin=TIME, **variables):
    rain = np.array([RAIN] * len(leads)), {"units": "mm/h", "grid_mapping": "crs"}
    times = ("time",), origin + np.array(leads), time
    return files.netcdf({"time": times, "rain": (("time", "y", "x"), *rain)} | variables)


def knmi_nowcast(folder):
    path = folder / "knmi.h5"
    path.write_bytes(files.knmi(start="04-MAR-2026;18:20:00.000", end="04-MAR-2026;18:25:00.000"))
    with h5py.File(path, "r+") as file:
        file.copy("image1", "image2")
        for name, minute in (("image1", 20), ("image2", 25)):
            file[name].attrs["image_datetime_valid"] = f"04-MAR-2026;18:{minute}:00.000"
    return path.read_bytes()


def geotiff(**tags):
    return files.geotiff(tags={"units": "mm/h", "time": "2026-03-04T18:20:00Z"} | tags)


@pytest.mark.parametrize(
    "make",
    [
        lambda: odim("182000", "182500", "True"),
        lambda: odim("190000", "190500"),
        lambda: grib(2, 30),
        lambda: files.grib(product=(8, b"\x0e" + files.grib_period(10)[1:])),
        lambda: netcdf([600], forecast_period=(("time",), [10], {"units": "minutes"})),
        lambda: files.netcdf(forecast_reference_time="2026-03-04T18:00:00Z"),
        lambda: geotiff(GRIB_FORECAST_SECONDS="1800 sec"),
        lambda: geotiff(forecast_reference_time="2026-03-04T18:00:00Z"),
        lambda: geotiff(product="Nowcast"),
    ],
)
def test_a_forecast_is_refused_unless_its_label_is_said_to_be_wrong(make):
    with pytest.raises(ForecastLeftOut, match="holds a forecast"):
        read(make())
    assert len(read(make(), ignore_forecast_labels=True)) == 1


@pytest.mark.parametrize(
    "make",
    [
        knmi_nowcast,
        lambda _: grib(2, 30) + grib(2, 0),
        lambda _: netcdf([0, 300, 600], forecast_reference_time=((), TIME, SECONDS)),
        lambda _: netcdf(
            [0, 300], {"units": "seconds since 2026-03-04 18:20", "long_name": "forecast time"}, 0
        ),
    ],
)
def test_the_analysis_in_a_nowcast_counts_and_the_user_is_told(make, tmp_path, caplog):
    (frame,) = radar_frames(make(tmp_path), "radar", area())
    assert (frame.time, frame.interval_s) == (TIME, 300)
    assert np.nanmax(frame.rate) == pytest.approx(12, rel=0.01)
    assert "holds a forecast" in caplog.text


def test_measured_maps_are_not_taken_for_forecasts():
    assert read(odim("182000", "192000"))[0].time == TIME + 3600
    assert read(geotiff(lead_time="0"), "nowcast.tif")[0].time == TIME


def test_a_case_leaves_its_forecasts_out_with_one_warning(tmp_path, caplog):
    (tmp_path / "radar").mkdir()
    for start in (1815, 1825, 1830):
        (tmp_path / f"radar/{start}.h5").write_bytes(odim(f"{start}00", f"{start + 5}00"))
    assert [frame.time for frame in recordings.radar(tmp_path, area())] == [TIME]
    (warning,) = caplog.messages
    assert "1825.h5" in warning
    assert warning.endswith(": 2")
