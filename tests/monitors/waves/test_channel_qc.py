from dataclasses import replace

import numpy as np
import pytest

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


def spoiled(change, seconds, first=0, last=None):
    wholes = records(seconds)
    samples, part = wholes["b"].samples.copy(), slice(first * RATE, last and last * RATE)
    samples[part] = change(samples[part])
    wholes["b"] = replace(wholes["b"], samples=samples)
    return cut(wholes.values())


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda y: 0 * y + 7, "stuck"),
        (lambda y: y.clip(-0.5, 0.5), "range"),
        (lambda y: 1000 * y, "gain"),
        (lambda y: y / 10, "gain"),
        (lambda y: -y, "neighbours"),
        (lambda y: np.roll(y, 5), "neighbours"),
        (lambda y: np.roll(y, 300), "neighbours"),
    ],
)
def test_a_faulty_channel_is_flagged_and_left_out(change, check):
    products = run(monitor(), spoiled(change, 24))
    assert flags(products) == [("b", check, True)]
    assert unexplained(products, 24, slice(12 * RATE, None)) < 0.1


@pytest.mark.parametrize(("factor", "check"), [(1000, "gain"), (-1, "neighbours")])
def test_a_flag_clears_when_the_fault_ends(factor, check):
    products = run(monitor(**GIVEN), spoiled(lambda y: factor * y, 40, last=8))
    assert flags(products) == [("b", check, True), ("b", check, False)]


def test_a_kicked_sensor_does_not_shake_the_site():
    products = run(monitor(**GIVEN), spoiled(lambda y: 500 * np.sin(np.arange(50)), 20, 10, 11))
    assert flags(products) == [("b", "spike", True), ("b", "spike", False)]
    assert abs(joined(products)).max() < 5


def test_a_new_offset_after_a_gap_makes_no_false_wave():
    packets = spoiled(lambda y: y + 5000, 16, first=9)
    kept = [p for p in packets if (p.station, p.time) != ("b", START + 8)]
    assert unexplained(run(monitor(**GIVEN), kept)) < 0.05
