"""Real earthquakes with a third of the stations damaged: the error and coverage of the last map.

The recordings lie beside the checkout. The truth is what each station measured undamaged.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.case import Case
from fieldcast.stream.model.observations import Hypocentre, Observation, PeakReading, Waveform
from fieldcast.stream.model.places import Site, axis
from fieldcast.stream.model.products import Earthquake, Estimates
from fieldcast.stream.monitors.refit import InlineExecutor
from fieldcast.stream.monitors.shaking.monitor import ShakingMonitor

CASES = Path(__file__).parents[2] / "shared" / "cases"
FAULTS = "stop", "clip", "gap", "clock step", "vertical only", "dead"
_SEEDS = 5
_ROUNDING = 0.01
"""A level this near an interval is in it, since an exact station's interval has no width."""

Damage = Callable[[Waveform], Waveform | None]


def damage(fault: str, record: Sequence[Waveform], rng: np.random.Generator) -> Damage:
    """What a fault does to each of a station's packets. It strikes at about the station's peak."""
    codes = sorted({packet.channel for packet in record})
    offsets = {
        c: np.median(np.hstack([p.samples for p in record if p.channel == c])) for c in codes
    }
    sizes = [np.abs(packet.samples - offsets[packet.channel]).max() for packet in record]
    start = record[int(np.argmax(sizes))].time + rng.uniform(-6, 2)
    limit, gap_s = max(sizes) * rng.uniform(0.15, 0.7), rng.uniform(2, 10)
    step_s, noise = rng.choice([-300.0, -5.0, 5.0, 300.0]), max(sizes) / 5000

    def damaged(packet: Waveform) -> Waveform | None:
        offset, is_after = offsets[packet.channel], packet.end > start
        match fault:
            case "stop":
                return None if is_after else packet
            case "gap":
                return None if is_after and packet.time < start + gap_s else packet
            case "clock step":
                return replace(packet, time=packet.time + step_s * is_after)
            case "vertical only":
                return packet if axis(packet.channel) == "z" else None
            case "clip":
                return replace(packet, samples=packet.samples.clip(offset - limit, offset + limit))
        return replace(packet, samples=rng.normal(offset, noise, len(packet.samples)))

    return damaged


def last_map(
    setup: AreaSetup, observations: Sequence[Observation]
) -> tuple[dict[str, Estimates], dict[str, PeakReading]]:
    """The last estimates by quantity, and the last event's table by station."""
    monitor = ShakingMonitor(setup, InlineExecutor())
    for observation in observations:
        monitor.update(observation)
    monitor.finish()
    products = list(monitor.products(fields=False))
    table = [each for each in products if isinstance(each, Earthquake)][-1].peaks
    estimates = {each.quantity: each for each in products if isinstance(each, Estimates)}
    return estimates, {station.id: peaks for station, peaks in table}


def trial(
    setup: AreaSetup,
    observations: Sequence[Observation],
    truth: dict[str, PeakReading],
    seed: int,
    *,
    leave_out: bool = False,
) -> dict[tuple[str, str], np.ndarray]:
    """By ("damaged" or "withheld", quantity): (2, stations) errors, and whether each is covered.

    A third of the stations are damaged, or with `leave_out` absent, with a chance that falls with
    their rank in distance from the source. A quarter of the others are withheld.
    """
    rng = np.random.default_rng(seed)
    source = next(each for each in observations if isinstance(each, Hypocentre))
    east = np.cos(np.radians(source.lat))
    stations = sorted(
        (each for each in setup.stations if each.id in truth and not truth[each.id].lower_bound),
        key=lambda each: np.hypot(each.lat - source.lat, east * (each.lon - source.lon)),
    )
    weights = np.exp(-3 * np.linspace(0, 1, len(stations)))
    struck = rng.choice(len(stations), len(setup.stations) // 3, False, weights / weights.sum())
    withheld = rng.permutation(np.setdiff1d(range(len(stations)), struck))[::4]
    changes: dict[str, Damage] = {stations[row].id: lambda _: None for row in (*struck, *withheld)}
    for number, row in enumerate(() if leave_out else struck):
        name = stations[row].id
        record = [p for p in observations if isinstance(p, Waveform) and p.station == name]
        changes[name] = damage(FAULTS[(number + seed) % len(FAULTS)], record, rng)
    sent = [
        changes[each.station](each)
        if isinstance(each, Waveform) and each.station in changes
        else each
        for each in observations
    ]
    sites = [Site(s.id, s.lat, s.lon, s.vs30) for s in (stations[i] for i in (*struck, *withheld))]
    estimates, _ = last_map(replace(setup, sites=sites), [each for each in sent if each])
    scores = {}
    for quantity, level in (("pga", np.log), ("intensity", np.asarray)):
        found, true = estimates[quantity], level([getattr(truth[s.id], quantity) for s in sites])
        covered = (level(found.q05) - _ROUNDING < true) & (true < level(found.q95) + _ROUNDING)
        both = np.array([level(found.median) - true, covered])
        scores["damaged", quantity], scores["withheld", quantity] = np.hsplit(both, [len(struck)])
    return scores


def run() -> Iterator[Figure]:
    if not (folders := sorted(CASES.glob("warn-*"))):
        print(f"  skipped: there are no recordings in {CASES}")
    for folder in folders:
        case = Case(folder)
        setup = case.setup(AreaSettings(monitors=("shaking",)))
        observations = [observation for _, observation in case.stamped(setup)]
        truth = last_map(setup, observations)[1]
        bounds = sum(peaks.lower_bound for peaks in truth.values())
        yield Figure(f"{folder.name}: lower bounds with no damage", bounds, f"of {len(truth)}")
        ours, without = (
            [trial(setup, observations, truth, seed, leave_out=out) for seed in range(_SEEDS)]
            for out in (False, True)
        )
        for place, quantity in ours[0]:
            (errors, covered), (others, _) = (
                np.hstack([each[place, quantity] for each in trials]) for trials in (ours, without)
            )
            what = f"{folder.name}, {quantity} at {len(errors)} {place}:"
            yield Figure(f"{what} RMSE", np.sqrt(np.mean(errors**2)), "")
            yield Figure(f"{what} with the damaged left out", np.sqrt(np.mean(others**2)), "")
            yield Figure(f"{what} bias", errors.mean(), "")
            yield Figure(f"{what} cover90", covered.mean(), "", at_least=0.8)
