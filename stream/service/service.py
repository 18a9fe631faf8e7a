"""The service: some areas, and the embedded broker if the config names no other."""

import asyncio
import contextlib
import gc
import logging
import sys
from collections.abc import AsyncIterator, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector

from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.config.root import Config
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.dispatch import Listener
from fieldcast.stream.service.live_area import LiveArea, Shared
from fieldcast.stream.service.metrics import Metrics
from fieldcast.stream.service.mqtt.client import tls_context
from fieldcast.stream.service.mqtt.embedded import embedded_broker
from fieldcast.stream.service.storage.crash_guard import crash_report
from fieldcast.stream.service.storage.files import locked
from fieldcast.stream.service.vitals import VitalsCollector

_SWITCH_S = 0.0005
"""How long a busy worker may keep the interpreter from the event loop; Python's own is 5 ms."""
_YOUNG_OBJECTS = 50_000
"""Between collections. With Python's own 700, a burst of packets is walked again and again."""
_IN_USE = "stop the other fieldcast, or give each its own areas with --area"

log = logging.getLogger(__name__)


class Service:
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
        """Until `stop` is set. If an area fails past saving, the others stop cleanly first."""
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
    config: Config, setups: Mapping[str, AreaSetup], listener: Listener, registry: CollectorRegistry
) -> AsyncIterator[Service]:
    """Lock the areas' state, and start the broker if it is ours to start."""
    _check(config, setups)
    state, mqtt = config.state, config.mqtt
    with contextlib.ExitStack() as resources:
        for name in setups:
            resources.enter_context(locked(state.area_dir(name) / "lock", _IN_USE))
        async with contextlib.AsyncExitStack() as stack:
            complain = None
            if not mqtt.url:
                broker = await stack.enter_async_context(
                    embedded_broker(mqtt, state.dir / "broker")
                )
                mqtt = mqtt.model_copy(update={"url": str(broker.address)})
                complain = broker.complain
                log.info("the embedded broker is at %s", broker.address)
            crashed = resources.enter_context(crash_report(state.area_dir(min(setups)) / "crash"))
            shared = Shared(state, mqtt, listener, Metrics(registry), crashed, complain)
            areas = [LiveArea(setup, shared, resources) for setup in setups.values()]
            registry.register(VitalsCollector({area.name: area.dispatch.vitals for area in areas}))
            ProcessCollector(registry=registry)
            yield Service(areas, mqtt)


def _check(config: Config, setups: Mapping[str, AreaSetup]) -> None:
    """Refuse now what trying again would never mend."""
    config.mqtt.password()
    if any(address.tls for address in config.mqtt.addresses):
        tls_context(config.mqtt)
    for name, setup in setups.items():
        folder = setup.settings.radar.folder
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
