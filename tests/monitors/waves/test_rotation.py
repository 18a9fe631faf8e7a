from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.places import Gain, Station
from fieldcast.stream.model.products import Flag
from fieldcast.stream.offline.validate.waves import _pairs
from tests.support.waves import GIVEN, cut, flags, ground, joined, monitor, records, run

EAST, NORTH = ground(14), ground(14, seed=1)


def array(first, second, axes=("h2", "h1")):
    """The monitor's gains and the records, where station b has horizontals 1 and 2."""
    gains, wholes = {}, []
    for name, whole in records(14, "abc").items():
        turned = zip(("HN1", "HN2"), (first, second), axes, strict=True)
        for code, azimuth, axis in turned if name == "b" else [("HNN", 0, "h2"), ("HNE", 90, "h1")]:
            gain = Gain(1, azimuth_deg=azimuth, compass_axis=axis)
            gains.setdefault(name, {})[code] = (gain,)
            angle = np.radians(azimuth)
            samples = EAST[name] * np.sin(angle) + NORTH[name] * np.cos(angle)
            wholes.append(replace(whole, channel=code, samples=samples))
    return gains, wholes


@pytest.mark.parametrize(
    "pointing", [(0, 90), (180, 270), (30, 120), (20, 290), (10, 80), (45, 135, ("h1", "h2"))]
)
def test_horizontals_are_turned_to_east_and_north_after_a_restart_too(pointing):
    gains, wholes = array(*pointing)
    first, second = (monitor("abc", "b", gains, **GIVEN) for _ in range(2))
    packets = cut(wholes)[:36]
    for packet in packets[:15]:
        first.update(packet)
    second.restore(unpack(pack(first.save())))
    products = [*first.products(fields=False), *run(second, packets[15:])]
    for code, truth in ("HNE", EAST), ("HNN", NORTH):
        assert joined(products, site="b", channel=code) == pytest.approx(truth["b"][:300], abs=1e-5)


def test_samples_that_come_in_si_units_are_turned_too():
    gains, wholes = array(30, 120)
    sent = cut(replace(whole, unit="m/s2") for whole in wholes)[:36]
    products = run(monitor("abc", "b", gains, **GIVEN), sent)
    assert joined(products, site="b", channel="HNE") == pytest.approx(EAST["b"][:300], abs=1e-5)


def test_one_horizontal_alone_is_used_only_if_it_points_along_the_compass():
    def estimate(azimuth):
        gains, wholes = array(azimuth, azimuth + 90)
        sent = cut(whole for whole in wholes if whole.channel != "HN2")
        products = run(monitor("abc", "b", gains, **GIVEN), sent)
        return joined(products, "std", "b", "HNN").min() == 0, flags(products)

    assert estimate(0) == (True, [])
    assert estimate(30) == (False, [("b", "orientation", True)])


def test_a_dead_horizontal_keeps_both_out():
    gains, wholes = array(30, 120)
    dead = [replace(w, samples=0 * w.samples) if w.channel == "HN2" else w for w in wholes]
    products = run(monitor("abc", "b", gains, **GIVEN), cut(dead))
    assert "channel HN2 holds one value" in [p.reason for p in products if isinstance(p, Flag)]
    for code in ("HNE", "HNN"):
        assert joined(products, "std", "b", code)[-100:].min() > 0


def test_validation_compares_a_record_with_the_waves_in_its_own_direction():
    gains, wholes = array(30, 120)
    products = run(monitor("abc", "b", gains, **GIVEN), cut(wholes)[:24])
    for whole in wholes[2:4]:
        record = replace(whole, samples=whole.samples[:200])
        (pairs,) = _pairs(record, Station("b", 0, 0, gains=gains["b"]), products)
        assert np.ptp(pairs.observed - pairs.predictions[:, 0]) < 1e-4
