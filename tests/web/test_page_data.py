import threading
from dataclasses import replace

import numpy as np
import pytest

from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.observations import FlowReading, GaugeReading, RadarFrame, Waveform
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Field, Flag
from fieldcast.stream.web import panels
from fieldcast.stream.web.map_history import MapFrame
from fieldcast.stream.web.outlines import layout
from fieldcast.stream.web.page_data import HISTORY_BYTES
from fieldcast.stream.web.point import interval
from tests.web.maps import GRIDS, TIME, storm
from tests.web.served_page import MARKUP, ServedPage

LOCAL = GRIDS["local"]


def healths(served):
    features = panels.stations(served.areas["valley"])["features"]
    return {feature["properties"]["id"]: feature["properties"]["health"] for feature in features}


def maps(served, area="valley"):
    return {shown["quantity"]: shown for shown in panels.panels(served.areas[area], "")["maps"]}


def test_history_of_a_million_cells_stays_within_its_bytes():
    served, grid = ServedPage(), replace(LOCAL, nx=1000, ny=1000)
    layers = {name: np.ones(grid.shape, "f4") for name in ("mean", "std", "p_gt_1", "p_gt_2")}
    for step in range(100):
        for quantity in ("rain_rate", "rain_1h", "rain_3h"):
            served.publish("valley", Field(quantity, TIME + 300 * step, grid, layers))
    histories = served.areas["valley"].frames().values()
    earlier = [frame for frames in histories for frame in frames[:-1]]
    assert 0.9 * HISTORY_BYTES < sum(frame.size for frame in earlier) <= HISTORY_BYTES
    assert not any(np.shares_memory(f.field.layers["mean"], layers["mean"]) for f in earlier)
    assert all(frames[-1].field.grid == grid for frames in histories)


def test_history_is_dense_when_recent_and_reaches_back_a_day():
    served, field = ServedPage(), storm(LOCAL, "rain_3h")
    for minute in range(2000):
        served.publish("valley", replace(field, time=TIME + 60 * minute))
    times = [frame.field.time for frame in served.areas["valley"].frames()["rain_3h"]]
    assert len(times) == 121
    assert list(np.diff(times)[-10:]) == [60] * 10
    assert 22 * 3600 < times[-1] - times[0] <= 24 * 3600
    assert np.diff(times).max() < 2 * 3600


def test_a_correction_replaces_the_map_and_a_rewind_drops_the_future():
    served = ServedPage()
    served.publish("valley", storm(LOCAL, top=7))
    frames = served.areas["valley"].frames()["rain_1h"]
    assert [np.nanmax(f.field.layers["mean"]) for f in frames] == pytest.approx([2.4, 12, 7])
    served.publish("valley", storm(LOCAL, time=TIME - 900))
    times = [frame.field.time - TIME for frame in served.areas["valley"].frames()["rain_1h"]]
    assert times == [-1200, -900]


@pytest.mark.parametrize("shape", [(30, 40), (1, 900), (31, 41)])
def test_a_thinned_map_keeps_its_cells_in_their_places(shape):
    grid = replace(GRIDS["north first"], ny=shape[0], nx=shape[1])
    x, y = np.meshgrid(grid.x, grid.y)
    thin = MapFrame(1, Field("pga", TIME, grid, {"x": x, "y": y}), 0).thinned(100).field
    assert thin.layers["x"].size < x.size / 2
    assert np.array_equal(
        [thin.layers["x"], thin.layers["y"]], np.meshgrid(thin.grid.x, thin.grid.y)
    )


def test_health_follows_flags_and_silence():
    served = ServedPage()
    assert healths(served) == {
        "good": "ok",
        MARKUP: "flagged",
        "mute": "silent",
        "bridge": "unheard",
    }
    served.publish("valley", Flag(MARKUP, "rain", "stuck", TIME, False, ""))
    served.receive("valley", GaugeReading("mute", TIME, 0, 3600), served.now)
    assert (healths(served)[MARKUP], healths(served)["mute"]) == ("ok", "ok")
    served.now += 7000
    assert (healths(served)["good"], healths(served)["mute"]) == ("silent", "ok")


def test_a_backlog_is_not_blamed_on_the_stations():
    served = ServedPage()
    served.now += 1000
    served.areas["valley"].status.backlog_since = served.now - 950
    assert (healths(served)["good"], healths(served)["mute"]) == ("ok", "silent")
    assert maps(served)["rain_1h"]["stale"]
    served.areas["valley"].status.backlog_since = None
    assert healths(served)["good"] == "silent"


def test_a_river_gauge_is_judged_by_its_own_rhythm():
    served = ServedPage()
    for time in (TIME, TIME + 600, TIME + 300):
        served.receive("valley", FlowReading("bridge", time, 5), served.now)
    served.now += 1400
    assert healths(served)["bridge"] == "ok"
    served.now += 200
    assert healths(served)["bridge"] == "silent"


def test_a_station_can_be_added_and_moved_but_a_stranger_takes_no_room():
    served = ServedPage()
    served.receive("bay", GaugeReading("stranger", TIME, 0, 60), served.now)
    for lat in (1, 2):
        served.receive("bay", Station("new", lat, 3), served.now)
    area = served.areas["bay"]
    assert [(station.id, station.lat) for station, _ in area.status.stations()][1:] == [("new", 2)]
    assert [latest.kind for latest in area.status.inputs()] == [Waveform]


def test_a_map_is_stale_by_the_wall_clock_even_if_it_is_published_again():
    served = ServedPage()
    assert (maps(served)["rain_1h"]["stale"], maps(served)["rain_1h"]["age_s"]) == (False, 5)
    served.now += 1000
    served.publish("valley", storm(LOCAL))
    assert (maps(served)["rain_1h"]["stale"], maps(served)["rain_1h"]["age_s"]) == (True, 1005)


def test_a_map_that_stops_while_input_goes_on_is_stale():
    served = ServedPage()
    served.now += 1000
    served.receive("valley", RadarFrame("r", TIME, 300, LOCAL, np.zeros(LOCAL.shape)), served.now)
    served.publish("valley", storm(LOCAL))
    assert {name: shown["stale"] for name, shown in maps(served).items()} == {
        "rain_rate": True,
        "rain_1h": False,
    }


def test_an_events_peaks_stay_fresh_while_the_network_reports():
    served = ServedPage()
    served.now += 1000
    assert maps(served, "bay")["intensity"]["stale"]
    served.receive("bay", Waveform("pier", "HNZ", TIME, 100, "m/s2", np.zeros(100)), served.now)
    assert maps(served, "bay")["intensity"]["old_s"] == 1010
    served.publish("bay", storm(LOCAL, "pga_now", time=served.now))
    assert not maps(served, "bay")["intensity"]["stale"]


def test_a_thinned_waveform_keeps_its_peak_and_its_gaps():
    (wave,) = panels.panels(ServedPage().areas["bay"], "")["waves"]
    high = wave["channels"][0]["high"]
    assert high[:80] == [None] * 80
    assert max(high[80:]) == 1.5
    assert wave["end"] == TIME


def test_reading_while_a_worker_writes_is_safe():
    served, field = ServedPage(), storm(LOCAL)

    def work():
        for i in range(1500):
            served.receive("valley", Station(f"s{i}", 57, 12), served.now)
            served.publish("valley", replace(field, time=TIME + 60 * i))

    worker = threading.Thread(target=work)
    worker.start()
    while worker.is_alive():
        assert maps(served)["rain_1h"]["frames"]
        assert healths(served)["good"] == "ok"
    assert len(healths(served)) == 1504


@pytest.mark.parametrize(
    ("quantity", "draw"),
    [
        ("intensity", lambda rng: rng.normal(4, 0.5, 400_000)),
        ("pga_now", lambda rng: rng.lognormal(-1, 0.6, 400_000)),
        ("rain_1h", lambda rng: rng.normal(9, 2, 400_000)),
    ],
)
def test_an_interval_holds_nine_draws_in_ten(quantity, draw):
    values = draw(np.random.default_rng(0))
    found = interval(quantity, values.mean(), values.std())
    assert found == pytest.approx(np.quantile(values, [0.05, 0.95]), rel=0.02)


def test_an_interval_for_rain_stops_at_zero():
    assert interval("rain_rate", 1, 2) == pytest.approx((0, 4.29), abs=0.01)


def test_a_hydrograph_has_every_reading_in_order_with_corrections():
    served = ServedPage()
    for ago, discharge in (1800, 60), (5400, 33), (1800, 61):
        served.receive("valley", FlowReading("bridge", TIME - ago, discharge), served.now)
    (river,) = panels.panels(served.areas["valley"], "")["rivers"]
    assert [discharge for _, discharge in river["observed"]] == [20, 33, 45, 61, 80]


def test_outlines_keep_their_rings_names_and_only_plain_colours():
    square = [[0, 1], [2, 1], [2, 3, 99], [0, 1]]
    parts = [
        {"type": "MultiPolygon", "coordinates": [[square, square]]},
        {"type": "MultiPoint", "coordinates": [[5, 6], [7, 8]]},
    ]
    features = [
        {
            "type": "Feature",
            "properties": {"name": 7, "stroke": "#0af", "fill": "url(x)"},
            "geometry": {"type": "GeometryCollection", "geometries": parts},
        },
        {"type": "Feature", "properties": None, "geometry": None},
    ]
    (outline,) = layout(AreaSetup("a", outlines=features))["outlines"]
    ring = [[1, 0], [1, 2], [3, 2], [1, 0]]
    assert outline["lines"] == [ring, ring, [[6, 5]], [[8, 7]]]
    assert (outline["name"], outline["stroke"], outline["fill"]) == ("7", "#0af", None)
