"""Shaking and waves choose among a station's sensors by one rule."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.places import Gain
from fieldcast.stream.model.products import Flag, RecordPeaks, Wave
from fieldcast.stream.monitors.area import Area
from tests.monitors.shaking.quakes import STATIONS, T0, packets, record, setup, true_peaks

GROUND = record(STATIONS[0], 26, [(18, 1.0)]) - 0.3
PGA = true_peaks(GROUND)["pga"]
SENSORS = {
    "00.HN": (100, 0.3),
    "10.HN": (1, 1.0),
    "20.HN": (-40, 3.0),
    "30.HN": (1, 1.2),
    "05.HH": (0, 0.7),
}
"""Each one's depth, and how hard it seems to shake."""
GAINS = {name + c: (Gain(1, depth_m=depth),) for name, (depth, _) in SENSORS.items() for c in "ENZ"}
STATION = replace(STATIONS[0], gains=GAINS)
WAVES = {"method": "hybrid", "scale_m": 5000, "time_scale_s": 0.1, "realisations": 0}


def sensor(name, motion=GROUND):
    location, prefix = name.split(".")
    sent = packets({"S0": motion * SENSORS[name][1]})
    return [replace(p, location=location, channel=prefix + p.channel[2]) for p in sent]


def run(*sensors, monitors=("shaking", "waves"), **settings):
    """The strength that each monitor saw, and the flags on the choice. It restarts on the way."""
    made = setup([STATION], [STATION.as_site()], monitors=monitors, waves=WAVES, **settings)
    area, products = Area(made), []
    for count, packet in enumerate(sorted(chain(*sensors), key=lambda packet: packet.time)):
        area.update(packet)
        if count == 40:
            products += area.products(fields=False)
            state, area = unpack(pack(area.save())), Area(made)
            area.restore(state)
    area.finish()
    products += area.products(fields=False)
    seen = [p.peaks[0][1].pga / PGA for p in products if isinstance(p, RecordPeaks)]
    if waves := [p for p in products if isinstance(p, Wave)]:
        peak = max(abs(v).max() for p in waves for c, v in p.mean.items() if c[2] != "Z")
        seen.append(peak / PGA)
    flags = [p for p in products if isinstance(p, Flag) and p.check == "sensor"]
    return seen, [(flag.monitor, flag.raised) for flag in flags]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("other", ["00.HN", "20.HN", "30.HN", "05.HH"])
def test_the_surface_accelerometer_is_used_whichever_is_heard_first(caplog, other, order):
    seen, flags = run(*[sensor(other), sensor("10.HN")][::order])
    assert (seen, flags) == (pytest.approx([1, 1], rel=0.01), [])
    for monitor in ("shaking", "waves"):
        assert f"{monitor}: station S0 uses sensor 10.HN, and passes over {other}" in caplog.text


def test_a_roofs_peaks_do_not_stay_for_being_heard_first():
    shaken = GROUND[:, 1700:]
    late = [p for p in sensor("10.HN", np.hstack([0 * shaken, shaken])) if p.time >= T0 + 5]
    seen, _ = run(sensor("20.HN", shaken), late, monitors=["shaking"])
    assert seen == pytest.approx([1], rel=0.02)


@pytest.mark.parametrize("named", [{"S0": "00.HN"}, {"S0": "00"}, {"*": "00.HN"}])
def test_the_config_may_name_another(named):
    seen, flags = run(sensor("10.HN"), sensor("00.HN"), sensors=named)
    assert (seen, flags) == (pytest.approx([0.3, 0.3], rel=0.01), [])


def test_a_named_sensor_that_is_never_heard_is_warned_of(caplog):
    assert run(sensor("10.HN"), sensors={"S0": "11.HN"})[0] == pytest.approx([1, 1], rel=0.01)
    assert "uses sensor 10.HN until 11.HN, which the config names, is heard" in caplog.text


def test_a_sensor_is_named_only_for_a_known_station():
    with pytest.raises(BadInput, match="sensors: 'S9' is not in the stations file"):
        load_area("a", AreaSettings(monitors=["shaking"], sensors={"S9": "HN"}), None, [STATION])


@pytest.mark.parametrize(
    "broken",
    [
        sensor("10.HN")[:6],
        sensor("10.HN", 0 * GROUND),
        sensor("10.HN", GROUND * [[0], [1], [1]]),
        sensor("10.HN")[2::3],
    ],
    ids=["stopped", "dead", "one dead horizontal", "vertical only"],
)
def test_a_station_falls_back_on_a_working_sensor_and_is_flagged(broken):
    seen, flags = run(broken, sensor("00.HN"))
    assert seen == pytest.approx([0.3, 0.3], rel=0.01)
    assert flags == [("shaking", True), ("waves", True)]


@pytest.mark.parametrize(("onset", "strength"), [(30, 0.3), (55, 1.0)])
def test_the_preferred_sensor_is_used_again_once_it_has_worked_for_a_while(onset, strength):
    motion = np.hstack([np.tile(GROUND[:, :100], onset - 18), GROUND])
    patchy = [p for p in sensor("10.HN", motion) if not 2 <= p.time - T0 < 18]
    seen, flags = run(patchy, sensor("00.HN", motion), monitors=["shaking"])
    assert seen == pytest.approx([strength], rel=0.01)
    assert flags == [("shaking", True), ("shaking", False)][: 1 + (strength == 1)]
