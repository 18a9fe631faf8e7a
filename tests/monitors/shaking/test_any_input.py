"""No order or mixture of valid observations may raise, or give a map that is not finite."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Hypocentre, PeakReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Estimates, Field
from tests.monitors.shaking.quakes import STATIONS, Reader, packets, records, setup

STREAM = packets(records(24, [(5, 1.0)], STATIONS[:5]))


def mangled(rng):
    for packet in STREAM:
        time, name = packet.time + rng.choice([0, 0, 0, 100, -100, 1e5]), packet.station
        odd = [
            replace(packet, time=time),
            replace(packet, samples=packet.samples[: rng.integers(1, 100)]),
            replace(packet, samples=packet.samples * rng.choice([0, 1e-30, 1e3, 1e14])),
            replace(
                packet, rate_hz=rng.choice([1.0, 10, 99.9, 2000]), location=rng.choice(["", "1"])
            ),
            replace(packet, unit=rng.choice(["counts", "m/s"])),
            PeakReading(
                name, time, *(rng.choice([None, 0, 1e-200, 0.3, 5, 1e9]) for _ in range(5))
            ),
            Hypocentre(
                time - 5,
                *rng.choice([[35, 139], [-35, -41], [90, 0]]),
                *rng.choice([None, -1, 0, 9.5], 2),
            ),
            Station(
                rng.choice([name, "new"]), 35, rng.choice([139, 139.1]), vs30=rng.choice([None, 90])
            ),
        ]
        if rng.random() < 0.1:
            yield odd[rng.integers(len(odd))]
        if rng.random() < 0.98:
            yield packet


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(2))
def test_maps_stay_finite_and_a_restart_changes_no_state(seed):
    area = setup(STATIONS[:5])
    reader, twin = Reader(area, fields=True), Reader(area)
    for count, observation in enumerate(mangled(np.random.default_rng(seed))):
        for each in (reader, twin):
            with contextlib.suppress(BadInput):
                each.monitor.check(observation)
                each.monitor.update(observation)
        if count % 20 == 0:
            reader.read()
            state, twin = unpack(pack(twin.monitor.save())), Reader(area)
            twin.monitor.restore(state)
    assert pack(twin.monitor.save()) == pack(reader.monitor.save())
    reader.finish()
    assert reader.all(Field)
    assert all(np.isfinite(list(field.layers.values())).all() for field in reader.all(Field))
    assert all(np.isfinite([each.mean, each.std, each.q95]).all() for each in reader.all(Estimates))
