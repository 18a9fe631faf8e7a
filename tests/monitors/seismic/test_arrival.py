"""Arrival time referees the clock that an area's shaking and waves share."""

from dataclasses import replace

import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.observations import Outcome
from fieldcast.stream.model.products import Earthquake, Estimates, Flag, Wave
from fieldcast.stream.monitors.area import Area
from tests.monitors.shaking.quakes import SITES, STATIONS, T0, packets, records, setup, true_peaks

NETWORK = STATIONS[:5]
RIGHT, WRONG = ["S0", "S1"], ["S2", "S3", "S4"]
QUAKE = records(32, [(18, 1.0)], NETWORK)
SENT = packets(QUAKE)
WAVES = {"method": "hybrid", "scale_m": 5000, "time_scale_s": 0.1, "realisations": 0}


def run(arrivals, monitors=("shaking", "waves"), restart_at=None, **settings):
    """The products of (arrival, packet) pairs, and the stations that had a packet not accepted."""
    made = setup(NETWORK, SITES[:1], monitors=monitors, waves=WAVES, **settings)
    area, products, refused = Area(made), [], set()
    for count, (received, packet) in enumerate(sorted(arrivals, key=lambda pair: pair[0])):
        if area.update(packet, received) is not Outcome.ACCEPTED:
            refused.add(packet.station)
        if count % 15 == 14:
            products += area.products(fields=False)
        if count == restart_at:
            state, area = unpack(pack(area.save())), Area(made)
            area.restore(state)
    return products, refused


def stamped(error, sent=SENT, wrong=WRONG):
    """Packets arrive half a second after their true ends, those with wrong stamps first."""
    return [
        (p.end + 0.4, replace(p, time=p.time + error)) if p.station in wrong else (p.end + 0.5, p)
        for p in sent
    ]


def of(kind, products):
    return [product for product in products if isinstance(product, kind)]


def clock_flags(products):
    return {(f.monitor, f.station) for f in of(Flag, products) if f.check == "clock"}


def assert_follows_the_right_stations(products):
    assert of(Estimates, products)[-1].time == pytest.approx(T0 + 31, abs=1)
    wave = of(Wave, products)[-1]
    assert wave.time + len(wave.mean["HNZ"]) / wave.rate_hz == pytest.approx(T0 + 31, abs=1)
    event = [each for each in of(Earthquake, products) if each.start > T0 + 10][-1]
    peaks = {station.id: reading.pga for station, reading in event.peaks}
    for name in RIGHT:
        assert peaks[name] == pytest.approx(true_peaks(QUAKE[name])["pga"], rel=0.01)


@pytest.mark.parametrize("error", [-3600, -100, -20, 20, 200])
def test_a_majority_of_wrong_clocks_does_not_displace_the_right_ones(error):
    products, refused = run(stamped(error), restart_at=104)
    assert_follows_the_right_stations(products)
    monitors = ["waves"] + ["shaking"] * (abs(error) > 30)
    assert clock_flags(products) == {(monitor, name) for monitor in monitors for name in WRONG}
    assert not refused & set(RIGHT)


def test_a_majoritys_fast_backlog_does_not_displace_the_stations_that_are_live():
    old = packets(records(120, stations=NETWORK[2:]), start=T0 - 600)
    backlog = [(T0 + 15 + (packet.time - T0 + 600) / 20, packet) for packet in old]
    live = [(packet.end + 0.5, packet) for packet in SENT if packet.station in RIGHT]
    products, refused = run(live + backlog)
    assert_follows_the_right_stations(products)
    times = [each.time for each in of(Estimates, products) if each.quantity == "pga_now"]
    assert times == sorted(times)
    assert not (refused | {flag.station for flag in of(Flag, products)}) & set(RIGHT)


@pytest.mark.parametrize("error", [-100, 20, 200])
def test_right_stations_that_come_later_take_the_time_from_wrong_ones(error):
    sent = [p for p in SENT if p.station in WRONG or p.time >= T0 + 10]
    assert_follows_the_right_stations(run(stamped(error, sent))[0])


@pytest.mark.parametrize("monitor", ["shaking", "waves"])
def test_a_network_whose_fast_clocks_are_all_set_right_goes_on(monitor):
    sent = stamped(25, packets(records(40, stations=NETWORK), start=T0 - 40), RIGHT + WRONG)
    products, _ = run(sent + stamped(0, SENT[: 15 * 12]), [monitor])
    last = of(Estimates if monitor == "shaking" else Wave, products)[-1]
    assert last.time == pytest.approx(T0 + 11, abs=2)


@pytest.mark.parametrize("delay", [15, -5])
def test_no_second_is_lost_when_the_link_slows_or_the_hosts_clock_is_set_back(delay):
    area, times = Area(setup(NETWORK)), set()
    for packet in SENT:
        area.update(packet, packet.end + (delay if packet.time >= T0 + 21 else 0.5))
        times |= {each.time for each in of(Estimates, area.products(fields=False))}
    assert times >= {T0 + second for second in range(21, 33)}


def test_in_a_recording_the_majority_decides():
    products, _ = run(stamped(-100), recorded_time=True)
    assert {station for _, station in clock_flags(products)} == set(RIGHT)


def test_waves_flags_its_stations_if_only_others_are_on_time():
    many = [replace(NETWORK[0], id=f"N{i}", lat=35.03 + i / 1000) for i in range(32)]
    area = Area(setup([*many, STATIONS[8]], SITES[:1], monitors=["shaking", "waves"], waves=WAVES))
    for packet in packets(records(8, stations=[many[0], STATIONS[8]])):
        area.update(replace(packet, time=packet.time - 20 * (packet.station == "N0")), packet.end)
    assert clock_flags(area.products(fields=False)) == {("waves", "N0")}
