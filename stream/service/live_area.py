"""One area, running: the place where its parts are joined, started and stopped.

    broker -> link -> intake -> journal -> worker -> dispatch -> outbox -> link -> broker

The link and the outbox live on the event loop. The intake, the worker, deferred products, refits
and writes to disk each have a thread.
"""

import asyncio
import contextlib
import json
import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from fieldcast.stream.area_status import AreaStatus
from fieldcast.stream.cluster import mapper
from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.config.state import StateSettings
from fieldcast.stream.formats.outputs import VERSION
from fieldcast.stream.formats.topics import Publication, input_topic, status_topic
from fieldcast.stream.model.observations import Outcome
from fieldcast.stream.model.products import Earthquake
from fieldcast.stream.model.times import iso
from fieldcast.stream.monitors.area import Area
from fieldcast.stream.service.dispatch import Dispatch, Display
from fieldcast.stream.service.faults import Faults
from fieldcast.stream.service.metrics import AreaMetrics, Metrics
from fieldcast.stream.service.mqtt.intake import Intake
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.mqtt.read_back import ReadBack
from fieldcast.stream.service.mqtt.reconnect import BrokerLink
from fieldcast.stream.service.mqtt.size_limit import SizeLimit
from fieldcast.stream.service.mqtt.subscriptions import Subscriptions
from fieldcast.stream.service.out_of_memory import WatchedThreads, end_if_out_of_memory
from fieldcast.stream.service.outdated import Outdated
from fieldcast.stream.service.radar_folder import RadarFolder
from fieldcast.stream.service.storage.checkpoints import Checkpoints
from fieldcast.stream.service.storage.crash_guard import CrashGuard
from fieldcast.stream.service.storage.earthquakes import keep_earthquake
from fieldcast.stream.service.storage.journal import open_journal
from fieldcast.stream.service.storage.snapshots import Snapshots
from fieldcast.stream.service.worker import JournalledArea, Worker

_TICK_S = 1.0
_STOP_S = 20.0
_LAST_COMMIT_S = 5.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    """What the areas of one process have in common."""

    state: StateSettings
    mqtt: MqttSettings
    metrics: Metrics
    crashed_thread: int | None
    on_broker_failure: Callable[[], None] | None


class LiveArea:
    """One running area. Its folder must be locked, and `resources` closes its files and pools."""

    def __init__(
        self, status: AreaStatus, display: Display, shared: Shared, resources: contextlib.ExitStack
    ) -> None:
        self._status, setup = status, status.setup
        self.name = name = setup.name
        self._setup, self._shared = setup, shared
        settings = shared.state
        self._changed = asyncio.Event()
        self._recovered = False
        self._folder = settings.area_dir(name)

        self._metrics = metrics = AreaMetrics(shared.metrics, status)
        self._faults = faults = Faults(name, metrics)
        self._journal = journal = open_journal(
            self._folder, settings.journal_mb * 2**20, metrics.storage_errors["journal"].inc
        )
        resources.callback(journal.close)
        self._snapshots = Snapshots(self._folder)
        self._snapshots.prepare()
        self._disk = resources.enter_context(WatchedThreads(1, f"{name}-disk"))
        refits = WatchedThreads(2, f"{name}-refit")
        resources.callback(refits.shutdown, wait=False, cancel_futures=True)
        crash_guard = CrashGuard(journal, shared.crashed_thread)
        resources.callback(crash_guard.close)

        self._outbox = outbox = Outbox(name, metrics, SizeLimit(shared.mqtt.max_message_bytes))
        self._dispatch = dispatch = Dispatch(
            status,
            display,
            journal,
            outbox,
            metrics,
            faults,
            self._store_earthquake,
            shared.mqtt.publishes_field,
            self._on_caught_up,
        )
        map_ = resources.enter_context(mapper(setup.dask))
        new_area = partial(Area, setup, refits, faults.report, map_)
        self._journalled = journalled = JournalledArea(
            setup, new_area, faults, dispatch.on_observation
        )
        self._checkpoints = Checkpoints(settings, journal, self._snapshots, self._disk, faults)
        self._worker = Worker(
            journalled, journal, self._checkpoints, dispatch, metrics, faults, crash_guard, status
        )
        self._intake = intake = Intake(name, journal, metrics, self._worker.wake.set)
        self._subscriptions = subscriptions = Subscriptions(
            name, journalled.decoder.filters, journal
        )
        self._read_back = read_back = ReadBack(
            name, outbox, subscriptions, Outdated(status, shared.mqtt), shared.mqtt.republish_s
        )
        self._link = BrokerLink(
            name,
            shared.mqtt,
            _offline(name),
            subscriptions,
            intake,
            outbox,
            read_back,
            metrics,
            self._on_link_change,
        )
        metrics.follow(
            ready=lambda: self.problem is None,
            broker_connected=lambda: self._link.problem is None,
            backlog_messages=lambda: max(journal.head - journalled.position, 0) + intake.waiting,
            backlog_age_seconds=lambda: status.backlog_age_s(time.time()),
            outbox_messages=lambda: outbox.waiting,
            oversized_topics=lambda: len(outbox.withheld | read_back.dropped),
            refused_filters=lambda: len(subscriptions.refused),
            journal_bytes=lambda: journal.bytes,
            journal_limit_bytes=lambda: journal.most_bytes,
            snapshot_age_seconds=lambda: self._checkpoints.unsaved_s,
        )

    @property
    def problem(self) -> str | None:
        """Why the area is not ready, if it is not."""
        recovering = None if self._recovered else "recovering from the journal"
        return self._journal.problem or self._link.problem or recovering

    @property
    def _status_problem(self) -> str | None:
        """As `problem`, or else faults that subscribers should know of though input is taken."""
        parts = self._dispatch.alerts, self._subscriptions, self._outbox, self._read_back
        return self.problem or "; ".join(it.problem for it in parts if it.problem) or None

    def restore(self) -> None:
        """Load the snapshot. It comes before `run`, and may be called on any thread."""
        if self._journalled.recover(self._snapshots, self._journal):
            self._checkpoints.restored(self._journalled.position)
        self._metrics.accepted(self._journalled.accepted)
        for station in self._journalled.area.stations.values():
            self._dispatch.on_observation(station, time.time())
        if behind := self._journal.head - self._journalled.position:
            log.info("%s: applying %d messages from the journal", self.name, behind)

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set, or a part fails in a way that nothing catches."""
        loop, worker, no_more_files = asyncio.get_running_loop(), self._worker, threading.Event()
        on_recovered = partial(loop.call_soon_threadsafe, self._on_recovered)
        working = _start_thread(f"{self.name}-worker", partial(worker.run, on_recovered))
        _start_thread(f"{self.name}-deferred", worker.deferred.run)
        inputs = [_start_thread(f"{self.name}-intake", self._intake.run)]
        if folder := self._radar_folder():
            inputs.append(_start_thread(f"{self.name}-radar", partial(folder.run, no_more_files)))
        link = asyncio.create_task(self._link.run())
        reporting = asyncio.create_task(self._publish_status())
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
        except Exception as error:
            end_if_out_of_memory(error)
            raise
        finally:
            no_more_files.set()
            for running in (self._intake, worker, worker.deferred):
                running.stop()
            for task in (stopped, *tasks):
                task.cancel()
            await asyncio.wait(tasks)
            await asyncio.to_thread(self._dispatch.alerts.close)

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

    async def _publish_status(self) -> None:
        """Publish the status when the area's readiness changes, and at intervals."""
        while True:
            self._changed.clear()
            totals, alerts = self._journalled.totals, self._dispatch.alerts.states
            self._outbox.put([_online(self._status, self._status_problem, totals, alerts)])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._shared.mqtt.republish_s / 2):
                    await self._changed.wait()

    async def _tick(self) -> None:
        reported = None
        while True:
            await asyncio.sleep(_TICK_S)
            await asyncio.to_thread(self._dispatch.alerts.tick)
            if reported != (reported := (self._status_problem, self._dispatch.alerts.states)):
                self._changed.set()

    def _on_link_change(self) -> None:
        self._changed.set()
        if self._link.problem and self._shared.on_broker_failure:
            self._shared.on_broker_failure()

    def _on_recovered(self) -> None:
        self._recovered = True
        self._changed.set()

    def _on_caught_up(self) -> None:
        self._read_back.has_caught_up = True

    def _radar_folder(self) -> RadarFolder | None:
        if not (folder := self._setup.settings.radar.folder):
            return None
        topic = input_topic(self.name, "radar", "folder")
        oldest_s = 3600 * self._shared.state.retain_h
        return RadarFolder(folder, topic, self._journal, oldest_s, self._worker.wake.set)

    def _store_earthquake(self, earthquake: Earthquake, summary: bytes) -> None:
        def write() -> None:
            folder = self._folder / "earthquakes"
            try:
                keep_earthquake(folder, earthquake, summary, self._shared.state.earthquakes)
            except OSError as error:
                self._faults.storage("earthquake", error)
            except Exception as error:
                self._faults.report("publisher", error)

        self._disk.submit(write)


def _online(
    status: AreaStatus,
    problem: str | None,
    totals: Mapping[Outcome, int],
    alerts: Mapping[str, str],
) -> Publication:
    """The status message. `problem` is why the area is not ready; `alerts` has rules' states."""
    now = time.time()
    data = {
        monitor: {"time": iso(newest), "age_s": round(now - newest)}
        for monitor, newest in status.data_times().items()
    }
    body = {
        "state": "online",
        "time": iso(round(now)),
        "problem": problem,
        "messages": dict(totals),
        "alerts": alerts,
        "data": data,
        "recorded_time": status.setup.settings.recorded_time,
    }
    return _status_message(status.setup.name, body)


def _offline(area: str) -> Publication:
    """The last will, which is also published at a clean stop."""
    return _status_message(area, {"state": "offline"})


def _status_message(area: str, body: Mapping[str, object]) -> Publication:
    payload = json.dumps({"v": VERSION, **body}, separators=(",", ":")).encode()
    return Publication(status_topic(area), payload, retain=True)


def _start_thread(name: str, work: Callable[[], None]) -> asyncio.Future[None]:
    """Run `work` on a thread that cannot keep the process from ending.

    The future ends as `work` does. Cancelling it stops the waiting, not the work.
    """
    done: Future[None] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work()
        except BaseException as error:
            end_if_out_of_memory(error)
            done.set_exception(error)
        else:
            done.set_result(None)

    threading.Thread(target=run, name=name, daemon=True).start()
    return asyncio.wrap_future(done)
