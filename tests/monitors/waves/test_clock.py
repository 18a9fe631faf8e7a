from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.model.products import Flag
from tests.support.waves import (
    GIVEN,
    RATE,
    START,
    cut,
    flags,
    joined,
    monitor,
    records,
    run,
    unexplained,
)


@pytest.mark.parametrize("error", [300, -300])
@pytest.mark.parametrize("station", "af")
def test_a_clock_minutes_off_is_flagged_and_not_mixed_in(station, error):
    packets = cut(records().values())
    wrong = [replace(p, time=p.time + error * (p.station == station)) for p in packets]
    products = run(monitor(**GIVEN), wrong)
    without = run(monitor(**GIVEN), [p for p in packets if p.station != station])
    np.testing.assert_array_equal(joined(products), joined(without))
    (flag,) = [p for p in products if isinstance(p, Flag)]
    assert (flag.station, flag.check) == (station, "clock")
    assert ("ahead" if error > 0 else "behind") in flag.reason


def test_a_clock_flag_clears_when_the_clock_is_set():
    packets = cut(records().values())
    wrong = [
        replace(p, time=p.time + 300 * (p.station == "b" and p.end < START + 8)) for p in packets
    ]
    assert flags(run(monitor(**GIVEN), wrong)) == [("b", "clock", True), ("b", "clock", False)]


def test_a_wrong_clock_that_is_heard_first_and_alone_does_not_lock_the_others_out():
    early = cut([replace(records()["a"], time=START + 9000)])
    products = run(monitor(**GIVEN), early + cut(records(16, "bcdef").values()))
    assert unexplained([wave for wave in products if wave.time < START + 100]) < 0.05


def test_one_wild_stamp_changes_nothing():
    packets = cut(records().values())
    wild = [*packets[:40], replace(packets[40], time=START + 1e6), *packets[40:]]
    products = run(monitor(**GIVEN), wild)
    np.testing.assert_array_equal(joined(products), joined(run(monitor(**GIVEN), packets)))
    assert flags(products) == []


def test_a_rate_off_its_label_is_flagged():
    wholes = records(30)
    slow = np.interp(np.arange(0, 1499, 1.04), np.arange(1500), wholes.pop("b").samples)
    off = [
        replace(p, rate_hz=RATE)
        for p in cut([replace(wholes["a"], station="b", rate_hz=RATE / 1.04, samples=slow)])
    ]
    packets = sorted(cut(wholes.values()) + off, key=lambda packet: packet.end)
    products = run(monitor(**GIVEN), packets)
    assert flags(products) == [("b", "clock", True)]
    (raised,) = [round((p.time - START) * RATE) for p in products if isinstance(p, Flag)]
    assert unexplained(products, 30, slice(raised + 5 * RATE, None)) < 0.05
