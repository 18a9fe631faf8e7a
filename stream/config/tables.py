"""`[areas.<name>.tables]`: what a CSV file cannot say about itself."""

import codecs
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import field_validator

from fieldcast.stream.config.table import Table


class TableSettings(Table):
    """How to read CSV files. A key is needed only for an ambiguous file, whose error names it."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    timezone: ZoneInfo | None = None

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str) -> str:
        try:
            b"a".decode(encoding, "ignore")
        except LookupError:
            raise ValueError(f"{encoding!r} is not an encoding, such as cp1250 or gbk") from None
        return codecs.lookup(encoding).name
