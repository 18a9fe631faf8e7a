"""100,000 mixed QoS 1 messages, through ten kills of the service and three broker restarts."""

import tempfile
import threading
import time
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure
from fieldcast.stream.config.load import load_config
from fieldcast.stream.demo.bay import Bay
from fieldcast.stream.demo.sensors import DemoNetworks
from fieldcast.stream.demo.valley import Valley
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.formats.decoder import Decoder
from fieldcast.stream.formats.inputs import encode
from fieldcast.stream.formats.subscriber import decode_field
from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message, Outcome
from fieldcast.stream.model.products import Field
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service.storage.journal import JournalReader
from tests.support.brokers import Broker, Client, Mosquitto, wait_until
from tests.support.service import Service

MESSAGES = 100_000
FAULTS = "kkbkkkbkkkbkk"
"""In order: `k` kills the service, and `b` restarts the broker."""
START = 1_700_006_400.0


def small_demo(folder: Path) -> dict[str, dict]:
    """The demo's areas, with its files written to `folder`, on coarse grids."""
    areas = tomllib.loads(DemoNetworks().write_config(folder).read_text(encoding="utf-8"))["areas"]
    areas["valley"] |= {"grid": {"nx": 40, "ny": 30}, "ensemble": {"members": 2}}
    # At their usual pace, the waves monitor's refits would be most of an accelerated run.
    sites = folder / areas["bay"]["sites"]
    sites.write_text("".join(sites.read_text().splitlines(keepends=True)[:2]))
    areas["bay"] |= {"grid": {"nx": 40, "ny": 30}, "waves": {"refit_s": 300, "realisations": 1}}
    return areas


def mixed_messages() -> Iterator[Publication]:
    """Gauges, radar, river gauges, miniSEED and events, with some repeats and some nonsense."""
    valley, bay = Valley().steps(START), Bay().seconds(START)
    while True:
        readings = [("valley", each) for each in next(valley)]
        readings += [("bay", each) for each in chain(next(bay), next(bay))]
        step = [encode(area, reading) for area, reading in readings]
        yield from step
        yield step[1]
        yield Publication(step[1].topic, b"nonsense " + step[1].payload)


def disturb(service: Service, broker: Broker, messages: list[Publication]) -> None:
    """Each fault strikes while messages are on their way."""

    def send(part: list[Publication]) -> None:
        for message in part:
            client.publish(message.topic, message.payload)
        client.flush()

    size = -(-len(messages) // len(FAULTS))
    with Client(broker.url) as client:
        for at, fault in enumerate(FAULTS):
            before = service.metric("fieldcast_messages_total")
            sender = threading.Thread(target=send, args=[messages[at * size : (at + 1) * size]])
            sender.start()
            service.wait_for_messages(before + 200)
            if fault == "k":
                service.kill()
                service.start()
            else:
                broker.stop()
                broker.start()
            sender.join()


def journalled(folder: Path) -> Iterator[Publication]:
    with closing(JournalReader(folder)) as journal:
        position, head = journal.span()
        while position < head:
            entries, position = journal.read(position)
            yield from (Publication(message.topic, message.payload) for _, message in entries)


def undisturbed(config: Path, name: str, messages: list[Publication]) -> tuple[int, list[Field]]:
    """How many messages an area accepts with nothing in their way, and its final fields."""
    setup = load_area(name, load_config(config).areas[name])
    area, decoder, accepted = Area(setup), Decoder(setup), 0
    for each in messages:
        if each.topic.startswith(f"fieldcast/{name}/"):
            try:
                found = decoder.decode(Message(each.topic, each.payload, time.time()))
            except BadInput:
                continue
            accepted += Outcome.ACCEPTED in [area.update(observation) for observation in found]
    products = area.products(fields=True)
    return accepted, list({p.quantity: p for p in products if isinstance(p, Field)}.values())


def largest_difference(client: Client, area: str, fields: list[Field]) -> float:
    differences = []
    for field in fields:
        topic = f"fieldcast/{area}/out/field/{field.quantity}"
        live = decode_field(wait_until(lambda topic=topic: client.payloads(topic), topic)[-1])
        mean = field.layers["mean"]
        differences.append(np.abs(live.layers["mean"] - mean).max() / (np.abs(mean).max() or 1))
    return float(np.max(differences))


def run() -> Iterator[Figure]:
    messages = list(islice(mixed_messages(), MESSAGES))
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name, "broker")) as broker:
        folder = Path(name)
        areas = small_demo(folder)
        areas["bay"]["monitors"] = ["shaking"]
        with Service(folder, {"mqtt": {"url": broker.url}, "areas": areas}) as service:
            disturb(service, broker, messages)
            with Client(broker.url, "fieldcast/+/out/rejected") as client:
                # Mosquitto keeps the order, so these come back once all else has been applied.
                for area in areas:
                    client.publish(f"fieldcast/{area}/in/the-end", b"")
                service.wait_until(
                    lambda: sum(b"the-end" in m.payload for m in client.received) == 2, timeout=900
                )
            service.stop()
            # The next run's status has the totals, and its fields are what the state gives.
            service.start()
            with Client(broker.url, "fieldcast/+/status", "fieldcast/+/out/field/#") as client:
                counted, difference = [], 0.0
                for area in areas:
                    accepted, fields = undisturbed(service.path, area, messages)
                    totals = client.json(f"fieldcast/{area}/status")[-1]["messages"]
                    counted.append(totals["accepted"] - accepted)
                    difference = max(difference, largest_difference(client, area, fields))
        stored = Counter(chain(*(journalled(folder / "state/areas" / area) for area in areas)))

    sent = Counter(messages)
    yield Figure("Sent, through 10 service kills and 3 broker restarts", len(messages), "messages")
    yield Figure("Delivered again after a fault", (stored - sent).total() - len(areas), "messages")
    yield Figure("Missing from the journal", (sent - stored).total(), "messages", at_most=0)
    yield Figure(
        "Accepted only by an undisturbed run",
        sum(max(-n, 0) for n in counted),
        "messages",
        at_most=0,
    )
    yield Figure("Counted twice", sum(max(n, 0) for n in counted), "messages", at_most=0)
    yield Figure(
        "Final fields against an undisturbed run's", difference, "of the peak", at_most=1e-5
    )
