"""`[http]`: the page, metrics and health routes."""

import re
from typing import Self

from pydantic import Field, field_validator

from fieldcast.stream.config import endpoint
from fieldcast.stream.config.table import Table
from fieldcast.stream.model.errors import BadInput

# The origin goes into the page's security policy, so it holds nothing but a host and a port.
_TILES = re.compile(r"(?P<origin>https?://[A-Za-z0-9.-]+(?::[0-9]{1,5})?)/\S*")


class HttpSettings(Table):
    """The `[http]` table."""

    listen: endpoint.HostPort = "127.0.0.1:9108"
    """`host:port`. Port 0 picks a free one."""

    tiles: str | None = None
    """A base map's URL with `{z}`, `{x}` and `{y}`, in Web Mercator. The browser fetches it."""

    attribution: str = Field("", max_length=200)
    """The credit that the base map's owner asks for, as plain text."""

    @field_validator("tiles")
    @classmethod
    def _is_a_template(cls, tiles: str | None) -> str | None:
        if tiles is None:
            return None
        if not (_TILES.fullmatch(tiles) and all(part in tiles for part in ("{z}", "{x}", "{y}"))):
            raise ValueError("must be like https://tiles.example.org/{z}/{x}/{y}.png")
        return tiles

    def at(self, listen: str) -> Self:
        """With the address that `--listen` gives."""
        try:
            endpoint.split(listen)
        except ValueError as error:
            raise BadInput(f"--listen: {error}") from None
        return self.model_copy(update={"listen": listen})

    @property
    def address(self) -> tuple[str, int]:
        return endpoint.split(self.listen)

    @property
    def tile_origin(self) -> str:
        """Empty without a base map."""
        found = _TILES.fullmatch(self.tiles or "")
        return found["origin"] if found else ""
