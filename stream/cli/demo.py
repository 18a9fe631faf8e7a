"""`fieldcast demo`: run the service on simulated networks."""

import asyncio
import socket
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from fieldcast.stream.cli.broker import run_loop

_USUAL_PORT = 9108


def demo(
    duration: Annotated[float | None, typer.Option(min=0, help="Seconds to run for.")] = None,
    listen: Annotated[
        str | None, typer.Option(help="The page's host:port. Default: 127.0.0.1:9108, if free.")
    ] = None,
) -> None:
    """Run the service on a simulated storm, flood and earthquake."""
    with tempfile.TemporaryDirectory(prefix="fieldcast-demo-") as folder:
        run_loop(_demo(Path(folder), listen or _free_address(), duration))


async def _demo(folder: Path, listen: str, duration: float | None) -> None:
    from fieldcast.stream.cli.serve import serve, stop_on_signals
    from fieldcast.stream.config.http import HttpSettings
    from fieldcast.stream.config.load import load_config
    from fieldcast.stream.demo.sensors import DemoNetworks

    http = HttpSettings().at(listen)
    networks = DemoNetworks()
    config = load_config(networks.write_config(folder)).model_copy(update={"http": http})
    stop, served = stop_on_signals(), asyncio.Event()
    publishing: list[asyncio.Task[None]] = []

    def begin(broker: str, page: str) -> None:
        typer.echo(f"Page:    {page}\nMetrics: {page.rstrip('/')}/metrics")
        typer.echo(f"Topics:  fieldcast watch --url {broker}\nCtrl-C ends it.")
        publishing.append(asyncio.create_task(networks.publish(broker)))
        publishing[0].add_done_callback(lambda _: stop.set())
        if duration is not None:
            asyncio.get_running_loop().call_later(duration, stop.set)

    async def end() -> None:
        """Stop the simulated networks before their broker."""
        await stop.wait()
        for task in publishing:
            task.cancel()
        served.set()

    ending = asyncio.create_task(end())
    await serve(config, stop=served, on_ready=begin)
    await ending
    for task in publishing:
        if not task.cancelled():
            await task


def _free_address() -> str:
    try:
        socket.create_server(("127.0.0.1", _USUAL_PORT)).close()
    except OSError:
        return "127.0.0.1:0"
    return f"127.0.0.1:{_USUAL_PORT}"
