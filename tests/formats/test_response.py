"""Responses, epochs and mountings in StationXML that ObsPy writes, and a table's two gains."""

import numpy as np
import obspy.io.stationxml.core
import pytest
from obspy import UTCDateTime
from obspy.core import inventory
from obspy.core.inventory import InstrumentSensitivity, Response

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.stations import station as table_row
from fieldcast.stream.formats.stationxml import read_stationxml, write_stationxml
from fieldcast.stream.model.places import Gain, Station
from fieldcast.stream.service.storage.snapshots import fingerprint

CORNER = [-20 + 20j, -20 - 20j]


def response(unit, zeros=(), poles=(), value=1e6, hertz=2.0, overall=None, **more):
    made = Response.from_paz(list(zeros), list(poles), value, hertz, "M/S", "COUNTS", hertz, **more)
    made.response_stages[0].input_units = unit
    made.instrument_sensitivity = InstrumentSensitivity(value, hertz, overall or unit, "COUNTS")
    return made


def channel(code, made=None, elevation=100, depth=0, **more):
    made, dip = made or response("M/S**2"), -90 * code.endswith("Z")
    return inventory.Channel(code, "", 1, 2, elevation, depth, dip=dip, response=made, **more)


@pytest.fixture
def read(tmp_path):
    def read(*channels):
        network = inventory.Network("XX", [inventory.Station("A", 1, 2, 100, channels=channels)])
        inventory.Inventory([network]).write(str(tmp_path / "s.xml"), "STATIONXML")
        return read_stationxml(tmp_path / "s.xml")[0]

    return read


@pytest.mark.parametrize("order", [1, -1])
def test_of_epochs_that_overlap_the_one_that_began_last_is_used(read, caplog, order):
    old = channel("HNZ", response("M/S**2", value=1), start_date=UTCDateTime(100))
    new = channel("HNZ", start_date=UTCDateTime(200), end_date=UTCDateTime(300))
    station = read(*[old, new][::order])
    assert [station.gain("HNZ", time).counts for time in (150, 250, 350)] == [1, 1e6, 1]
    assert station.steady_span(150) == (100, 200)
    assert "HNZ of XX.A epochs that overlap" in caplog.text


@pytest.mark.parametrize(
    ("code", "made", "counts", "unit", "warning"),
    [
        ("HNZ", response("M/S**2", overall="M/S"), 1e6, "m/s2", "two units"),
        ("HNZ", response("M/S", overall="M/S**2"), 1e6, "m/s2", "two units"),
        ("HNZ", response("NM/S**2", overall="M/S**2"), 1e6, "m/s2", "two units"),
        ("HHZ", response("M/S**2"), 1e6, "m/s2", "its code is that of a sensor of m/s"),
        ("HNZ", response("M", [0, 0]), 1e6 / (4 * np.pi) ** 2, "m/s2", ""),
        ("HLZ", response("NM", [0, 0]), 1e15 / (4 * np.pi) ** 2, "m/s2", ""),
        ("HNZ", response("M/S", [0]), 1e6 / (4 * np.pi), "m/s2", ""),
        ("EHZ", response("M", [0, 0, 0], CORNER), 1e6 / (4 * np.pi), "m/s", ""),
        ("EHZ", response("M/S**2", [0], CORNER), 1e6 * 4 * np.pi, "m/s", ""),
    ],
)
def test_a_gain_is_in_the_unit_that_the_sensor_senses(
    read, caplog, code, made, counts, unit, warning
):
    gain = read(channel(code, made)).gain(code, 0)
    assert (gain.counts, gain.unit) == (pytest.approx(counts), unit)
    assert warning in caplog.text
    assert bool(warning) == bool(caplog.text)


def test_a_sensor_of_displacement_is_left_out_by_name(read, caplog):
    assert read(channel("HYZ", response("M"))).gain("HYZ", 0) is None
    assert "HYZ of XX.A per metre of displacement" in caplog.text


@pytest.mark.parametrize(
    ("made", "poles"),
    [
        (response("M/S", [0, 0], [-900, *CORNER]), CORNER),
        (response("M", [0, 0, 0], CORNER), CORNER),
        (response("M/S", [0, 0, 0, -675], [-1, -3, -3, -666]), [-1, -3, -3]),
        (
            response("M/S", [0, 0], [-1, -2], pz_transfer_function_type="LAPLACE (HERTZ)"),
            [-2 * np.pi, -4 * np.pi],
        ),
        (response("M/S", [0, 0, 0], [-0.03, -0.04, -250]), [-0.03, -0.04]),
        (response("M/S", [0, 0, -5], CORNER), []),
        (response("M/S", [0, 0], [20 + 20j, 20 - 20j]), []),
        (response("M/S"), []),
    ],
)
def test_the_poles_at_the_foot_of_the_band_are_kept(read, made, poles):
    gain = read(channel("EHZ", made)).gain("EHZ", 0)
    assert [complex(*pole) for pole in gain.poles] == pytest.approx(poles)


@pytest.mark.parametrize(
    ("given", "azimuths", "axes"),
    [
        ({"HN1": 0, "HN2": 90}, [0, 90], ["h2", "h1"]),
        ({"HN1": 45, "HN2": 135}, [45, 135], ["h1", "h2"]),
        ({"HNE": 260, "HNN": 350}, [80, 350], ["h1", "h2"]),
        ({"HNE": 0, "HNN": 0}, [None, None], ["", ""]),
    ],
)
def test_azimuths_are_kept_unless_they_were_left_unfilled(read, caplog, given, azimuths, axes):
    station = read(channel("HNZ", azimuth=0), *(channel(c, azimuth=a) for c, a in given.items()))
    assert [station.gain(code, 0).azimuth_deg for code in given] == azimuths
    assert [station.gain(code, 0).compass_axis for code in given] == axes
    assert ("not rotated" in caplog.text) == (None in azimuths)


@pytest.mark.parametrize(
    ("elevation", "depth", "found"), [(100, 80, 80), (20, 0, 80), (130, 0, -30), (0, 0, 0)]
)
def test_a_depth_may_show_in_the_elevation_alone(read, elevation, depth, found):
    assert read(channel("HNZ", None, elevation, depth)).gain("HNZ", 0).depth_m == found


def test_all_that_is_read_is_written_again_validly(read, tmp_path):
    made = response("M/S", [0, 0], CORNER)
    station = read(channel("EH1", made, depth=50, azimuth=20), channel("EH2", made, azimuth=110))
    write_stationxml(tmp_path / "again.xml", [station])
    assert obspy.io.stationxml.core.validate_stationxml(str(tmp_path / "again.xml")) == (True, ())
    assert read_stationxml(tmp_path / "again.xml") == [station]


@pytest.mark.parametrize(
    ("columns", "counts"),
    [
        ({"counts_per_m_s2": 4}, [4, None, None, 4]),
        ({"counts_per_m_s": 9}, [None, 9, 9, 9]),
        ({"counts_per_m_s2": 4, "counts_per_m_s": 9}, [4, 9, 9, 4]),
        ({"counts_per_m_s2": 4, "counts_per_m_s_z": 9}, [4, 9, 9, 9]),
    ],
)
def test_a_tables_gain_goes_only_to_its_own_kind_of_sensor(columns, counts):
    station = table_row("A", "", {"lat": 1, "lon": 2} | columns)
    gains = [station.gain(code, 0) for code in ("ENZ", "EHZ", "DPZ", "z")]
    assert [gain and gain.counts for gain in gains] == counts


def test_a_snapshot_is_kept_by_the_gains_as_they_are_stated(read):
    def digest(station):
        return fingerprint(AreaSetup("a", AreaSettings(), [station], []))

    station = read(
        channel("EH1", response("M/S", [0, 0], CORNER), depth=50, azimuth=20),
        channel("HNZ", response("M/S**2", overall="M/S")),
        channel("BNZ", response("M", [0, 0])),
    )
    stated = dict.fromkeys((".EH1", "EH1", ".HNZ", "HNZ"), (Gain(1e6, "m/s"),))
    assert digest(station) == digest(Station("XX.A", 1.0, 2.0, "seismic", gains=stated))
    row = {"lat": 1, "lon": 2, "counts_per_m_s": 9}
    both = table_row("A", "", row | {"counts_per_m_s2": 4})
    assert digest(both) == digest(table_row("A", "", row))
