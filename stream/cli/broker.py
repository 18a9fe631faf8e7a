"""Find the broker for the commands that use one, and run their event loop."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

if TYPE_CHECKING:
    from fieldcast.stream.config.load import Config
    from fieldcast.stream.config.mqtt import MqttSettings

T = TypeVar("T")
BrokerUrl = Annotated[str | None, typer.Option(help="The broker, as mqtt://host:port.")]
BrokerConfig = Annotated[
    Path | None, typer.Option(help="A config, for its broker, certificates and password.")
]


def broker_settings(url: str | None, config: Path | None) -> "MqttSettings":
    """The broker at `url`, or else the config's, or else a local one, with the config's login."""
    from fieldcast.stream.config.load import load_config
    from fieldcast.stream.config.mqtt import Address, MqttSettings

    loaded = load_config(config) if config else None
    settings = loaded.mqtt if loaded else MqttSettings()
    if url:
        Address.parse(url)
    chosen = url or settings.url or _embedded_url(loaded)
    return settings.model_copy(update={"url": chosen, "listen": None})


def run_loop(work: Coroutine[Any, Any, T]) -> T:
    """The MQTT client needs the selector loop, which is not the default on Windows."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)


def _embedded_url(config: "Config | None") -> str:
    """The embedded broker may have picked its own port, which it then notes in the state."""
    from fieldcast.stream.config import endpoint

    listen = config.mqtt.listen if config else None
    host, port = endpoint.split(listen or "127.0.0.1:1883")
    if config and not (listen and port):
        with suppress(OSError, UnicodeError):
            return (config.state.dir / "broker" / "url").read_text(encoding="utf-8").strip()
    return f"mqtt://{endpoint.joined(endpoint.reachable(host), port)}"
