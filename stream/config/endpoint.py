"""`host:port`, as the page, the embedded broker and a Dask scheduler are given."""

import re
from typing import Annotated

from pydantic import AfterValidator

_HOST_PORT = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")


def split(text: str) -> tuple[str, int]:
    found = _HOST_PORT.fullmatch(text)
    if not found or int(found["port"]) > 65535:
        raise ValueError('give host:port, such as "127.0.0.1:8000" or "[::1]:8000"')
    return found["v6"] or found["host"], int(found["port"])


def _checked(text: str) -> str:
    split(text)
    return text


HostPort = Annotated[str, AfterValidator(_checked)]


def joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(host: str) -> str:
    """Where this machine finds a server that listens on `host`, which may be every interface."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
