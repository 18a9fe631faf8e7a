"""`fieldcast run`: run the live service."""

import logging
import time
from pathlib import Path
from typing import Annotated

import typer

from fieldcast.stream.cli.broker import run_loop


def run(
    config: Annotated[Path, typer.Argument(help="The config file.", metavar="CONFIG")],
    area: Annotated[
        list[str] | None, typer.Option(help="Run only this area; may be repeated.", metavar="NAME")
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(help="Serve the page here, not at http.listen.", metavar="HOST:PORT"),
    ] = None,
) -> None:
    """Run the live service until it is sent SIGTERM or Ctrl-C."""
    from fieldcast.stream.config.load import load_config, one_area
    from fieldcast.stream.formats.config_warnings import state_warnings

    settings = load_config(config)
    warnings = state_warnings(settings)  # Before --area leaves some out.
    names = [one_area(settings, config, name) for name in area or settings.areas]
    areas = {name: settings.areas[name] for name in names}
    http = settings.http.at(listen) if listen else settings.http
    settings = settings.model_copy(update={"areas": areas, "http": http})

    async def main() -> None:
        from fieldcast.stream.cli.serve import serve, stop_on_signals

        await serve(settings, stop=stop_on_signals())

    _log_with_times()
    for warning in warnings:
        logging.getLogger(__name__).warning("%s", warning)
    run_loop(main())


def _log_with_times() -> None:
    logging.Formatter.converter = time.gmtime
    form = "%(asctime)s %(levelname)s %(message)s"
    logging.basicConfig(format=form, datefmt="%Y-%m-%dT%H:%M:%SZ", force=True)
    logging.getLogger("fieldcast").setLevel(logging.INFO)
