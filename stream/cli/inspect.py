"""`fieldcast inspect`: explain how a file or a live message is read."""

import asyncio
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldcast.stream.cli.broker import BrokerUrl, broker_settings, run_loop
from fieldcast.stream.model.errors import BadInput

if TYPE_CHECKING:
    from fieldcast.stream.config.mqtt import MqttSettings
    from fieldcast.stream.config.setup import AreaSetup


def inspect(
    file: Annotated[Path | None, typer.Argument(help="Any input file, or a case folder.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a report.")] = False,
    topic: Annotated[
        str | None, typer.Option(help="The MQTT filter to listen to, or the topic of FILE.")
    ] = None,
    url: BrokerUrl = None,
    config: Annotated[Path | None, typer.Option(help="Read as this config's areas would.")] = None,
    area: Annotated[str | None, typer.Option(help="Only this area of the config.")] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many messages.")] = None,
) -> None:
    """Explain what is read in a file or live messages, or why not."""
    if file is None and not (url or topic or config):
        raise BadInput("give a file, or --url, --topic or --config to listen to a broker")
    if file is not None and url:
        raise BadInput("give a file or --url, not both")
    setups = _setups(config, area, every=file is None)
    if file is None:
        run_loop(_listen(broker_settings(url, config), topic, setups, count, as_json))
        return
    from fieldcast.stream.offline.inspect.files import explain_file

    report = explain_file(file, setups[0] if setups else None, topic, time.time())
    if as_json or "format" in report:
        _show(report, as_json)
    if "format" not in report:
        cause = report["refused"]
        raise BadInput(cause if str(file) in cause else f"{file}: {cause}")


def _setups(config: Path | None, area: str | None, *, every: bool) -> list["AreaSetup"]:
    if config is None:
        return []
    from fieldcast.stream.config.load import load_config, one_area
    from fieldcast.stream.formats.areas import load_area

    loaded = load_config(config)
    names = list(loaded.areas) if every and area is None else [one_area(loaded, config, area)]
    return [load_area(name, loaded.areas[name]) for name in names]


async def _listen(
    broker: "MqttSettings",
    topic: str | None,
    setups: list["AreaSetup"],
    count: int | None,
    as_json: bool,
) -> None:
    from fieldcast.stream.offline.inspect.messages import MessageExplainer
    from fieldcast.stream.service.mqtt.client import connect

    explainer = MessageExplainer(setups)
    filters = [topic] if topic else explainer.filters or ["fieldcast/+/in/#"]
    async with connect(broker) as connection:
        await connection.subscribe(filters)
        typer.echo(f"Listening to {', '.join(filters)}", err=True)
        seen = 0
        async for message in connection.messages():
            _show(await asyncio.to_thread(explainer.explain, message), as_json)
            seen += 1
            if seen == count:
                return
            if not as_json:
                typer.echo()


def _show(report: dict[str, Any], as_json: bool) -> None:
    from fieldcast.stream.offline.inspect.report import as_text

    typer.echo(json.dumps(report) if as_json else as_text(report))
