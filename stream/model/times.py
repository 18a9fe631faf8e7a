"""Times are epoch seconds inside fieldcast, and ISO 8601 in UTC wherever people read them."""

import re
from datetime import UTC, datetime, tzinfo

from fieldcast.stream.model.errors import BadInput

LAST_TIME = 7_258_118_400.0
"""The year 2200. Epoch milliseconds lie far beyond it."""
_FIRST = -2_208_988_800.0  # The year 1900.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_END_OF_DAY = re.compile(r"(?<=\d\d[T ])24(?=:00(:00)?(?![:.\d]))")


def iso(time: float) -> str:
    """`2026-03-04T18:20:07Z`, with a fraction of a second only where there is one."""
    text = datetime.fromtimestamp(time, UTC).replace(tzinfo=None).isoformat()
    return (text.rstrip("0") if "." in text else text) + "Z"


def parse_time(value: object, zone: tzinfo = UTC) -> float:
    """ISO 8601 or epoch seconds. A time that gives no offset is in `zone`."""
    if isinstance(value, str) and not _NUMBER.fullmatch(value.strip()):
        time = _parse_iso(value, zone)
    elif isinstance(value, int | float | str) and not isinstance(value, bool):
        time = float(value) if isinstance(value, str) else value
    else:
        raise BadInput(f"time must be ISO 8601 or epoch seconds, not {value!r:.60}")
    if not _FIRST < time < LAST_TIME:
        hint = ": give seconds, not milliseconds" if LAST_TIME <= time < 1000 * LAST_TIME else ""
        raise BadInput(f"time {value!r:.60} is not between the years 1900 and 2200{hint}")
    return float(time)


def _parse_iso(value: str, zone: tzinfo) -> float:
    text = re.sub(r"\s*(UTC|GMT|Z)$", "Z", value.strip().upper())
    text, next_day = _END_OF_DAY.subn("00", text)  # Rain records often end a day at 24:00.
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
        first, second = (moment.replace(fold=fold).timestamp() for fold in (0, 1))
    except (ValueError, OverflowError):
        raise BadInput(f"time {value!r:.60} is not ISO 8601, like 2026-03-04T18:20:00Z") from None
    if first != second:
        raise BadInput(f"time {value!r:.60} falls in a clock change in {zone}: give its offset")
    return first + 86400 * next_day
