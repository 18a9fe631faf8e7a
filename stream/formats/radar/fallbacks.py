"""Fill in what a radar file does not say, from the config and from the file's name."""

import re
from dataclasses import replace
from datetime import UTC, datetime

from fieldcast.stream.config.radar import RadarSettings
from fieldcast.stream.formats.radar.image import Coding, Image
from fieldcast.stream.formats.radar.units import parse_unit

_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)[-_T .]?(\d\d)[-_:]?(\d\d)(?:[-_:]?(\d\d))?(?!\d)"
)
_DIGITS = {"%Y": 4, "%j": 3}


def with_settings(image: Image, name: str, settings: RadarSettings) -> Image:
    return replace(
        image,
        coding=_coding(image.coding, settings),
        unit=image.unit or parse_unit(settings.unit or ""),
        time=time_in_name(name, settings.time_in_name) if image.time is None else image.time,
        interval_s=image.interval_s or settings.interval_s,
        forecast=None if settings.ignore_forecast_labels else image.forecast,
    )


def _coding(coding: Coding, settings: RadarSettings) -> Coding:
    if coding.scale is None and (settings.scale, settings.offset) != (1, 0):
        coding = replace(coding, scale=settings.scale, offset=settings.offset)
    if settings.nodata or settings.no_echo:
        # Writers often label the dry code as the one fill value that their format allows.
        stated = tuple(code for code in coding.nodata if code not in settings.no_echo)
        nodata, no_echo = stated + settings.nodata, coding.no_echo + settings.no_echo
        coding = replace(coding, nodata=nodata, no_echo=no_echo)
    return coding


def time_in_name(name: str, pattern: str | None = None) -> float | None:
    """By `pattern`, or else from the last stamp such as `202603041820` or `2026-03-04T18:20`."""
    try:
        if pattern is None:
            year, month, day, hour, minute, second = (int(n or 0) for n in _STAMP.findall(name)[-1])
            return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
        form = "".join(
            rf"\d{{{_DIGITS.get(part, 2)}}}" if part.startswith("%") else re.escape(part)
            for part in re.split(r"(%.)", pattern)
        )
        found = re.findall(rf"(?<!\d){form}", name)[-1]
        return datetime.strptime(found, pattern).replace(tzinfo=UTC).timestamp()
    except (IndexError, ValueError):
        return None
