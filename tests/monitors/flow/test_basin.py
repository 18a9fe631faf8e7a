from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.monitors.flow.basin import Drainage
from tests.support.rivers import BASIN, STATIONS


def zone_longitudes(basin):
    drainage = Drainage(basin, STATIONS)
    regions, weights = drainage.zones()
    return weights @ [drainage.latlon(points)[1].mean() for points in regions]


def test_each_gauge_has_its_own_land_in_zones_from_far_to_near():
    outlet, upper = zone_longitudes(BASIN)
    assert outlet == pytest.approx([5.09, 5.135, 5.175], abs=0.012)
    assert (np.diff(upper) > 0).all() and upper.mean() == pytest.approx(5.033, abs=0.003)


def test_a_sub_basin_with_no_outline_takes_the_basin_s_mean():
    _, upper = zone_longitudes(replace(BASIN, interior=(Basin("up", 58),)))
    assert upper == pytest.approx(5.1, abs=0.002)


def test_a_speed_sets_the_travel_times():
    network = Drainage(replace(BASIN, speed_m_s=2), STATIONS).network()
    assert network.channel_h[1] == pytest.approx(1.3 * 10_480 / 2 / 3600, rel=0.01)
    slower = Drainage(replace(BASIN, speed_m_s=1), STATIONS).network()
    assert slower.delay_h == pytest.approx(2 * network.delay_h)


def test_travel_times_overrule_distance():
    lons = np.linspace(5, 5.2, 41)
    raster = tuple((lat, lon, 1e5 * (lon - 5)) for lat in (45.02, 45.08) for lon in lons)
    basin = replace(BASIN, interior=(), travel_times=raster)
    assert Drainage(basin, STATIONS).network().delay_h == pytest.approx([1e4 / 3600], rel=0.02)
    assert (np.diff(zone_longitudes(basin)[0]) < 0).all()


def test_an_outline_with_latitude_first_is_refused():
    swapped = Basin("out", 175, tuple(corner[::-1] for corner in BASIN.outline))
    with pytest.raises(BadInput, match="swapped"):
        Drainage(swapped, STATIONS)
