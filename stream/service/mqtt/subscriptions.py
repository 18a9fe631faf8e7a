"""An area's subscriptions. Each is asked for alone, so that a refusal stops none of the others."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Sequence

from fieldcast.stream.service.mqtt.client import BrokerError, Connection, RefusedFilter
from fieldcast.stream.service.storage.journal import Journal, StorageError

_HANG_UPS = 3
"""Some brokers refuse by hanging up. This many times in a row on one filter is a refusal."""
_RETRY_S = 600.0
"""How long such a filter is left out, since each try costs a connection."""

log = logging.getLogger(__name__)


class Subscriptions:
    """The filters of an area's input, of which the first is for its own `in/` topics."""

    def __init__(self, area: str, filters: Sequence[str], journal: Journal) -> None:
        self.refused: list[str] = []
        self._area = area
        self._filters = list(filters)
        self._journal = journal
        self._stored: list[str] | None = journal.note("filters")
        self._hang_ups: Counter[str] = Counter()
        self._retry_at: dict[str, float] = {}

    @property
    def problem(self) -> str | None:
        if not self.refused:
            return None
        return f"the broker refuses a subscription to {', '.join(self.refused)}"

    @property
    def are_all_refused(self) -> bool:
        return self.refused == self._filters

    async def renew(self, connection: Connection) -> None:
        """Subscribe to all of them on a new connection."""
        if self._stored is not None and not connection.resumed:
            log.warning(
                "%s: the broker has forgotten our session, and whatever it had queued for us",
                self._area,
            )
        # The session outlives the config, and would go on bringing a removed device's messages.
        if removed := [name for name in self._stored or () if name not in self._filters]:
            await connection.unsubscribe(removed)
        await self._ask_for(connection, self._filters)
        if self._stored != self._filters:
            with contextlib.suppress(StorageError):
                await asyncio.to_thread(self._journal.put_note, "filters", self._filters)
                self._stored = self._filters

    async def retry_refused(self, connection: Connection) -> None:
        await self._ask_for(connection, self.refused)

    async def subscribe(self, connection: Connection, name: str, qos: int = 1) -> bool:
        """Whether the broker grants this filter."""
        if self._hang_ups[name] >= _HANG_UPS and time.monotonic() < self._retry_at[name]:
            return False
        try:
            await connection.subscribe([name], qos)
        except RefusedFilter:
            return False
        except BrokerError:
            if name != self._filters[0]:  # A failing broker fails on the first, whatever it is.
                self._hang_ups[name] += 1
                self._retry_at[name] = time.monotonic() + _RETRY_S
            raise
        del self._hang_ups[name]
        return True

    async def _ask_for(self, connection: Connection, filters: Sequence[str]) -> None:
        refused = [name for name in filters if not await self.subscribe(connection, name)]
        is_news, self.refused = refused != self.refused, refused
        if is_news and not self.are_all_refused:
            log.warning("%s: %s", self._area, self.problem or "every subscription is now granted")
