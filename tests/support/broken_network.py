"""A seeded simulation of a rain network that breaks in a storm.

`python -m tests.support.broken_network FIRST LAST` runs these seeds, and prints any that fail.

Each seed draws gauges, perhaps a radar and a river gauge, two storms, and a mixture of outages,
backlogs, wrong clocks, repeats, dead gauges and restarts. The messages go through the service's own
decoder, area and alert rules, on a simulated wall clock. Two things must hold:

1. Once most working gauges have delivered a storm, its alert is not clear at those gauges.
2. At the end, each working gauge's site has the right totals.
"""

import json
import logging
import random
import sys
from dataclasses import dataclass, field
from functools import partial

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.state import pack, unpack
from fieldcast.stream.model.basin import Basin
from fieldcast.stream.model.limits import FUTURE_S
from fieldcast.stream.model.observations import Message
from fieldcast.stream.model.places import Site, Station
from fieldcast.stream.model.products import Estimates
from fieldcast.stream.monitors.alerts import Alerts
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service.worker import JournalledArea

HOUR, DAY = 3600, 86_400
END = 1_800_000_000
THRESHOLD_MM = 20
CLOCK_ERRORS = [2 * DAY - END, -365 * DAY, -DAY, -5 * HOUR, -HOUR, 1200, HOUR, DAY, 365 * DAY]
TOLERANCE = 0.2
"""A site's estimate also draws on its neighbours, which differ, and of which some may be wrong."""


@dataclass
class Gauge:
    name: str
    kind: str
    interval_s: int
    catch: float
    """Its rain, as a share of the storm's."""
    fault: str | None = None
    clock_error: int = 0
    dies_at: float = float("inf")
    outage: tuple[float, float] = (0, 0)
    has_memory: bool = True
    """A counter with none sends no backlog, and its next total covers the outage."""
    delivered: dict = field(default_factory=dict)


class Scenario:
    """One seed's network and weather, and its messages as (arrival, message, gauge, time)."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.start = END - draw.choice([3, 3, 3, 3, 4, 4, 4, 6, 12, 27]) * HOUR
        early = draw.randrange(self.start + HOUR, END - 2 * HOUR + 1, HOUR)
        self.storms = [(early, draw.uniform(10, 40)), (END - 2700, draw.uniform(35, 70))]
        """Each lasts half an hour, and begins on a quarter hour."""
        self.host_error = draw.choice([0] * 8 + [-HOUR, -DAY])
        self.has_river = draw.random() < 0.15
        self.down = self._span(draw.random() < 0.3 or self.host_error, 3 * HOUR)
        self.host_set_at = draw.uniform(self.down[1], END - 60) if self.host_error else 0
        self.gauges = self._gauges()
        self.messages = [each for gauge in self.gauges for each in self._messages(gauge)]
        self.messages += self._river() if self.has_river else []
        self.messages += self._radar() if draw.random() < 0.15 else []
        self.messages.sort(key=lambda it: it[0])

    def rain_mm(self, since, until):
        overlaps = ((min(until, at + 1800) - max(since, at), mm) for at, mm in self.storms)
        return sum(max(seconds, 0) / 1800 * mm for seconds, mm in overlaps)

    def wall(self, time):
        """What the host's clock reads."""
        return time + self.host_error * (self.down[1] <= time < self.host_set_at)

    def setup(self):
        stations = [  # About 3 km apart.
            Station(gauge.name, 52 + 0.027 * (n // 3), 5 + 0.044 * (n % 3))
            for n, gauge in enumerate(self.gauges)
        ]
        rule = {"quantity": "rain_1h", "threshold": THRESHOLD_MM}
        settings = {
            "monitors": ["rain", "flow"] if self.has_river else ["rain"],
            "grid": {"nx": 4, "ny": 4},
            "alerts": {station.id: rule | {"site": station.id} for station in stations},
        }
        sites = [Site(station.id, station.lat, station.lon) for station in stations]
        basin = Basin("river", 50) if self.has_river else None
        stations += [Station("river", 52, 5, "flow")] * self.has_river
        return AreaSetup("city", AreaSettings.model_validate(settings), stations, sites, basin)

    def _span(self, happens, longest_s):
        """An outage. It ends before the last quarter of an hour, often within the last storm."""
        if not happens:
            return 0, 0
        end = self.random.choice([self.random.uniform(self.start, END - 900), END - 1000])
        return min(max(end - self.random.uniform(600, longest_s), self.start + 1000), end), end

    def _gauges(self):
        draw, count = self.random, self.random.randint(3, 7)
        interval_s = draw.choice([300, 900, 900])
        # A reading with no stamp cannot be dated while the host's clock is wrong.
        kinds = ["depth", "depth", "counter"] + ["unstamped"] * (not self.host_error)
        gauges = [
            Gauge(f"g{n}", draw.choice(kinds), interval_s, draw.uniform(0.93, 1.07))
            for n in range(count)
        ]
        begins, ends = self._span(draw.random() < 0.5, 22 * HOUR)
        for gauge in gauges:
            own = self._span(draw.random() < 0.25, 8 * HOUR)
            gauge.outage = (begins, ends - draw.uniform(0, 900)) if ends else own
        # If all lost their backlogs, nothing would tell when in the outage the rain fell.
        for gauge in gauges[: count // 2]:
            gauge.has_memory = gauge.kind != "counter" or draw.random() < 0.5
        for gauge in draw.sample(gauges, draw.randint(0, (count - 1) // 2)):
            gauge.fault = draw.choice(["dead", "clock", "clock"])
            if gauge.fault == "dead":
                gauge.dies_at = draw.uniform(self.start - HOUR, END)
            else:
                gauge.kind = draw.choice(["depth", "counter"])
                gauge.clock_error = draw.choice(CLOCK_ERRORS)
                # Rain that is dated before the other gauges began cannot be told from real rain.
                is_covered = self.storms[0][0] + gauge.clock_error >= self.start
                gauge.catch *= draw.choice([0, is_covered or gauge.clock_error < -DAY])
                gauge.interval_s = draw.choice([interval_s, 60 if END - self.start < DAY else 300])
        return gauges

    def _messages(self, gauge):
        draw, total, last, step = self.random, 100.0, 0, gauge.interval_s
        delay_s, upload_s = draw.uniform(0.5, 40), draw.choice([0.001, 0.05, 0.5])
        first = self.start - (HOUR if gauge.fault and draw.random() < 0.5 else 0)
        for number, time in enumerate(range(first, END + 1, step)):
            depth = round(gauge.catch * self.rain_mm(time - step, time), 3)
            total += depth
            body = {"total_mm": total} if gauge.kind == "counter" else {"rain_mm": depth}
            body |= {} if gauge.kind == "counter" else {"interval_s": step}
            body |= {} if gauge.kind == "unstamped" else {"time": time + gauge.clock_error}
            arrival = time + delay_s
            if gauge.outage[0] <= arrival < gauge.outage[1]:
                if not gauge.has_memory:
                    continue
                arrival = gauge.outage[1] + (time - gauge.outage[0]) / step * upload_s
            if gauge.kind == "unstamped":  # Their order is all that dates them.
                arrival = last = max(arrival, last)
            arrivals = [arrival] * (arrival < gauge.dies_at)
            if arrivals and gauge.kind != "unstamped" and draw.random() < 0.03:
                arrivals.append(min(arrival + draw.expovariate(1 / HOUR), END + 60))
            for each in arrivals:
                yield self._arrive(each + 1e-6 * number, f"gauge/{gauge.name}", body, gauge, time)

    def _river(self):
        error = self.random.choice([0, 0, *CLOCK_ERRORS])
        for time in range(self.start, END + 1, 900):
            body = {"time": time + error, "discharge_m3_s": 5 + self.random.random() / 10}
            yield self._arrive(time + 3, "flow/river", body, None, time)

    def _radar(self):
        """If its clock is wrong it sees no echo, so that it would hide the storm if it could."""
        error, outage = self.random.choice([0, 0, *CLOCK_ERRORS]), self._span(True, 8 * HOUR)
        grid = {"crs": "EPSG:4326", "x0": 4.9, "y0": 51.9, "dx": 0.1, "dy": 0.1, "nx": 4, "ny": 4}
        for time in range(self.start, END + 1, 300):
            mm = 0 if error else 0.7 * self.rain_mm(time - 300, time)
            body = {"time": time + error, "interval_s": 300, "unit": "mm", "grid": grid}
            arrival = outage[1] if outage[0] <= time + 50 < outage[1] else time + 50
            yield self._arrive(arrival, "radar/r", body | {"values": [[mm] * 4] * 4}, None, time)

    def _arrive(self, arrival, topic, body, gauge, time):
        """While the service is down the broker queues, and afterwards it delivers in order."""
        if self.down[0] <= arrival < self.down[1]:
            arrival = self.down[1] + 1e-4 * (arrival - self.down[0])
        elif arrival >= self.down[1]:
            arrival = max(arrival, self.down[1] + 1e-4 * (self.down[1] - self.down[0]))
        payload = json.dumps(body).encode()
        return (
            arrival,
            Message(f"fieldcast/city/in/{topic}", payload, self.wall(arrival)),
            gauge,
            time,
        )


class _Faults:
    def report(self, part, error):
        raise error


class Desk:
    """The service without its sockets, threads and files."""

    def __init__(self, setup):
        self.setup, self.totals = setup, {}
        self._start()

    def _start(self):
        self.alerts = Alerts(self.setup)
        new_area = partial(Area, self.setup)
        self.area = JournalledArea(self.setup, new_area, _Faults(), self.alerts.on_observation)

    def restart(self):
        area, alerts = unpack(pack(self.area.save())), unpack(pack(self.alerts.save()))
        self._start()
        self.area.restore(area)
        self.alerts.restore(alerts)

    def publish(self, now, *, every_window=True):
        """The hour's total comes first, and is all that the rules need."""
        self.alerts.is_host_clock_behind = self.area.future.blames_host
        for product in self.area.area.products(fields=False):
            self.alerts.on_product(product, now)
            if isinstance(product, Estimates):
                self.totals[product.quantity] = product
                if not every_window:
                    break
        self.alerts.tick(now)


def failure(seed):
    """What went wrong with this seed, or None."""
    scenario = Scenario(seed)
    desk, draw = Desk(scenario.setup()), scenario.random
    working = [gauge for gauge in scenario.gauges if not gauge.fault]
    restarts = [*(draw.uniform(scenario.start, END) for _ in range(2)), scenario.down[1]]
    following = [each[0] for each in scenario.messages[1:]] + [float("inf")]
    for (arrival, message, gauge, time), after in zip(scenario.messages, following, strict=True):
        _, _, refusal = desk.area.apply(message)
        assert not refusal or "ahead" in refusal or "in the future" in refusal, refusal
        if gauge:
            gauge.delivered[time] = gauge.catch * scenario.rain_mm(time - gauge.interval_s, time)
        if any(arrival <= at < after for at in restarts):
            desk.restart()
        wet = [it for it in working if _last_hour_mm(it, arrival) > 1.3 * THRESHOLD_MM]
        is_storm = 2 * len(wet) > len(working)
        # The service publishes when no input is waiting. In fair weather that is only sampled.
        if after - arrival > 1 and (is_storm or after > END + 60 or draw.random() < 0.03):
            desk.publish(message.received, every_window=after > END + 60)
            clear = {alert.name for alert in desk.alerts.current() if alert.state == "clear"}
            if is_storm and (missed := clear & {it.name for it in wet}):
                return f"clear at {sorted(missed)} in a storm, {END - arrival:.0f} s from the end"
    return _wrong_total(scenario, desk, working)


def _last_hour_mm(gauge, now):
    """What it has delivered of the hour up to now, not counting a reading that began before."""
    step = gauge.interval_s
    ends = range(int(now) // step * step, int(now) - HOUR + step, -step)
    return sum(gauge.delivered.get(end, 0) for end in ends)


def _wrong_total(scenario, desk, working):
    for quantity, seconds in ("rain_1h", HOUR), ("rain_3h", 3 * HOUR), ("rain_24h", DAY):
        found = desk.totals[quantity]
        if not END <= found.time <= END + 60 + FUTURE_S:
            return f"{quantity} is dated {found.time - END:+.0f} s"
        # A reading with no stamp may be dated up to an interval late, across a window's edge.
        least, most = (scenario.rain_mm(found.time - seconds + edge, END) for edge in (900, -900))
        for gauge in working:
            mm = found.mean[found.sites.index(gauge.name)] / gauge.catch
            if not (1 - TOLERANCE) * least <= mm <= (1 + TOLERANCE) * most:
                return f"{quantity} at {gauge.name} is {mm:.1f} mm, for {least:.1f} to {most:.1f}"
    return None


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seeds = range(int(sys.argv[1]), int(sys.argv[2]) + 1)
    failed = 0
    for each in seeds:
        if found := failure(each):
            failed += 1
            print(f"seed {each}: {found}", flush=True)
    print(f"{len(seeds) - failed:,} of {len(seeds):,} seeds hold")
    sys.exit(failed > 0)
