"""`fieldcast export`: write an area's journal as a case folder."""

import math
from pathlib import Path
from typing import Annotated

import typer

from fieldcast.stream.model.errors import BadInput, found_in

_TIME = "ISO 8601 or epoch seconds; it is compared with the readings' own stamps."


def export(
    config: Annotated[Path, typer.Argument(help="The service's config file.", metavar="CONFIG")],
    out: Annotated[Path, typer.Option(help="A new or empty folder.", metavar="DIR")],
    area: Annotated[
        str | None, typer.Option(help="Needed if the config has several.", metavar="NAME")
    ] = None,
    since: Annotated[str | None, typer.Option(help=_TIME, metavar="TIME")] = None,
    until: Annotated[str | None, typer.Option(help=_TIME, metavar="TIME")] = None,
) -> None:
    """Write an area's journal as a case folder, for replay. The service may be running."""
    from fieldcast.stream.config.load import load_config, one_area
    from fieldcast.stream.formats.areas import load_area
    from fieldcast.stream.formats.case.writer import write_case
    from fieldcast.stream.service.storage.export import JournalExport

    settings = load_config(config)
    area = one_area(settings, config, area)
    start, end = _time("--since", since, -math.inf), _time("--until", until, math.inf)
    if start > end:
        raise BadInput("--since is later than --until")
    setup = load_area(area, settings.areas[area], settings.dask)
    history = JournalExport(setup, settings.state.area_dir(area), start, end)
    written = write_case(out, setup, history)
    unread = f"; {history.unreadable:,} unreadable messages left out" if history.unreadable else ""
    typer.echo(f"wrote {written:,} observations to {out}{unread}")


def _time(option: str, text: str | None, default: float) -> float:
    from fieldcast.stream.model.times import parse_time

    with found_in(option):
        return default if text is None else parse_time(text)
