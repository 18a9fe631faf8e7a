"""One area, running: the place where its parts are joined, started and stopped.

    broker -> link -> intake -> journal -> worker -> dispatch -> outbox -> link -> broker

The link and the outbox live on the event loop. The intake, the worker, deferred products, refits
and writes to disk each have a thread.
"""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from fieldcast.stream.cluster import mapper
from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.config.state import StateSettings
from fieldcast.stream.formats.topics import KINDS, input_topic
from fieldcast.stream.model.products import Earthquake
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service import status
from fieldcast.stream.service.applier import Applier
from fieldcast.stream.service.dispatch import Dispatch, Listener
from fieldcast.stream.service.faults import PARTS, Faults
from fieldcast.stream.service.metrics import AreaMetrics, Metrics
from fieldcast.stream.service.mqtt.intake import Intake
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.mqtt.reconnect import Link
from fieldcast.stream.service.radar_folder import RadarFolder
from fieldcast.stream.service.runtime import start_thread
from fieldcast.stream.service.storage.checkpoints import Keeper
from fieldcast.stream.service.storage.crash_guard import Progress
from fieldcast.stream.service.storage.earthquakes import keep_earthquake
from fieldcast.stream.service.storage.journal import open_journal
from fieldcast.stream.service.storage.snapshots import Snapshots
from fieldcast.stream.service.worker import Worker

_TICK_S = 1.0
_STOP_S = 20.0
_LAST_COMMIT_S = 5.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    """What the areas of one process have in common."""

    state: StateSettings
    mqtt: MqttSettings
    listener: Listener
    metrics: Metrics
    crashed_thread: int | None
    on_broker_failure: Callable[[], None] | None


class LiveArea:
    """Built with its folder locked. `resources` closes its files and pools afterwards."""

    def __init__(self, setup: AreaSetup, shared: Shared, resources: contextlib.ExitStack) -> None:
        self.name = name = setup.name
        self._setup, self._shared = setup, shared
        self._settings = settings = shared.state
        self._changed = asyncio.Event()
        self._recovered = False
        self._folder = settings.area_dir(name)

        parts = (*setup.settings.monitors, *PARTS)
        counts = AreaMetrics(shared.metrics, name, (*KINDS, "unknown"), parts)
        self._faults = faults = Faults(name, counts)
        self._journal = journal = open_journal(self._folder, settings.journal_mb * 2**20)
        resources.callback(journal.close)
        self._snapshots = Snapshots(self._folder)
        self._disk = resources.enter_context(ThreadPoolExecutor(1, f"{name}-disk"))
        refits = ThreadPoolExecutor(2, f"{name}-refit")
        resources.callback(refits.shutdown, wait=False, cancel_futures=True)
        progress = Progress(journal, shared.crashed_thread)
        resources.callback(progress.close)

        self._outbox = outbox = Outbox(counts)
        dispatch = Dispatch(setup, journal, outbox, shared.listener, faults, self._keep)
        self.dispatch = dispatch
        map_ = resources.enter_context(mapper(setup.dask))
        new_area = partial(Area, setup, refits, faults.report, map_)
        self._applier = applier = Applier(setup, new_area, faults, dispatch.heard)
        self._keeper = Keeper(settings, journal, self._snapshots, self._disk, faults)
        self._worker = Worker(applier, journal, self._keeper, dispatch, counts, faults, progress)
        self._intake = intake = Intake(journal, counts, self._worker.wake.set)
        filters = applier.decoder.filters
        self._link = Link(
            name, shared.mqtt, filters, intake, outbox, journal, counts, self._note_link
        )
        counts.follow(
            ready=lambda: self.problem is None,
            broker_connected=lambda: self._link.problem is None,
            backlog_messages=lambda: max(journal.head - applier.position, 0) + intake.waiting,
            backlog_age_seconds=lambda: self._worker.behind_s,
            outbox_messages=lambda: outbox.waiting,
            journal_bytes=lambda: journal.bytes,
            journal_limit_bytes=lambda: journal.most_bytes,
            snapshot_age_seconds=lambda: self._keeper.unsaved_s,
        )

    @property
    def problem(self) -> str | None:
        """Why the area is not ready, if it is not."""
        recovering = None if self._recovered else "recovering from the journal"
        return self._journal.problem or self._link.problem or recovering

    def restore(self) -> None:
        """Load the snapshot. It comes before `run`, and may be called on any thread."""
        if self._applier.recover(self._snapshots, self._journal):
            self._keeper.restored(self._applier.position)
        self.dispatch.vitals.accepted(self._applier.accepted)
        for station in self._applier.area.stations.values():
            self.dispatch.heard(station, time.time())
        if behind := self._journal.head - self._applier.position:
            log.info("%s: applying %d messages from the journal", self.name, behind)

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set, or a part fails in a way that nothing catches."""
        loop, worker, no_more_files = asyncio.get_running_loop(), self._worker, threading.Event()
        on_recovered = partial(loop.call_soon_threadsafe, self._note_recovered)
        working = start_thread(f"{self.name}-worker", partial(worker.run, on_recovered))
        start_thread(f"{self.name}-deferred", worker.sideline.run)
        inputs = [start_thread(f"{self.name}-intake", self._intake.run)]
        if folder := self._radar_folder():
            inputs.append(start_thread(f"{self.name}-radar", partial(folder.run, no_more_files)))
        link, reporting = asyncio.create_task(self._link.run()), asyncio.create_task(self._report())
        tasks = [link, reporting, asyncio.create_task(self._tick())]
        stopped = asyncio.create_task(stop.wait())
        try:
            everything: list[asyncio.Future[Any]] = [stopped, working, *inputs, *tasks]
            ended, _ = await asyncio.wait(everything, return_when=asyncio.FIRST_COMPLETED)
            for part in ended:
                part.result()
            no_more_files.set()
            await self._wind_down(inputs, working)
            reporting.cancel()
            await self._link.close()
        finally:
            no_more_files.set()
            for running in (self._intake, worker, worker.sideline):
                running.stop()
            for task in (stopped, *tasks):
                task.cancel()
            await asyncio.wait(tasks)
            await asyncio.to_thread(self.dispatch.alerts.close)

    async def _wind_down(
        self, inputs: list[asyncio.Future[None]], working: asyncio.Future[None]
    ) -> None:
        """Store and acknowledge what has arrived, publish once more, and take a snapshot."""
        self._intake.stop()
        await asyncio.wait(inputs, timeout=_LAST_COMMIT_S)
        self._worker.stop()
        _, busy = await asyncio.wait([working], timeout=_STOP_S)
        if busy:
            log.warning("%s: stopping without a snapshot; the journal has everything", self.name)
        else:
            working.result()

    async def _report(self) -> None:
        """Publish the status when the area's readiness changes, and at intervals."""
        while True:
            self._changed.clear()
            totals, alerts = self._applier.totals, self.dispatch.alerts.states
            self._outbox.put([status.online(self.name, self.problem, totals, alerts)])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._shared.mqtt.republish_s / 2):
                    await self._changed.wait()

    async def _tick(self) -> None:
        reported = None
        while True:
            await asyncio.sleep(_TICK_S)
            await asyncio.to_thread(self.dispatch.alerts.tick)
            if reported != (reported := (self.problem, self.dispatch.alerts.states)):
                self._changed.set()

    def _note_link(self) -> None:
        self._changed.set()
        if self._link.problem and self._shared.on_broker_failure:
            self._shared.on_broker_failure()

    def _note_recovered(self) -> None:
        self._recovered = True
        self._changed.set()

    def _radar_folder(self) -> RadarFolder | None:
        if not (folder := self._setup.settings.radar.folder):
            return None
        topic, oldest_s = input_topic(self.name, "radar", "folder"), 3600 * self._settings.retain_h
        return RadarFolder(folder, topic, self._journal, oldest_s, self._worker.wake.set)

    def _keep(self, earthquake: Earthquake, summary: bytes) -> None:
        def write() -> None:
            folder = self._folder / "earthquakes"
            try:
                keep_earthquake(folder, earthquake, summary, self._settings.earthquakes)
            except OSError as error:
                self._faults.storage("earthquake", error)
            except Exception as error:
                self._faults.report("publisher", error)

        self._disk.submit(write)
