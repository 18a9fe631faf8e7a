"""Real earthquakes, against ObsPy's and pyshindo's measures and the best of the open tools."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.formats.case import Case
from fieldcast.stream.model.observations import Hypocentre, Waveform
from fieldcast.stream.model.places import Site
from fieldcast.stream.model.products import Estimates
from tests.monitors.shaking.quakes import Reader
from tests.support.needs import shared


def load(name):
    case = Case(shared(f"cases/{name}"))
    setup = case.setup(AreaSettings())
    return setup, [observation for _, observation in case.stamped(setup)]


def expected(name):
    table = pd.read_csv(shared(f"cases/{name}/expected.csv"))
    return table[table.pga_m_s2 >= 0.05].itertuples()


def test_ridgecrest_gives_the_reference_measures():
    setup, observations = load("wave-ridgecrest-2019")
    reader = Reader(setup).update(observations, every=0)
    peaks = reader.record_peaks
    assert len(reader.events) == 1
    assert reader.flags == []
    for row in expected("wave-ridgecrest-2019"):
        reference = [row.pga_m_s2, row.pgv_causal_m_s, row.pgd_causal_m, row.si_m_s]
        for found in (peaks[row.id], reader.table()[row.id]):
            assert list(found.values())[:4] == pytest.approx(reference, rel=0.015)
            assert found["intensity"] == pytest.approx(row.intensity, abs=0.04)


@pytest.mark.parametrize("name", ["openeew-guerrero-2020", "openeew-oaxaca-2020"])
def test_raw_openeew_packets_give_one_event_with_the_reference_measures(name):
    lines = shared(f"cases/{name}/packets.jsonl").read_text().splitlines()
    sent = [
        Waveform(
            f"MX.{packet['device_id']}",
            code,
            packet["device_t"] - 31 / packet["sr"],
            packet["sr"],
            "m/s2",
            np.array(packet[key]) / 100,
        )
        for packet in map(json.loads, lines)
        for key, code in zip("xyz", ("BNZ", "BN1", "BN2"), strict=True)
    ]
    reader = Reader(load(name)[0]).update(sent, every=0)
    (table,), peaks = [reader.table() for _ in reader.events], reader.record_peaks
    for row in expected(name):
        for found in (table[row.id], peaks[row.id]):
            assert found["pga"] == pytest.approx(row.pga_m_s2, rel=0.01)
            assert found["intensity"] == pytest.approx(row.intensity, abs=0.04)


@pytest.mark.parametrize("name", ["peaks-kaikoura-2016", "peaks-napa-2014"])
def test_withheld_stations_are_predicted_better_than_by_the_peers(name):
    setup, observations = load(name)
    stations = sorted(setup.stations, key=lambda station: station.id)
    truth = {o.station: o.pgv for o in observations if not isinstance(o, Hypocentre)}
    errors, inside = [], []
    for fold in range(5):
        hidden = {s.id: Site(s.id, s.lat, s.lon, s.vs30) for s in stations[fold::5]}
        kept = [station for station in stations if station.id not in hidden]
        reader = Reader(replace(setup, stations=kept, sites=list(hidden.values())))
        reader.update([o for o in observations if getattr(o, "station", None) not in hidden], 0)
        found, true = reader.all(Estimates, "pgv")[-1], np.array([truth[i] for i in hidden])
        errors += list(np.log(found.median / true))
        inside += list((found.q05 <= true) & (true <= found.q95))
    best = json.loads(shared("peers.json").read_text())[name]["pgv"]["best"]
    assert np.sqrt(np.mean(np.square(errors))) < 0.98 * best
    assert 0.85 < np.mean(inside) < 0.95
