"""A rolling hour gives the rain at the times at which it fell."""

import numpy as np
import pytest

from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.observations import RadarFrame
from fieldcast.stream.monitors.rain.frames import FrameStore
from tests.monitors.rain import town

GRID = Grid(town.GRID.crs, 0, 0, 1000, 1000, 1, 1)
BURST = np.r_[np.zeros(36), 2, 5, 12, 14, 6, 1, np.zeros(30)]
"""The mm in each five minutes."""
LONG_RAIN = np.r_[np.zeros(14), np.random.default_rng(0).gamma(1, 2, 34), np.zeros(24)]


def put(store, rain, ends):
    for end in ends:
        total = np.full(GRID.shape, rain[end - 12 : end].sum(), np.float32)
        store.put("radar", 300.0 * (end - 12), 300.0 * end, GRID, total)
    return store


def depths(store, every=1):
    """The mm in each `every` five minutes of the six hours."""
    periods = (store.period(300 * k, 300 * (k + every)) for k in range(0, 72, every))
    return np.array([store.mean(it.now, GRID.shape)[0].item() * every / 12 for it in periods])


@pytest.mark.parametrize("every", [1, 2, 6])
@pytest.mark.parametrize("rain", [BURST, LONG_RAIN, np.roll(BURST, -33), np.ones(72)])
def test_each_period_gets_its_own_rain(rain, every):
    store = put(FrameStore(), rain, range(12, 73, every))
    assert depths(store, every) == pytest.approx(rain.reshape(-1, every).sum(axis=1), abs=0.1)


@pytest.mark.parametrize("missing", [{38}, {37, 38, 39}, {49, 50}, {20, 40, 45, 60}])
def test_missing_totals_are_made_up_for(missing):
    store = put(FrameStore(), BURST, sorted({*range(12, 73)} - missing))
    assert depths(store) == pytest.approx(BURST, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_order_and_restarts_change_nothing_and_gaps_in_long_rain_lose_none(seed):
    random = np.random.default_rng(seed)
    ends = [12, *random.permutation(range(13, 72))[:50].tolist(), 72]
    store = FrameStore()
    store.restore(unpack(pack(put(FrameStore(), LONG_RAIN, ends[:30]).save())), GRID)
    found = depths(put(store, LONG_RAIN, ends[30:]))
    assert found.tolist() == depths(put(FrameStore(), LONG_RAIN, sorted(ends))).tolist()
    assert found.sum() == pytest.approx(LONG_RAIN.sum(), rel=0.03)


def test_one_total_that_is_wrongly_dry_does_not_remove_the_storm():
    store = put(put(FrameStore(), BURST, range(12, 73)), 0 * BURST, [45])
    assert depths(store) == pytest.approx(BURST, abs=0.1)


def test_the_monitor_has_the_whole_burst_as_soon_as_it_has_fallen():
    area = town.monitor()
    for end in range(12, 43, 2):
        rate = np.full(town.GRID.shape, BURST[end - 12 : end].sum(), np.float32)
        area.update(RadarFrame("radar", town.START + 300 * end, 3600.0, town.GRID, rate))
        given = town.Given(area)
    assert given.layer().mean() == pytest.approx(40, rel=0.1)
    assert given.difference(town.Given(town.restored(area))) < 1e-5
