"""The service: some areas, and the embedded broker if the config names no other."""

import asyncio
import contextlib
import gc
import logging
import sys
from collections.abc import AsyncIterator, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.config.load import Config
from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.limits import PAYLOAD_BYTES
from fieldcast.stream.service.dispatch import Display
from fieldcast.stream.service.live_area import LiveArea, Shared
from fieldcast.stream.service.metrics import Metrics
from fieldcast.stream.service.mqtt.client import tls_context
from fieldcast.stream.service.mqtt.embedded import embedded_broker
from fieldcast.stream.service.out_of_memory import ending_if_out_of_memory, watching_memory
from fieldcast.stream.service.storage.crash_guard import crash_report
from fieldcast.stream.service.storage.files import locked
from fieldcast.stream.service.storage.journal import check_journal_format
from fieldcast.stream.service.storage.snapshots import Snapshots

_SWITCH_S = 0.0005
"""How long a busy worker may keep the interpreter from the event loop; Python's own is 5 ms."""
_YOUNG_OBJECTS = 50_000
"""New objects between garbage collections. Python's own 700 would slow a burst of packets."""
_IN_USE = "stop the other fieldcast, or give each its own areas with --area"

log = logging.getLogger(__name__)


class Service:
    """The areas that one process runs."""

    def __init__(self, areas: list[LiveArea], mqtt: MqttSettings) -> None:
        self.broker_url = ", ".join(map(str, mqtt.addresses))
        self._areas = areas

    def not_ready(self) -> str | None:
        """Why input cannot be taken, if it cannot."""
        problems = [f"{area.name}: {area.problem}" for area in self._areas if area.problem]
        return "; ".join(problems) or None

    async def ready(self) -> None:
        while self.not_ready():  # noqa: ASYNC110 (only at the start, and there is no one event)
            await asyncio.sleep(0.02)

    async def run(self, stop: asyncio.Event) -> None:
        """Run until `stop` is set. If an area fails, the others stop cleanly before it raises."""
        for area in self._areas:
            await asyncio.to_thread(area.restore)
        with _responsive():
            running = [asyncio.create_task(area.run(stop)) for area in self._areas]
            try:
                await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            finally:
                stop.set()
                await asyncio.wait(running)
        for task in running:
            task.result()


@contextlib.asynccontextmanager
async def open_service(
    config: Config,
    statuses: Mapping[str, AreaStatus],
    displays: Mapping[str, Display],
    registry: CollectorRegistry,
) -> AsyncIterator[Service]:
    """Lock the areas' state, and start the broker if it is ours to start."""
    _check(config)
    state, mqtt = config.state, config.mqtt
    with watching_memory(), contextlib.ExitStack() as resources:
        for name in statuses:
            resources.enter_context(locked(state.area_dir(name) / "lock", _IN_USE))
            # Before anything is written, so that the later release finds its state as it left it.
            check_journal_format(state.area_dir(name))
            Snapshots(state.area_dir(name)).check_formats()
        async with contextlib.AsyncExitStack() as stack:
            on_broker_failure = None
            if not mqtt.url:
                broker = await stack.enter_async_context(
                    embedded_broker(mqtt, state.dir / "broker")
                )
                most_bytes = min(mqtt.max_message_bytes or PAYLOAD_BYTES, PAYLOAD_BYTES)
                changes = {"url": str(broker.address), "max_message_bytes": most_bytes}
                mqtt = mqtt.model_copy(update=changes)
                on_broker_failure = broker.on_connection_failed
                log.info("the embedded broker is at %s", broker.address)
            crashed = resources.enter_context(crash_report(state.area_dir(min(statuses)) / "crash"))
            shared = Shared(state, mqtt, Metrics(registry), crashed, on_broker_failure)
            with ending_if_out_of_memory():
                areas = [
                    LiveArea(statuses[name], displays[name], shared, resources) for name in statuses
                ]
                ProcessCollector(registry=registry)
                yield Service(areas, mqtt)


def _check(config: Config) -> None:
    """Refuse a mistaken config at the start, since trying again would not mend it."""
    config.mqtt.password()
    if any(address.tls for address in config.mqtt.addresses):
        tls_context(config.mqtt)
    for name, area in config.areas.items():
        folder = area.radar.folder
        if folder and not folder.is_dir():
            raise BadInput(f"areas.{name}.radar.folder: {folder} is not a folder")


@contextlib.contextmanager
def _responsive() -> Iterator[None]:
    """Keep the interpreter's own pauses short."""
    usual, thresholds = sys.getswitchinterval(), gc.get_threshold()
    gc.set_threshold(_YOUNG_OBJECTS)
    sys.setswitchinterval(_SWITCH_S)
    gc.freeze()  # A full collection would stop every thread to walk all that was imported.
    try:
        yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(usual)
