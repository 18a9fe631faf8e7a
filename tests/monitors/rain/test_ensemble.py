from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import GaugeReading, RadarFrame
from fieldcast.stream.model.products import Deferred, Field
from fieldcast.stream.monitors.area import Area
from tests.monitors.rain.showers import CELLS, GRID, START, rain, setup, stream


def new_area(map_=map, **ensemble):
    return Area(setup(ensemble={"members": 12} | ensemble), map_=map_)


def deferred(area):
    return [product for product in area.products(fields=False) if isinstance(product, Deferred)]


def issued(area, observations):
    """(the time of the observation that released it, ensemble)."""
    found = []
    for observation in observations:
        area.update(observation)
        found += [(observation.time, e) for work in deferred(area) for e in work.compute()]
    return found


def steps_of(found):
    return [((released - START) / 300, (e.time - START) / 300) for released, e in found]


def at_gauges(values):
    return values[..., *np.transpose(list(CELLS.values()))]


def test_each_radar_step_gets_members_that_honour_all_its_gauges():
    found = issued(new_area(seed=7), stream(3))
    assert steps_of(found) == [(1, 1), (2, 2), (3, 3)]
    for step, (_, ensemble) in enumerate(found, 1):
        assert (ensemble.quantity, ensemble.interval_s, ensemble.seed) == ("rain_rate", 300, 7)
        assert ensemble.grid == GRID
        assert (ensemble.members.shape, ensemble.members.dtype) == ((12, 16, 16), np.float32)
        assert np.abs(at_gauges(ensemble.members - rain(step)[0])).max() < 0.01
        assert ensemble.members.std(axis=0).mean() > 0.5


def test_with_hourly_gauges_members_come_in_arrears_and_add_up_to_the_totals():
    found = issued(new_area(), stream(14, gauge_steps=12))
    assert steps_of(found) == [(12, step) for step in range(1, 13)]
    rates = at_gauges(np.array([ensemble.members[5] for _, ensemble in found]))
    truth, radar = at_gauges(np.array([rain(step) for step in range(1, 13)])).swapaxes(0, 1)
    np.testing.assert_allclose(rates, radar * truth.sum(axis=0) / radar.sum(axis=0), rtol=0.005)


def test_gauges_quicker_than_the_radar_are_averaged_over_its_step():
    frame = RadarFrame("radar", START + 900, 900, GRID, rain(2)[1])
    readings = [o for o in stream(3) if isinstance(o, GaugeReading)]
    ((_, ensemble),) = issued(new_area(), [*readings, frame])
    truth = np.mean([rain(step)[0] for step in (1, 2, 3)], axis=0)
    assert ensemble.interval_s == 900
    assert np.abs(at_gauges(ensemble.members - truth)).max() < 0.01


def test_a_silent_gauge_holds_members_back_for_one_step_only():
    heard = [o for o in stream(4) if getattr(o, "station", "") != "g03" or o.time < START + 600]
    assert steps_of(issued(new_area(), heard)) == [(1, 1), (3, 2), (3, 3), (4, 4)]


def test_the_end_of_the_input_releases_what_was_waiting():
    area = new_area()
    assert issued(area, stream(2, gauge_steps=12)) == []
    area.finish()
    first, _ = (work.compute()[0] for work in deferred(area))
    np.testing.assert_allclose(first.members, [rain(1)[1]] * 12, rtol=1e-3)


def test_when_the_radar_stops_members_go_on_from_the_gauges():
    heard = [o for o in stream(13) if isinstance(o, GaugeReading) or o.time == START + 300]
    found = issued(new_area(), heard)
    assert steps_of(found) == [(1, 1), *((step + 6, step) for step in range(2, 8))]
    members = found[-1][1].members
    assert np.abs(at_gauges(members - rain(7)[0])).max() < 0.01
    assert members.mean() == pytest.approx(rain(7)[0].mean(), rel=0.15)


def test_members_resume_after_a_gap_of_days_and_after_a_wild_time_stamp():
    wild = GaugeReading("g00", START + 4e7, 1.0, 300)
    later = [replace(o, time=o.time + 300_000) for o in stream(2)]
    found = issued(new_area(), [*stream(1), wild, *stream(3, first=2), *later])
    times = [step for _, step in steps_of(found)]
    assert {1, 2, 3, 1001, 1002} <= set(times)
    assert max(times) == 1002


def test_the_few_gauges_rule_is_a_setting():
    ((_, ensemble),) = issued(new_area(few_gauges=16), stream(1))
    np.testing.assert_allclose(ensemble.members, [rain(1)[1]] * 12, rtol=1e-3)


def test_members_do_not_depend_on_when_they_are_asked_for_or_drawn():
    expected = issued(new_area(), stream(3))
    area = new_area()
    for observation in stream(3):
        area.update(observation)
    area.update(GaugeReading("g05", START + 600, 0.1, 300))
    for work, (_, ensemble) in zip(deferred(area), expected, strict=True):
        np.testing.assert_array_equal(work.compute()[0].members, ensemble.members)


def test_a_restored_area_gives_the_members_of_an_undisturbed_one():
    observations = list(stream(6, gauge_steps=3))
    expected = issued(new_area(), observations)
    before, after = new_area(), new_area()
    issued(before, observations[:-5])
    after.restore(unpack(pack(before.save())))
    found = issued(after, observations[-5:])
    assert [e.time for _, e in found] == [e.time for _, e in expected[2:]]
    for (_, ensemble), (_, undisturbed) in zip(found[1:], expected[3:], strict=True):
        np.testing.assert_array_equal(ensemble.members, undisturbed.members)


def test_the_live_field_neither_waits_for_members_nor_fails_with_them():
    def unreachable(function, items):
        raise BadInput("no scheduler")

    area = new_area(unreachable)
    for observation in stream(1):
        area.update(observation)
    *prompt, work = area.products(fields=True)
    assert "rain_rate" in {product.quantity for product in prompt if isinstance(product, Field)}
    with pytest.raises(BadInput, match="no scheduler"):
        work.compute()
