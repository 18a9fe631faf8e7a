import numpy as np
import obspy
import obspy.io.stationxml.core
import pytest

from fieldcast.stream.formats.stationxml import read_stationxml, write_stationxml
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Waveform
from fieldcast.stream.model.places import Gain, Station, axis
from fieldcast.stream.monitors.seismic.channels import gain_of
from tests.support.needs import shared

GAINS = {".HNZ": (Gain(100.0, end=1e9), Gain(200.0, start=1e9)), "00.HHE": (Gain(5.0, "m/s"),)}


@pytest.fixture
def path(tmp_path):
    write_stationxml(tmp_path / "s.xml", [Station("XX.A", 1.5, 2.5, gains=GAINS)])
    return tmp_path / "s.xml"


def test_gains_agree_with_obspy():
    path = shared("cases/wave-ridgecrest-2019/stations.xml")
    ours = {station.id: station for station in read_stationxml(path)}
    inventory, time = obspy.read_inventory(path), obspy.UTCDateTime(2019, 7, 6)
    channels = inventory.select(time=time).get_contents()["channels"]
    assert len(channels) >= 30
    for name in channels:
        network, station, location, channel = name.split(".")
        gain = ours[f"{network}.{station}"].gain(channel, time.timestamp, location)
        assert gain.counts == inventory.get_response(name, time).instrument_sensitivity.value


def test_a_channel_has_the_gain_of_its_epoch(path):
    (station,) = read_stationxml(path)
    assert [station.gain("HNZ", time).counts for time in (1e9 - 1, 1e9)] == [100, 200]
    assert station.gain("HHE", 0) == Gain(5.0, "m/s")
    assert station.gain("HNE", 0) is None


def test_a_declared_code_page_is_followed(path):
    text = path.read_text().replace("utf-8", "windows-1251").replace('code="A"', 'code="Юг"')
    path.write_text(text, encoding="cp1251")
    assert read_stationxml(path)[0].id == "XX.Юг"


def test_what_we_write_is_valid_by_the_schema(path):
    assert obspy.io.stationxml.core.validate_stationxml(str(path)) == (True, ())


@pytest.mark.parametrize(("unit", "counts"), [("NM/S**2", 1e11), ("cm/s/s", 1e4), ("PA", None)])
def test_sensitivities_are_brought_to_si(path, unit, counts):
    path.write_text(path.read_text().replace("m/s**2", unit))
    gain = read_stationxml(path)[0].gain("HNZ", 0)
    assert (gain and gain.counts) == pytest.approx(counts)


@pytest.mark.parametrize(
    "text",
    ["<a>", "<quakeml/>", '<!DOCTYPE a [<!ENTITY b "c">]><FDSNStationXML>&b;</FDSNStationXML>'],
)
def test_other_xml_is_refused(path, text):
    path.write_text(text)
    with pytest.raises(BadInput, match=r"s\.xml is not"):
        read_stationxml(path)


def inventory(path, *channels, output="count"):
    """A station from (location, code, counts, azimuth, dip) of each channel."""
    listed = "".join(
        f'<Channel locationCode="{location}" code="{code}"><Azimuth>{azimuth}</Azimuth>'
        f"<Dip>{dip}</Dip><Response><InstrumentSensitivity><Value>{counts}</Value>"
        f"<InputUnits><Name>m/s**2</Name></InputUnits><OutputUnits><Name>{output}</Name>"
        "</OutputUnits></InstrumentSensitivity></Response></Channel>"
        for location, code, counts, azimuth, dip in channels
    )
    path.write_text(
        '<FDSNStationXML><Network code="XX"><Station code="A"><Latitude>1</Latitude>'
        f"<Longitude>2</Longitude>{listed}</Station></Network></FDSNStationXML>"
    )
    return read_stationxml(path)[0]


def test_one_sensors_gain_is_not_lent_to_another(path):
    station = inventory(path, ("00", "HNZ", 10, 0, -90), ("10", "HNZ", 20, 0, -90))
    assert [station.gain("HNZ", 0, location).counts for location in ("00", "10")] == [10, 20]
    assert station.gain("HNZ", 0, "20") is None


@pytest.mark.parametrize(
    ("dips", "axes"),
    [
        ({"HN1": -90, "HN2": 0, "HN3": 0}, ["z", "h2", "h1"]),
        ({"HNZ": -90, "HN2": 0, "HN3": 0}, ["z", "h2", "h1"]),
        ({"HN1": 0, "HN2": -90, "HN3": 0}, ["h1", "z", "h2"]),
        ({"HNE": 0, "HNN": 0, "HNZ": 0}, ["h1", "h2", "z"]),
    ],
)
def test_the_dip_says_which_channel_is_vertical(path, dips, axes):
    station = inventory(path, *(("", code, 10, 0, dip) for code, dip in dips.items()))
    assert [station.gain(code, 0).axis or axis(code) for code in dips] == axes
    write_stationxml(path, [station])
    assert read_stationxml(path) == [station]


def test_a_channel_that_points_backwards_is_turned_round(path):
    station = inventory(path, ("", "HNZ", 5, 0, 90), ("", "HNE", 5, 270, 0), ("", "HNN", 5, 0, 0))
    assert [station.gain(code, 0).counts for code in ("HNZ", "HNE", "HNN")] == [-5, -5, 5]


def test_samples_in_si_units_take_their_channels_direction_but_not_its_gain(path):
    station = inventory(
        path, ("", "HNE", 5, 265, 0), ("", "HNN", -5, 355, 0), ("", "HN3", 5, 0, 90)
    )
    sent = [Waveform("XX.A", code, 0, 100, "m/s2", np.ones(1)) for code in ("HNE", "HNN", "HN3")]
    found = [(gain.counts, gain.azimuth_deg) for gain in (gain_of(p, station) for p in sent)]
    assert found == [(-1, 85), (1, 355), (-1, None)]


def test_a_sensitivity_in_volts_is_no_gain(path, caplog):
    assert inventory(path, ("", "HNZ", 1.02, 0, -90), output="V").gain("HNZ", 0) is None
    assert "volts" in caplog.text


def test_state_of_health_channels_have_no_axis():
    assert {axis(code) for code in ("LCE", "VM1", "VMZ", "HJZ")} == {""}
    assert [axis(code) for code in ("DPZ", "BX1", "x")] == ["z", "h1", "h1"]
