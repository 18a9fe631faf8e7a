"""Keeps an area connected and subscribed, through restarts of the broker and loss of its nodes."""

import asyncio
import contextlib
import itertools
import logging
import random
import time
from collections.abc import Callable, Sequence

from fieldcast.stream.config.mqtt import Address, MqttSettings
from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.mqtt.client import BrokerError, Connection, Session
from fieldcast.stream.service.mqtt.intake import Intake
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.storage.journal import Journal, StorageError

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 5.0
_STEADY_S = 10.0
"""A connection that lasted this long was sound, so the pauses start again from the shortest."""
_SUSPICIOUS_DROPS = 3
_CONFIRM_KEEPALIVES = 3
"""Reconnect after this many keep-alive periods with no confirmation, as from a failed disk."""
_CLOSE_S = 5.0
_LARGE_BYTES = 2**19

log = logging.getLogger(__name__)


class BrokerLink:
    """An area's link to the broker, which reconnects by itself.

    `problem` says why the area is not subscribed, and `on_change` is called whenever it is set.
    """

    def __init__(
        self,
        area: str,
        settings: MqttSettings,
        will: Publication,
        filters: Sequence[str],
        intake: Intake,
        outbox: Outbox,
        journal: Journal,
        metrics: AreaMetrics,
        on_change: Callable[[], None],
    ) -> None:
        self.problem: str | None = "connecting to the broker"
        self._connection: Connection | None = None
        self._area = area
        self._settings = settings
        self._will = will
        client_id = f"{settings.client_id}-{area}"
        self._session = Session(client_id, (will.topic, will.payload), intake.deliver)
        self._filters = list(filters)
        self._intake = intake
        self._outbox = outbox
        self._journal = journal
        self._metrics = metrics
        self._on_change = on_change
        self._subscribed: list[str] | None = self._journal.note("filters")
        self._logged: set[str] = set()
        self._closing = False

    async def run(self) -> None:
        """Until cancelled, which leaves the last will to the broker unless `close` came first."""
        addresses = self._settings.addresses
        pause_s, drops = _FIRST_PAUSE_S, 0
        for attempt, address in enumerate(itertools.cycle(addresses), 1):
            await self._intake.has_room.wait()
            start = time.monotonic()
            try:
                await self._stay_connected(address)
            except BadInput as error:
                if self._closing:
                    return
                problem = str(error)
                if self.problem is None and time.monotonic() - start > _STEADY_S:
                    pause_s, drops = _FIRST_PAUSE_S, 0
                elif self.problem is None and (drops := drops + 1) >= _SUSPICIOUS_DROPS:
                    problem += f"; is another process connecting as {self._session.client_id}?"
                self._report(problem)
            if attempt % len(addresses) == 0:
                # At random, so that many areas do not fall on a recovering broker at once.
                await asyncio.sleep(pause_s * random.uniform(0.5, 1))
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    async def close(self) -> None:
        """Send what waits, then the last will, which a clean disconnection would withdraw."""
        self._closing = True
        if connection := self._connection:
            with contextlib.suppress(TimeoutError, BrokerError):
                async with asyncio.timeout(_CLOSE_S):
                    await connection.drain()
                    self._outbox.put([self._will])
                    await connection.drain()
                    await connection.close()

    async def _stay_connected(self, address: Address) -> None:
        connection = Connection(self._settings, address, self._session)
        await connection.open()
        try:
            await self._subscribe(connection)
            self._connection, self.problem = connection, None
            self._logged.clear()
            self._on_change()
            self._metrics.connections.inc()
            log.info("%s: connected to %s", self._area, address)
            self._outbox.attach(connection)
            await connection.unless_lost(self._watch_outbox(address))
        except BrokerError as error:
            if (size := self._outbox.largest_in_flight) > _LARGE_BYTES:
                raise BrokerError(f"{error}; is {size:,} bytes past its largest packet?") from None
            raise
        finally:
            self._connection = None
            self._outbox.detach()
            connection.abandon()

    async def _subscribe(self, connection: Connection) -> None:
        if self._subscribed is not None and not connection.resumed:
            log.warning(
                "%s: the broker has forgotten our session, and whatever it had queued for us",
                self._area,
            )
        # The session outlives the config, and would go on bringing a removed device's messages.
        if removed := [name for name in self._subscribed or () if name not in self._filters]:
            await connection.unsubscribe(removed)
        await connection.subscribe(self._filters)
        if self._subscribed != self._filters:
            with contextlib.suppress(StorageError):
                await asyncio.to_thread(self._journal.put_note, "filters", self._filters)
                self._subscribed = self._filters

    async def _watch_outbox(self, address: Address) -> None:
        while self._outbox.unconfirmed_s < _CONFIRM_KEEPALIVES * self._settings.keepalive_s:
            await asyncio.sleep(min(self._settings.republish_s, 10))
            self._outbox.republish(self._settings.republish_s)
        raise BrokerError(f"{address} does not confirm what we publish")

    def _report(self, problem: str) -> None:
        if problem not in self._logged:  # Once for each cause, however long the outage.
            self._logged.add(problem)
            log.warning("%s: %s (trying again)", self._area, problem)
        self.problem = problem
        self._on_change()
