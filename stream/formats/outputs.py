"""Products as the payloads of the `out/` topics."""

import json
import math
from collections.abc import Iterator
from typing import Any

import msgpack

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.formats.arrays import encode_array, encode_grid
from fieldcast.stream.formats.inputs import hypocentre_values, peak_values
from fieldcast.stream.formats.topics import Publication, output_topic
from fieldcast.stream.model import products
from fieldcast.stream.model.observations import Message
from fieldcast.stream.model.quantities import exceedance_layer
from fieldcast.stream.model.times import iso
from fieldcast.stream.specs import describe

VERSION = 1
_STATISTICS = ("mean", "median", "std", "q05", "q95")
_ENSEMBLE_BYTES = 16 * 2**20
"""Members are spread over several messages past this, to stay within brokers' limits."""

Body = dict[str, Any]


class Encoder:
    """Encodes one area's products. `seq` is the number of the last field, and only grows."""

    def __init__(self, area: str, seq: int = 0) -> None:
        self.area = area
        self.seq = seq
        self._sites: dict[str, dict[str, Body]] = {}

    def encode(self, product: products.Product) -> list[Publication]:
        """Nothing for a product that has no topic."""
        match product:
            case products.Field():
                self.seq += 1
                return [self._binary("field", product.quantity, _field(product, self.seq), True)]
            case products.Estimates():
                return [self._json("site", *site) for site in self._merge(product)]
            case products.Forecast():
                return [self._json("forecast", product.station, _forecast(product))]
            case products.Ensemble():
                return [self._binary("ensemble", product.quantity, b) for b in _ensemble(product)]
            case products.Wave():
                return [self._binary("wave", product.site, _wave(product))]
            case products.Earthquake():
                return [self._json("event", None, _earthquake(product))]
            case products.Flag():
                kind = f"flag/{product.monitor}/{product.check}"
                return [self._json(kind, product.station, _flag(product))]
            case products.Alert():
                return [self._json("alert", product.name, _alert(product))]
        return []

    def rejection(self, message: Message, reason: str) -> Publication:
        body = {
            "time": iso(message.received),
            "topic": message.topic[:500],
            "reason": reason,
            "bytes": message.size,
            "start": message.payload[:200].decode(errors="backslashreplace"),
        }
        return self._json("rejected", None, body, retain=False)

    def _merge(self, estimates: products.Estimates) -> Iterator[tuple[str, Body]]:
        """A site's message holds the latest of every quantity, so one subscription is enough."""
        time = iso(estimates.time)
        unit = describe(estimates.quantity).unit
        shared = {"unit": unit, "time": time, "covered": estimates.covered}
        columns = {name: _numbers(getattr(estimates, name)) for name in _STATISTICS}
        columns |= {exceedance_layer(t): _numbers(p) for t, p in estimates.exceedance.items()}
        for at, site in enumerate(estimates.sites):
            known = self._sites.setdefault(site, {})
            known[estimates.quantity] = shared | {name: columns[name][at] for name in columns}
            yield site, {"site": site, "time": time, "quantities": known}

    def _json(self, kind: str, name: str | None, body: Body, retain: bool = True) -> Publication:
        payload = json.dumps({"v": VERSION} | body, separators=(",", ":")).encode()
        return Publication(output_topic(self.area, kind, name), payload, retain)

    def _binary(self, kind: str, name: str, body: Body, retain: bool = False) -> Publication:
        payload = msgpack.packb({"v": VERSION} | body, default=lambda scalar: scalar.item())
        return Publication(output_topic(self.area, kind, name), payload, retain)


def _number(value: float | None) -> float | None:
    """Six digits, and null for what JSON cannot hold."""
    return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None


def _numbers(values: Floats) -> list[float | None]:
    return [_number(value) for value in values.tolist()]


def _map(product: products.Field | products.Ensemble) -> Body:
    return {
        "quantity": product.quantity,
        "unit": describe(product.quantity).unit,
        "time": iso(product.time),
        "grid": encode_grid(product.grid),
    }


def _field(field: products.Field, seq: int) -> Body:
    layers = {name: encode_array(values) for name, values in field.layers.items()}
    about = {"seq": seq, "covered": field.covered, "event": field.event}
    return _map(field) | about | {"layers": layers}


def _ensemble(ensemble: products.Ensemble) -> Iterator[Body]:
    count = len(ensemble.members)
    shared = _map(ensemble) | {"interval_s": ensemble.interval_s, "seed": ensemble.seed}
    step = max(_ENSEMBLE_BYTES // (4 * ensemble.grid.nx * ensemble.grid.ny), 1)
    for first in range(0, count, step):
        members = [encode_array(member) for member in ensemble.members[first : first + step]]
        yield shared | {"count": count, "first": first, "members": members}


def _forecast(forecast: products.Forecast) -> Body:
    chances = {level: _number(chance) for level, chance in forecast.exceedance.items()}
    observed, rain = forecast.observed, forecast.rain_mm
    return {
        "station": forecast.station,
        "quantity": "discharge",
        "unit": describe("discharge").unit,
        "time": iso(forecast.time),
        "lead_s": [round(lead) for lead in forecast.lead_s.tolist()],
        **{name: _numbers(getattr(forecast, name)) for name in _STATISTICS},
        "levels": {
            name: {"discharge": level, "probability": chances.get(level)}
            for name, level in forecast.levels.items()
        },
        **{exceedance_layer(level): chance for level, chance in chances.items()},
        "observed": observed and {"time": iso(observed[0]), "discharge": _number(observed[1])},
        "rain_mm": rain and {"mean": _number(rain[0]), "std": _number(rain[1])},
        "rain_std": None if forecast.rain_std is None else _numbers(forecast.rain_std),
    }


def _wave(wave: products.Wave) -> Body:
    layers = {"mean": wave.mean, "std": wave.std, "samples": wave.samples}
    channels = {
        code: {name: encode_array(layer[code]) for name, layer in layers.items() if code in layer}
        for code in wave.mean
    }
    return {
        "site": wave.site,
        "time": iso(wave.time),
        "rate_hz": wave.rate_hz,
        "unit": wave.unit,
        "delay_s": wave.delay_s,
        "method": wave.method,
        "channels": channels,
    }


def _earthquake(event: products.Earthquake) -> Body:
    stations = [
        {"id": station.id, "lat": station.lat, "lon": station.lon}
        | {key: _number(value) for key, value in peak_values(peaks).items()}
        | {"lower_bound": peaks.lower_bound}
        for station, peaks in event.peaks
    ]
    return {
        "id": event.id,
        "start": iso(event.start),
        "time": iso(event.time),
        "end": None if event.end is None else iso(event.end),
        "hypocentre": event.hypocentre and hypocentre_values(event.hypocentre),
        "stations": stations,
    }


def _flag(flag: products.Flag) -> Body:
    names = ("station", "monitor", "check", "raised", "reason")
    return {name: getattr(flag, name) for name in names} | {"time": iso(flag.time)}


def _alert(alert: products.Alert) -> Body:
    names = ("name", "state", "stale", "sequence", "severity", "quantity", "threshold", "where")
    return {name: getattr(alert, name) for name in names} | {
        "unit": describe(alert.quantity).unit,
        "probability": _number(alert.probability),
        "since": iso(alert.since),
        "time": iso(alert.time),
    }
