"""Joins the service to the page, for `run` and `demo`."""

import asyncio
import logging
import signal
from collections.abc import Callable

from prometheus_client import CollectorRegistry, disable_created_metrics

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.cli.warm_up import warm_up
from fieldcast.stream.config.load import Config
from fieldcast.stream.formats.areas import load_area
from fieldcast.stream.formats.config_warnings import area_warnings
from fieldcast.stream.service.service import Service, open_service
from fieldcast.stream.web.page_data import PageData
from fieldcast.stream.web.server import serving

log = logging.getLogger(__name__)


async def serve(
    config: Config, *, stop: asyncio.Event, on_ready: Callable[[str, str], None] | None = None
) -> None:
    """Run every area of `config` until `stop` is set.

    `on_ready` is given the broker's URL and the page's, once all areas take input.
    """
    setups = {name: load_area(name, area, config.dask) for name, area in config.areas.items()}
    for setup in setups.values():
        for warning in area_warnings(setup):
            log.warning("%s", warning)
    await warm_up(config, stop)
    if stop.is_set():
        return
    registry = CollectorRegistry()
    statuses = {name: AreaStatus(setup) for name, setup in setups.items()}
    shown = {name: PageData(status) for name, status in statuses.items()}
    disable_created_metrics()  # type: ignore[no-untyped-call]
    async with (
        open_service(config, statuses, shown, registry) as service,
        serving(config.http, shown, registry, service.not_ready) as page,
    ):
        log.info("the page is at %s", page)
        announcing = asyncio.create_task(_announce(service, page, on_ready))
        try:
            await service.run(stop)
        finally:
            announcing.cancel()
    log.info("stopped")


def stop_on_signals() -> asyncio.Event:
    """An event that SIGTERM and Ctrl-C set. A second such signal ends the process at once."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()

    def handle(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        if not loop.is_closed():
            loop.call_soon_threadsafe(stop.set)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
    return stop


async def _announce(
    service: Service, page: str, on_ready: Callable[[str, str], None] | None
) -> None:
    await service.ready()
    log.info("ready")
    if on_ready:
        on_ready(service.broker_url, page)
