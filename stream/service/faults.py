"""Counts and logs the exceptions that the service catches in order to keep running.

A lack of memory is not among them: it ends the process.
"""

import logging
import time
from collections import Counter
from pathlib import Path

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.service.metrics import AreaMetrics
from fieldcast.stream.service.out_of_memory import end_if_out_of_memory

RESTORE_FAILED = "cannot be restored, so recovery goes on without it"

log = logging.getLogger(__name__)


class LogLimit:
    """A limit on the lines logged each minute about one subject. The metrics count them all."""

    def __init__(self, lines: int) -> None:
        self._lines = lines
        self._used: Counter[str] = Counter()
        self._minute = 0.0

    def allows(self, subject: str) -> bool:
        if (minute := time.monotonic() // 60) != self._minute:
            self._minute, self._used = minute, Counter()
        self._used[subject] += 1
        return self._used[subject] <= self._lines


class Faults:
    """The place where one area's bugs and storage failures are reported."""

    def __init__(self, area: str, metrics: AreaMetrics) -> None:
        self._area = area
        self._metrics = metrics
        self._log_limit = LogLimit(1)

    def report(self, part: str, error: Exception) -> None:
        """`part` is a monitor's name, or a part of the service that the metrics know."""
        end_if_out_of_memory(error)
        self._metrics.fault(part)
        if not self._log_limit.allows(part):
            return
        if isinstance(error, BadInput):  # Not a bug, but something like a cluster that is down.
            log.error("%s: %s", self._area, error)
        else:
            log.error("%s: a fault in %s; the rest goes on", self._area, part, exc_info=error)

    def restore_failed(self, snapshot: Path, error: Exception) -> None:
        """Each is logged, since state older than the journal may have been lost with it."""
        end_if_out_of_memory(error)
        self._metrics.fault("snapshot")
        trace = None if isinstance(error, OSError) else error
        log.error("%s %s: %s", snapshot, RESTORE_FAILED, error, exc_info=trace)

    def storage(self, store: str, error: OSError) -> None:
        end_if_out_of_memory(error)
        self._metrics.storage_errors[store].inc()
        if self._log_limit.allows(f"store {store}"):
            log.error("%s: storage failed (%s): %s", self._area, store, error)
