"""`[mqtt]`: the broker. Without a `url`, an embedded one starts."""

import os
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, field_validator, model_validator

from fieldcast.stream.config import endpoint
from fieldcast.stream.config.table import ConfigPath, Name, Table
from fieldcast.stream.model.errors import BadInput

SMALL_MESSAGE_BYTES = 4096
"""Any broker is taken to pass a message of this size, which has room for an alert."""
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_PASSWORD_ENV = "FIELDCAST_MQTT_PASSWORD"


@dataclass(frozen=True, slots=True)
class Address:
    """Where a broker listens."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None

    @classmethod
    def parse(cls, url: str) -> Self:
        """The refusals never repeat `url`, which may hold a password."""
        form = "a broker's address is mqtt://host:port, or mqtts://host:port for TLS"
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
        except ValueError:
            raise BadInput(form) from None
        if parts.password is not None:
            raise BadInput(f"a password does not belong in an address: set {_PASSWORD_ENV}")
        if parts.scheme not in _PORTS or not host or parts.path.strip("/") or parts.query:
            raise BadInput(form)
        port = _PORTS[parts.scheme] if port is None else port
        return cls(host, port, parts.scheme == "mqtts", unquote(parts.username or "") or None)

    @property
    def host_port(self) -> str:
        return endpoint.joined(self.host, self.port)

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host_port}"


class MqttSettings(Table):
    """The `[mqtt]` table."""

    url: str | tuple[str, ...] | None = None
    """The broker, or the nodes of one cluster, which are tried in turn."""
    listen: endpoint.HostPort | None = None
    """The embedded broker's `host:port`. With port 0 it picks a free one, and keeps it."""
    client_id: Name = "fieldcast"
    """An area's session at the broker is named `<client_id>-<area>`."""
    username: str | None = None
    password_env: str = _PASSWORD_ENV
    """The environment variable that holds the password, unless `password_file` is given."""
    password_file: ConfigPath | None = None
    ca_file: ConfigPath | None = None
    """The authority that signed the broker's certificate; without it, the system's are trusted."""
    cert_file: ConfigPath | None = None
    """Our own certificate, for a broker that asks for one. Its key is in it or in `key_file`."""
    key_file: ConfigPath | None = None
    keepalive_s: int = Field(20, ge=1, le=3600)
    """A broker that hangs is given up within twice this time."""
    republish_s: float = Field(60, ge=0.1)
    """A retained product that has not changed for this long is sent again."""
    max_message_bytes: int | None = Field(None, ge=SMALL_MESSAGE_BYTES, lt=2**28)
    """The largest message to send, with its topic and header."""
    fields: tuple[str, ...] | None = None
    """The quantities whose fields are published; without it, all. Alerts and the page see all."""

    @field_validator("url", mode="before")
    @classmethod
    def _are_addresses(cls, value: object) -> object:
        urls = value if isinstance(value, list | tuple) else [value]
        if value is not None:
            if not urls or not all(isinstance(url, str) for url in urls):
                raise ValueError('give an address such as "mqtt://127.0.0.1:1883", or a list')
            for url in urls:
                Address.parse(str(url))
        return value

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.url and self.listen:
            raise ValueError("give url for your own broker or listen for the embedded one")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        secure = self.addresses and all(address.tls for address in self.addresses)
        if (self.ca_file or self.cert_file) and not secure:
            raise ValueError("ca_file and cert_file need a url that starts with mqtts://")
        if self.password_file and not (self.username or any(a.username for a in self.addresses)):
            raise ValueError("password_file needs username")
        return self

    @property
    def addresses(self) -> list[Address]:
        urls = [self.url] if isinstance(self.url, str) else self.url or ()
        return [Address.parse(url) for url in urls]

    def publishes_field(self, quantity: str) -> bool:
        return self.fields is None or quantity in self.fields

    def password(self) -> str | None:
        """Read afresh at each call, so that it can be changed while the service runs."""
        if self.password_file:
            try:
                return self.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
                raise BadInput(f"mqtt.password_file: {self.password_file}: {cause}") from None
        if self.password_env != _PASSWORD_ENV and self.password_env not in os.environ:
            raise BadInput("mqtt.password_env: the environment has no variable of that name")
        return os.environ.get(self.password_env)
