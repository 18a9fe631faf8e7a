"""Numbers and dates as spreadsheets spell them around the world."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, tzinfo

from fieldcast.stream.formats import payloads
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.times import parse_time

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_MARK = re.compile(r"[+-]?\d*([.,])\d+")
_DATE = re.compile(
    r"(?P<a>\d{1,4})(?P<mark>[-/.])(?P<b>\d{1,2})[-/.](?P<c>\d{1,4})"
    r"(?:[T, ]+(?P<hour>\d{1,2})(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>[AP]M)? ?(?P<zone>.*))?",
    re.IGNORECASE,
)
_RUN_TOGETHER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])?")
_SHEET_DAYS = re.compile(r"[2-7]\d{4}([.,]\d+)?")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the numbers use. None if every mark could also separate thousands."""
    marks = {
        found[1]
        for cell in cells
        if (found := _ONE_MARK.fullmatch(cell)) and not _AMBIGUOUS.fullmatch(cell)
    }
    return marks.pop() if len(marks) == 1 else None


def number(cell: str, name: str, decimal: str | None, *, certain: bool) -> float | None:
    """`decimal` is the file's mark; it is `certain` if the user has said so."""
    text = re.sub(r"[\s'’°]", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    # No angle has thousands.
    if _AMBIGUOUS.fullmatch(text) and (decimal or ".") not in text and name not in ("lat", "lon"):
        if not certain:
            raise BadInput(
                f"{name} {cell!r} could have a decimal mark or one for thousands: "
                "write it plainly, or set tables.decimal"
            )
        text = re.sub("[.,]", "", text)
    if grouped := re.fullmatch(r"[+-]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", text):
        text = text.replace(grouped[1], "")
    try:
        return payloads.number(text.replace(",", "."), name)
    except BadInput:
        raise BadInput(f"{name} must be a number, not {cell!r:.60}") from None


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """What the dates of a column show about their order, if anything."""
    for cell in cells:
        if (date := _DATE.fullmatch(cell)) and len(date["a"]) <= 2:
            if int(date["a"]) > 12 or date["mark"] == ".":
                return True
            if int(date["b"]) > 12:
                return False
    return None


def is_run_together(cell: str) -> bool:
    """`20260304` or `2026030418`, which as epoch seconds would be in 1970 or 2034."""
    return bool(_RUN_TOGETHER.fullmatch(cell))


def lacks_zone(cell: str) -> bool:
    return bool((date := _DATE.fullmatch(cell)) and not date["zone"])


def time(cell: str, day_first: bool | None, zone: tzinfo | None) -> float:
    if _SHEET_DAYS.fullmatch(cell):
        raise BadInput(f"time {cell} looks like a spreadsheet's day number: format it as a date")
    if re.fullmatch(r"\d\.?\d{0,8}E\+\d+", cell):
        raise BadInput(f"time {cell} has lost digits in a spreadsheet: format it as a whole number")
    date = _DATE.fullmatch(unicodedata.normalize("NFKC", cell))
    return parse_time(_as_iso(date, day_first) if date else cell, zone or UTC)


def _as_iso(date: re.Match[str], day_first: bool | None) -> str:
    a, b, c = date["a"], date["b"], date["c"]
    if len(a) == 4:
        year, month, day = a, b, c
    elif len(c) != 4:
        raise BadInput(f"time {date[0]!r} needs a year of four digits")
    elif day_first is None:
        raise BadInput(
            f"in {date[0]!r} the day and the month are in doubt: "
            "write it as year-month-day, or set tables.day_first"
        )
    else:
        year, month, day = (c, b, a) if day_first else (c, a, b)
    hour = int(date["hour"] or 0)
    if date["half"]:
        hour = hour % 12 + 12 * (date["half"].upper() == "PM")
    return f"{year}-{month:0>2}-{day:0>2}T{hour:02}{date['rest'] or ':00'}{date['zone'] or ''}"
