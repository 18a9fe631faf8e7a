"""`fieldcast watch`: print a line for each message on a topic."""

from typing import TYPE_CHECKING, Annotated

import typer

from fieldcast.stream.cli.broker import BrokerConfig, BrokerUrl, broker_settings, run_loop

if TYPE_CHECKING:
    from fieldcast.stream.config.mqtt import MqttSettings


def watch(
    topic: Annotated[str, typer.Argument(help="An MQTT filter.")] = "fieldcast/+/out/#",
    url: BrokerUrl = None,
    config: BrokerConfig = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
) -> None:
    """Show what is published on a topic, a line for each message."""
    run_loop(_watch(broker_settings(url, config), topic, count))


async def _watch(settings: "MqttSettings", topic: str, count: int | None) -> None:
    from fieldcast.stream.formats.summary import summary
    from fieldcast.stream.service.mqtt.client import connect

    async with connect(settings) as broker:
        await broker.subscribe([topic])
        seen = 0
        async for message in broker.messages():
            typer.echo(summary(message))
            seen += 1
            if seen == count:
                return
