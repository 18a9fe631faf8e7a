"""An area's products and status as plain data, for the page's controls, panels and stations."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fieldcast.estimators.arrays import Floats
from fieldcast.stream.area_status import Arrival
from fieldcast.stream.formats.maps import geojson, palettes
from fieldcast.stream.model.observations import STATION_KINDS
from fieldcast.stream.model.products import Earthquake, Estimates, Wave
from fieldcast.stream.model.quantities import threshold
from fieldcast.stream.model.times import iso
from fieldcast.stream.specs import MONITORS, describe, monitor_of, spec
from fieldcast.stream.web.freshness import freshness
from fieldcast.stream.web.map_history import MapFrame
from fieldcast.stream.web.page_data import WAVE_S, PageData

_MOST_SITES = 200
_MOST_WAVE_SITES = 12
_STRONGEST_STATIONS = 3
_WAVE_COLUMNS = 240
_LEAST_PAST_S = 12 * 3600


def summary(area: PageData) -> dict[str, Any]:
    """What the page shows of every area, chosen or not."""
    now = area.clock()
    monitors = area.setup.settings.monitors
    waiting = (spec(name).before_first_map for name in MONITORS if name in monitors)
    return {
        "name": area.setup.name,
        "monitors": {monitor: freshness(monitor, area.status, now) for monitor in monitors},
        "before_first_map": next(filter(None, waiting), None),
        "recorded_time": area.setup.settings.recorded_time,
        "behind_s": area.status.backlog_age_s(now),
        "alerts": _alerts(area),
    }


def panels(area: PageData, quantity: str) -> dict[str, Any]:
    """The chosen area in full, with its sites' estimates of `quantity`."""
    maps = sorted(area.frames().items(), key=lambda item: _rank(item[0]))
    sites = [estimates for estimates in area.estimates() if estimates.quantity == quantity]
    return {
        "maps": [_map(area, frames) for _, frames in maps],
        "sites": _sites(sites[0]) if sites else None,
        "rivers": _rivers(area),
        "earthquakes": [_earthquake(earthquake) for earthquake in reversed(area.earthquakes())],
        "waves": [_wave(area, kept) for kept in list(area.waves().values())[:_MOST_WAVE_SITES]],
    }


def stations(area: PageData) -> dict[str, Any]:
    """GeoJSON. `health` is `ok`, `flagged`, `silent`, or `unheard` since the service started."""
    now = area.clock()
    # A reading that waits in a backlog is no fault of its station.
    read_up_to = now - area.status.backlog_age_s(now)
    flags = defaultdict(list)
    for flag in area.status.flags():
        flags[flag.station].append(f"{flag.check}: {flag.reason}")
    known = area.status.stations()
    details = {}
    for station, latest in known:
        details[station.id] = {
            "kind": station.kind or (STATION_KINDS.get(latest.kind) if latest else None),
            "health": _health(latest, station.id in flags, read_up_to),
            "flags": flags.get(station.id, []),
            "time": iso(round(latest.time)) if latest else None,
            "age_s": round(now - latest.received) if latest else None,
        }
    return geojson.stations((station for station, _ in known), details)


def _health(latest: Arrival | None, flagged: bool, now: float) -> str:
    if latest and latest.is_silent(now):
        return "silent"
    if flagged:
        return "flagged"
    return "ok" if latest else "unheard"


def _alerts(area: PageData) -> list[dict[str, Any]]:
    """A rule that has not been evaluated yet is unknown, never clear."""
    unevaluated: dict[str, dict[str, Any]] = {
        name: {
            "name": name,
            "state": "unknown",
            "quantity": rule.quantity,
            "threshold": rule.threshold,
            "where": rule.site or "",
            "severity": rule.severity,
        }
        for name, rule in area.setup.alerts.items()
    }
    evaluated = {name: asdict(alert) for name, alert in area.status.alerts().items()}
    return [
        alert | _named(alert["quantity"]) | {"monitor": monitor_of(alert["quantity"])}
        for alert in (unevaluated | evaluated).values()
    ]


def _named(quantity: str) -> dict[str, str]:
    return {"title": describe(quantity).title, "unit": palettes.printed_unit(quantity)}


def _rank(quantity: str) -> tuple[int, float]:
    return MONITORS.index(monitor_of(quantity)), describe(quantity).order


def _map(area: PageData, frames: Sequence[MapFrame]) -> dict[str, Any]:
    field = frames[-1].field
    quantity, monitor = field.quantity, monitor_of(field.quantity)
    described, estimate = describe(quantity), palettes.estimate_layer(field)
    levels = {name: threshold(name) for name in field.layers}
    chances = sorted((level, name) for name, level in levels.items() if level is not None)
    # An event's peaks do not change between earthquakes.
    published = None if described.is_event_peak else frames[-1].published
    return {
        "quantity": quantity,
        "group": described.group or monitor.capitalize(),
        "short": described.button or described.title,
        "statistic": estimate,
        "layers": [[estimate, palettes.estimate_name(quantity, estimate)], ["std", "Uncertainty"]]
        + [[name, f"Chance > {level:g}"] for level, name in chances],
        "frames": [[frame.number, frame.field.time] for frame in frames],
        **_named(quantity),
        **freshness(monitor, area.status, area.clock(), published),
    }


def _sites(estimates: Estimates) -> dict[str, Any]:
    """The highest first."""
    shown = getattr(estimates, palettes.estimate_layer(estimates))
    order = np.argsort(-shown, kind="stable")[:_MOST_SITES]
    columns = {
        "estimate": shown,
        "mean": estimates.mean,
        "q05": estimates.q05,
        "q95": estimates.q95,
    }
    numbers = {name: _numbers(values[order]) for name, values in columns.items()}
    return {
        "quantity": estimates.quantity,
        "time": estimates.time,
        "rows": [
            {"id": estimates.sites[site]} | {name: column[i] for name, column in numbers.items()}
            for i, site in enumerate(order)
        ],
    }


def _rivers(area: PageData) -> list[dict[str, Any]]:
    rivers = []
    for forecast, published, flows in area.forecasts():
        earliest = forecast.time - max(_LEAST_PAST_S, float(forecast.lead_s[-1]))
        levels = sorted(forecast.levels.items(), key=lambda level: level[1])
        chances = _numbers([forecast.exceedance.get(value, math.nan) for _, value in levels])
        rivers.append(
            {
                "station": forecast.station,
                "time": forecast.time,
                "times": (forecast.time + forecast.lead_s).tolist(),
                "mean": _numbers(forecast.mean),
                "q05": _numbers(forecast.q05),
                "q95": _numbers(forecast.q95),
                "observed": [flow for flow in flows if flow[0] >= earliest],
                "levels": [
                    {"name": name, "value": value, "probability": chance}
                    for (name, value), chance in zip(levels, chances, strict=True)
                ],
                **freshness("flow", area.status, area.clock(), published),
            }
        )
    return rivers


def _earthquake(earthquake: Earthquake) -> dict[str, Any]:
    peaks = sorted(
        (peak for _, peak in earthquake.peaks),
        key=lambda peak: (-math.inf if peak.intensity is None else peak.intensity, peak.pga or 0),
        reverse=True,
    )
    strongest = [
        {
            "id": peak.station,
            "intensity": peak.intensity,
            "pga": peak.pga,
            "lower_bound": peak.lower_bound,
        }
        for peak in peaks[:_STRONGEST_STATIONS]
    ]
    scale, top = palettes.legend("intensity"), peaks[0].intensity if peaks else None
    rank = -1 if top is None else int(np.searchsorted(scale.edges, top, side="right")) - 1
    return {
        "id": earthquake.id,
        "start": earthquake.start,
        "ended": earthquake.end is not None,
        "hypocentre": asdict(earthquake.hypocentre) if earthquake.hypocentre else None,
        "stations": len(peaks),
        "strongest": strongest,
        "label": scale.labels[rank] if rank >= 0 else "?" if top is None else "0",
        "colour": scale.colours[max(rank, 0)],
    }


def _wave(area: PageData, stretches: Sequence[tuple[Wave, float]]) -> dict[str, Any]:
    newest, published = stretches[-1]
    waves = [wave for wave, _ in stretches if wave.unit == newest.unit]
    end = newest.time + max(map(len, newest.mean.values()), default=0) / newest.rate_hz
    return {
        "site": newest.site,
        "end": end,
        "span_s": WAVE_S,
        "unit": newest.unit.replace("s2", "s²"),
        "delay_s": newest.delay_s,
        "channels": [{"code": code, **_envelope(waves, code, end)} for code in newest.mean],
        **freshness("waves", area.status, area.clock(), published),
    }


def _envelope(waves: Sequence[Wave], code: str, end: float) -> dict[str, Any]:
    """The extremes within each column of the plot, so that thinning hides no peak."""
    waves = [wave for wave in waves if code in wave.mean]
    times = np.concatenate([w.time + np.arange(len(w.mean[code])) / w.rate_hz for w in waves])
    mean = np.concatenate([wave.mean[code] for wave in waves], dtype=float)
    std = np.concatenate([wave.std[code] for wave in waves], dtype=float)
    column = np.floor(((times - end) / WAVE_S + 1) * _WAVE_COLUMNS).astype(int)
    shown = (column >= 0) & (column < _WAVE_COLUMNS)
    low, high, spread = np.full((3, _WAVE_COLUMNS), np.nan)
    np.fmin.at(low, column[shown], mean[shown])
    np.fmax.at(high, column[shown], mean[shown])
    np.fmax.at(spread, column[shown], std[shown])
    return {"low": _numbers(low), "high": _numbers(high), "std": _numbers(spread)}


def _numbers(values: Floats | Sequence[float]) -> list[float | None]:
    """To four figures, with None where JSON has no number."""
    return [float(f"{v:.4g}") if math.isfinite(v) else None for v in np.asarray(values).tolist()]
