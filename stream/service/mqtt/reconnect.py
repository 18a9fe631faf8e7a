"""Keeps an area connected and subscribed, through restarts of the broker and loss of its nodes."""

import asyncio
import contextlib
import itertools
import logging
import random
import time
from collections.abc import Callable
from typing import NoReturn

from fieldcast.stream.config.mqtt import Address, MqttSettings
from fieldcast.stream.formats.topics import Publication
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.observations import Message
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.mqtt.client import BrokerError, Connection, Session
from fieldcast.stream.service.mqtt.intake import Intake
from fieldcast.stream.service.mqtt.outbox import Outbox
from fieldcast.stream.service.mqtt.read_back import ReadBack
from fieldcast.stream.service.mqtt.subscriptions import Subscriptions

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 5.0
_STEADY_S = 10.0
"""A connection that lasted this long was sound, so the pauses start again from the shortest."""
_SUSPICIOUS_DROPS = 3
_CONFIRM_KEEPALIVES = 3
"""Reconnect after this many keep-alive periods with no confirmation, as from a failed disk."""
_CLOSE_S = 5.0
_CHECK_S = 0.5
_RENEW_S = 10.0
"""The longest time between looks for what is due to be published, or asked for, again."""

log = logging.getLogger(__name__)


class _LostOnLargeMessage(BrokerError):
    """The connection ended while a message was in flight that may be past the broker's limit."""


class BrokerLink:
    """An area's link to the broker, which reconnects by itself.

    `problem` says why the area is not subscribed, and `on_change` is called whenever it is set.
    """

    def __init__(
        self,
        area: str,
        settings: MqttSettings,
        will: Publication,
        subscriptions: Subscriptions,
        intake: Intake,
        outbox: Outbox,
        read_back: ReadBack,
        metrics: AreaMetrics,
        on_change: Callable[[], None],
    ) -> None:
        self.problem: str | None = "connecting to the broker"
        self._connection: Connection | None = None
        self._last_node: Address | None = None
        self._area = area
        self._settings = settings
        self._will = will
        client_id = f"{settings.client_id}-{area}"
        self._session = Session(client_id, (will.topic, will.payload), self._deliver)
        self._subscriptions = subscriptions
        self._intake = intake
        self._outbox = outbox
        self._read_back = read_back
        self._metrics = metrics
        self._on_change = on_change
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
                elif isinstance(error, _LostOnLargeMessage):
                    pause_s = _FIRST_PAUSE_S  # The outbox soon stops sending it.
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
        try:
            await connection.open()
        except BrokerError:
            if address == self._last_node:  # Another node's absence says nothing of this one.
                self._outbox.limit.on_broker_away()
            raise
        self._last_node = address
        try:
            await self._subscriptions.renew(connection)
            if self._subscriptions.are_all_refused:
                await self._only_publish(connection)
            await self._read_back.start(connection)
            self._connection, self.problem = connection, None
            self._logged.clear()
            self._on_change()
            self._metrics.connections.inc()
            log.info("%s: connected to %s", self._area, address)
            self._outbox.attach(connection)
            await connection.unless_lost(self._maintain(connection))
        except BrokerError as error:
            if size := self._outbox.untried_bytes:
                raise _LostOnLargeMessage(f"{error}; is {size:,} bytes too large for it?") from None
            raise
        finally:
            self._connection = None
            self._outbox.detach()
            connection.abandon()

    async def _only_publish(self, connection: Connection) -> NoReturn:
        """With no input to be had here, tell subscribers why, and then try the next node."""
        problem = f"{connection.address}: {self._subscriptions.problem}"
        self._report(problem)
        self._outbox.attach(connection)
        await connection.unless_lost(asyncio.sleep(_LONGEST_PAUSE_S))
        raise BrokerError(problem)

    async def _maintain(self, connection: Connection) -> NoReturn:
        republish_s, renewed = self._settings.republish_s, time.monotonic()
        while self._outbox.unconfirmed_s < _CONFIRM_KEEPALIVES * self._settings.keepalive_s:
            await asyncio.sleep(min(republish_s, _CHECK_S))
            if time.monotonic() >= renewed + min(republish_s, _RENEW_S):
                renewed = time.monotonic()
                self._outbox.republish(republish_s)
                await self._subscriptions.retry_refused(connection)
            await self._read_back.check(connection)
        raise BrokerError(f"{connection.address} does not confirm what we publish")

    def _deliver(self, connection: Connection, message: Message, packet: int) -> None:
        is_ours = self._read_back.is_ours(message.topic)
        if is_ours:
            self._read_back.on_message(message)
        if packet or not is_ours:  # The intake acknowledges in order, and stores none of ours.
            self._intake.deliver(connection, message, packet)

    def _report(self, problem: str) -> None:
        if problem not in self._logged:  # Once for each cause, however long the outage.
            self._logged.add(problem)
            log.warning("%s: %s (trying again)", self._area, problem)
        self.problem = problem
        self._on_change()
