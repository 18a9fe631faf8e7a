"""Forecasts of a made-up flood with the default constants; the gauge falls silent at hour 30."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.observations import FlowReading, GaugeReading
from fieldcast.stream.model.places import Station
from fieldcast.stream.model.products import Forecast
from fieldcast.stream.monitors.area import Area

hours = np.arange(48)
rain = 9 * np.exp(-(((hours - 14) / 4) ** 2)) + 6 * np.exp(-(((hours - 33) / 2) ** 2))
response = hours * (np.exp(-hours / 2) + 0.03 * np.exp(-hours / 10))
flow = 5 + 0.25 * 150 / 3.6 * np.convolve(rain, response / response.sum())[: len(hours)]

stations = [Station("hill", 45.05, 5.0, "rain"), Station("bridge", 45.0, 5.1, "flow")]
area = Area(
    AreaSetup("valley", AreaSettings(monitors=("flow",)), stations, (), Basin("bridge", 150))
)
figure = Figure(figsize=(8, 3.6), layout="constrained")
above, axes = figure.subplots(2, sharex=True, height_ratios=(1, 4))
for hour in hours.tolist():
    area.update(GaugeReading("hill", 3600 * hour, float(rain[hour]), 3600))
    if hour <= 30:
        area.update(FlowReading("bridge", 3600 * hour, float(flow[hour])))
    for product in area.products(fields=False):
        if isinstance(product, Forecast) and hour in (7, 14, 21, 28, 35):
            ahead = hour + product.lead_s / 3600
            band = axes.fill_between(ahead, product.q05, product.q95, color="C0", alpha=0.25)
            (mean,) = axes.plot(ahead, product.mean, "C0")
(read,) = axes.plot(hours[:31], flow[:31], "k.")
(unseen,) = axes.plot(hours[30:], flow[30:], "k:")
axes.legend([read, unseen, mean, band], ["readings", "unseen", "forecast", "90%"], frameon=False)
axes.set(xlabel="hours", ylabel="m³/s")
above.bar(hours - 0.5, rain, color="0.6")
above.set_ylabel("mm")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_suffix(".png"), dpi=90)
