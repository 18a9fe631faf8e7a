"""`[dask]`: where ensemble members and validation folds run."""

import re
from contextlib import suppress
from typing import Self

from pydantic import ValidationError, field_validator

from fieldcast.stream.config import endpoint
from fieldcast.stream.config.table import Table
from fieldcast.stream.model.errors import BadInput

_ADVICE = "give an address such as tcp://127.0.0.1:8786"


class DaskSettings(Table):
    """The `[dask]` table."""

    scheduler: str | None = None
    """A Dask scheduler's address. Without one, the work runs in this process."""

    @classmethod
    def at(cls, scheduler: str) -> Self:
        """The settings that `--scheduler` gives."""
        try:
            return cls(scheduler=scheduler)
        except ValidationError:
            raise BadInput(f"--scheduler: {_ADVICE}") from None

    @field_validator("scheduler")
    @classmethod
    def _is_an_address(cls, address: str | None) -> str | None:
        if address is None:
            return None
        with suppress(ValueError):
            _, port = endpoint.split(re.sub("^(tcp|tls)://", "", address))
            if port:
                return address
        raise ValueError(_ADVICE)
