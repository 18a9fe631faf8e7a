from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats import miniseed
from fieldcast.stream.formats.case import Case
from fieldcast.stream.formats.case.writer import write_case
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import (
    GaugeReading,
    Hypocentre,
    PeakReading,
    RadarFrame,
    Waveform,
)
from fieldcast.stream.model.places import Gain, Station
from tests.support import simulated


def test_a_storm_comes_back_from_its_case_folder_in_time_order(tmp_path):
    written = simulated.storm(30, 34)
    case = Case(simulated.case(tmp_path, "valley", written))
    read = list(case.observations())
    assert case.setup().settings.monitors == ("rain", "flow")
    assert case.setup().basin == simulated.demo_setup(tmp_path / "again", "valley").basin
    assert [type(each) for each in read] == [type(each) for each in written]
    for ours, theirs in zip(read, written, strict=True):
        if isinstance(ours, RadarFrame):
            assert (ours.source, ours.time) == (theirs.source, theirs.time)
            np.testing.assert_array_equal(ours.rate, theirs.rate)
        else:
            assert ours == theirs


@pytest.mark.parametrize("gains", [{}, {"*": (Gain(1e5),)}])
def test_motion_in_si_units_keeps_its_size_through_miniseed(tmp_path, gains):
    samples = np.sin(np.arange(250.0))
    station = Station("roof/1", 35.0, 139.0, gains=gains)
    origin, peaks = (
        Hypocentre(1e9, 35.1, 139.1),
        PeakReading(station.id, 1e9 + 9, pga=0.5, lower_bound=True),
    )
    waveform = Waveform(station.id, "z", 1e9 + 0.5, 100, "m/s2", samples)
    write_case(tmp_path, AreaSetup("a", stations=[station]), [origin, waveform, peaks])
    case = Case(tmp_path)
    first, *packets, last = case.observations()
    assert (first, last) == (origin, peaks)
    assert [(p.station, p.time - 1e9, len(p.samples)) for p in packets] == [
        ("roof/1", 0.5, 50),
        ("roof/1", 1, 100),
        ("roof/1", 2, 100),
    ]
    gain = case.setup().stations[0].gain(packets[0].channel, 1e9)
    counts = np.concatenate([packet.samples for packet in packets])
    np.testing.assert_allclose(counts / gain.counts, samples, atol=1e-6)


def test_a_folder_without_recordings_says_what_is_looked_for(tmp_path):
    with pytest.raises(BadInput, match=r"none of gauges\.csv"):
        Case(tmp_path)


A, B = Station("XX.A", 35.0, 139.0), Station("XX.B", 35.1, 139.0)
SETUP = AreaSetup("a", stations=[A, B])
FRAME = RadarFrame("C band", 1e9, 300, Grid("EPSG:4326", 139, 35, 0.1, 0.1, 2, 2), np.ones((2, 2)))
RECORD = Waveform(A.id, "HNZ", 1e9, 100, "counts", np.arange(100.0))


def test_no_radar_file_is_lost_to_a_link_or_a_deep_folder(tmp_path, caplog):
    write_case(tmp_path / "case", SETUP, [FRAME])
    radar = tmp_path / "case/radar"
    (file,) = radar.glob("*/*")
    for folder in (tmp_path / "elsewhere/2001", radar / "south/2001", radar / ".hidden"):
        folder.mkdir(parents=True)
        (folder / file.name).write_bytes(file.read_bytes())
    (radar / "north").symlink_to(tmp_path / "elsewhere")
    (radar / "south/loop").symlink_to(radar)
    case = Case(tmp_path / "case")
    assert [frame.source for frame in case.observations()] == ["C band", "north", "south"]
    assert not caplog.text
    file.with_stem("again").write_bytes(file.read_bytes())
    assert len(list(case.observations())) == 4
    assert "two radar frames for 2001-09-09T01:46:40Z" in caplog.text
    (radar / "gone.h5").symlink_to(tmp_path / "gone")
    with pytest.raises(BadInput, match=r"gone\.h5"):
        list(case.observations())


def test_a_file_that_is_nearly_named_is_reported(tmp_path, caplog):
    write_case(tmp_path, SETUP, [FRAME])
    (tmp_path / "Gauge.xlsx").touch()
    Case(tmp_path).setup()
    assert "Gauge.xlsx is not read: is it meant to be gauges.csv?" in caplog.text


def test_a_file_of_several_stations_and_a_slow_channel_gives_each_its_own(tmp_path, caplog):
    write_case(tmp_path, SETUP, [RECORD])
    with (tmp_path / "waveforms/XX.A.mseed").open("ab") as file:
        for other in replace(RECORD, station=B.id), replace(RECORD, channel="UKO", rate_hz=0.01):
            file.writelines(miniseed.write_records(other))
    assert [each.station for each in Case(tmp_path).observations()] == [A.id, B.id]
    assert "0.01 Hz is not from 0.1" in caplog.text


def test_a_revision_that_moves_an_origin_back_still_comes_last(tmp_path):
    first, revised, earlier = (Hypocentre(1e9 - back, 35, 139) for back in (0, 2, 600))
    write_case(tmp_path, SETUP, [first, revised, earlier, RECORD])
    assert list(Case(tmp_path).observations())[:3] == [earlier, first, revised]


def test_what_a_case_cannot_hold_is_reported(tmp_path, caplog):
    observations = [
        replace(RECORD, unit="m/s2"),
        replace(RECORD, channel="pressure_hpa"),
        GaugeReading("C", 1e9, 1, 300),
        replace(A, gains={"*": (Gain(1e5),)}),
    ]
    assert write_case(tmp_path, SETUP, observations) == 1
    for cause in ("'XX.A' changed", "1 of the channel 'pressure_hpa'", "1 from the unknown"):
        assert cause in caplog.text
    assert Case(tmp_path).setup().stations[0].gain("HNZ", 1e9).counts == 1
