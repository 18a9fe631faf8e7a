"""Collect a report's warnings, and lay it out as text. A report is plain JSON values."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.text import printable

Report = dict[str, Any]

_MOST_LISTED = 12


def shortened(items: Sequence[Any]) -> list[Any]:
    more = len(items) - _MOST_LISTED
    return [*items[:_MOST_LISTED], f"and {more:,} more"] if more > 0 else list(items)


class _WarningCollector(logging.Handler):
    """A log handler that keeps the text of each warning."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


@contextmanager
def reporting_problems(report: Report) -> Iterator[None]:
    """Put the readers' warnings under `warnings`, and a refusal under `refused`."""
    log, collector = logging.getLogger("fieldcast"), _WarningCollector()
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [collector], False
    try:
        yield
    except BadInput as refusal:
        report["refused"] = str(refusal)
    finally:
        log.handlers, log.propagate = before
    if collector.lines:
        report["warnings"] = shortened(list(dict.fromkeys(collector.lines)))


def as_text(report: Report) -> str:
    return "\n".join(map(printable, _lines(report, "")))


def _lines(report: Report, indent: str) -> Iterator[str]:
    width = max(map(len, report), default=0)
    for name, value in report.items():
        if isinstance(value, dict) and not _is_range(value):
            yield f"{indent}{name}"
            yield from _lines(value, indent + "  ")
        elif isinstance(value, list) and any(len(_shown(item)) > 30 for item in value):
            yield f"{indent}{name}"
            yield from (f"{indent}  {_shown(item)}" for item in value)
        else:
            yield f"{indent}{name:{width}}  {_shown(value)}"


def _is_range(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"least", "most"}


def _shown(value: Any) -> str:
    if _is_range(value):
        return " to ".join(dict.fromkeys(map(_shown, value.values())))
    if isinstance(value, list):
        return ", ".join(map(_shown, value)) or "none"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "not given" if value is None else str(value)
