"""A made-up river, whose flow comes from other equations than the monitor's."""

import math
from dataclasses import replace

import numpy as np

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.basin import write_basin
from fieldcast.stream.formats.stations import write_stations
from fieldcast.stream.formats.tables import write_table
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import FlowReading, GaugeReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Forecast
from fieldcast.stream.model.times import iso
from fieldcast.stream.monitors.area import Area

START = 1_790_002_800.0  # A whole hour.
OUTLINE = ((45.0, 5.0), (45.0, 5.2), (45.1, 5.2), (45.1, 5.0))
UPPER = Basin("up", 58.0, ((45.0, 5.0), (45.0, 5.067), (45.1, 5.067), (45.1, 5.0)))
BASIN = Basin("out", 175.0, OUTLINE, interior=(UPPER,), rating=((0, 0), (1, 10), (2, 40)))
STATIONS = (
    Station("west", 45.05, 5.03, "rain"),
    Station("east", 45.05, 5.16, "rain"),
    Station("out", 45.05, 5.2, "flow"),
    Station("up", 45.05, 5.067, "flow"),
)


def at(hour):
    return START + 3600 * hour


def setup(basin=BASIN, thresholds=(), **flow):
    settings = AreaSettings.model_validate(
        {"monitors": ["flow"], "flow": flow, "thresholds": {"discharge": thresholds}}
    )
    return AreaSetup("river", settings, STATIONS, basin=basin)


def storm(hours, start=12, peak=12.0):
    """Hourly depths: five wet hours after `start`."""
    rain = np.zeros(hours)
    rain[start : start + 5] = peak * np.array([0.3, 0.8, 1, 0.6, 0.2])[: max(hours - start, 0)]
    return rain


def discharge(rain, area_km2, lag_h):
    """m³/s at any hour: a base flow, and 30% of the rain through a gamma response."""
    fine = np.arange(0, len(rain) + 24, 1 / 12)
    response = fine**2 * np.exp(-3 * fine / lag_h)
    flow = 0.08 + 0.3 * np.convolve(np.repeat(rain, 12), response / response.sum())[: len(fine)]
    return lambda hour: float(np.interp(hour, fine, flow)) * area_km2 / 3.6


def observations(rain, every_h=(1, 1), phase_h=(0, 0), lag_h=5, noise=0.01):
    """Both rain gauges hourly, and the outlet and the upper gauge, in time order."""
    random = np.random.default_rng(1)
    found = [
        GaugeReading(name, at(hour), float(depth), 3600)
        for hour, depth in enumerate(rain, 1)
        for name in ("west", "east")
    ]
    rivers = ("out", discharge(rain, 175, lag_h)), ("up", discharge(rain, 58, 0.6 * lag_h))
    for (name, flow), every, phase in zip(rivers, every_h, phase_h, strict=True):
        for hour in np.arange(1 + phase, len(rain) + 1e-9, every):
            error = math.exp(noise * random.standard_normal())
            found.append(FlowReading(name, round(at(hour)), flow(hour) * error))
    return sorted(found, key=lambda each: each.time)


def altered(found, station, since_h, until_h, change):
    """With `change` applied to one river gauge's discharge between these hours."""
    return [
        replace(each, discharge_m3_s=change(each.discharge_m3_s))
        if each.station == station and at(since_h) <= each.time <= at(until_h)
        else each
        for each in found
    ]


def run(found, area=None, refusal=None):
    """Every product, asked for after each time stamp. Readings may be refused for `refusal`."""
    area, products = area or Area(setup()), []
    for each, following in zip(found, [*found[1:], None], strict=True):
        try:
            area.update(each)
        except BadInput as error:
            if refusal is None or refusal not in str(error):
                raise
        if following is None or following.time != each.time:
            products += area.products(fields=False)
    return products


def forecasts(products, station="out"):
    """By hour of issue."""
    mine = (p for p in products if isinstance(p, Forecast) and p.station == station)
    return {round((p.time - START) / 3600, 4): p for p in mine}


def last_forecast(found, area=None, station="out"):
    """With no products asked for until the end."""
    area = area or Area(setup())
    for each in found:
        area.update(each)
    (forecast,) = forecasts(area.products(fields=False), station).values()
    return forecast


def write_case(folder, found, basin=BASIN, stations=STATIONS):
    write_basin(folder / "basin.json", basin)
    write_stations(folder / "stations.csv", stations)
    rain = [
        (iso(e.time), e.station, e.rain_mm, e.interval_s)
        for e in found
        if isinstance(e, GaugeReading)
    ]
    write_table(folder / "gauges.csv", ["time", "station", "rain_mm", "interval_s"], rain)
    flow = [(iso(e.time), e.station, e.discharge_m3_s) for e in found if isinstance(e, FlowReading)]
    write_table(folder / "flow.csv", ["time", "station", "discharge_m3_s"], flow)
