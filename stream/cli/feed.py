"""`fieldcast feed`: publish a recorded case to a broker."""

import asyncio
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldcast.stream.cli.broker import BrokerConfig, BrokerUrl, broker_settings, run_loop
from fieldcast.stream.model.errors import BadInput

if TYPE_CHECKING:
    from fieldcast.stream.config.mqtt import MqttSettings
    from fieldcast.stream.formats.case import Stamped


def feed(
    case: Annotated[Path, typer.Argument(help="A case folder.")],
    area: Annotated[str, typer.Option(help="The area to publish to.")],
    url: BrokerUrl = None,
    config: BrokerConfig = None,
    speed: Annotated[
        float, typer.Option(min=0, help="Times real time. Default: as fast as the broker takes it.")
    ] = 0,
) -> None:
    """Publish recorded data to a broker, as the instruments would."""
    from fieldcast.stream.cli.progress import with_progress
    from fieldcast.stream.config.load import load_config
    from fieldcast.stream.config.table import NAME
    from fieldcast.stream.formats.case import Case

    if not re.fullmatch(NAME, area):
        raise BadInput("--area: a name has 1 to 64 letters, digits, - or _")
    settings = broker_settings(url, config)
    recorded = Case(case)
    # Tables and radar files are read, and frames cropped, as the area itself would.
    setup = recorded.setup(load_config(config).areas.get(area) if config else None)
    observations = with_progress(recorded.stamped(setup), "Feeding", recorded.end)
    count = run_loop(_publish(settings, area, observations, speed))
    typer.echo(f"Published {count:,} messages to fieldcast/{area}/in/")


async def _publish(
    settings: "MqttSettings", area: str, observations: Iterable["Stamped"], speed: float
) -> int:
    from fieldcast.stream.formats.inputs import encode
    from fieldcast.stream.service.mqtt.client import connect

    count, first = 0, None
    async with connect(settings) as broker:
        start = time.monotonic()
        for stamp, observation in observations:
            first = stamp if first is None else first
            due = start + (stamp - first) / speed if speed else 0
            await asyncio.sleep(max(due - time.monotonic(), 0))
            message = encode(area, observation)
            await broker.publish(message.topic, message.payload)
            count += 1
    return count
