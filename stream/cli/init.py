"""`fieldcast init`: write a starter config and a stations file."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from fieldcast.stream.model.errors import BadInput

_STATIONS = """\
id,lat,lon
north,57.75,11.98
harbour,57.70,11.93
east,57.71,12.05
"""


def init(
    path: Annotated[Path, typer.Argument(help="A folder, or the config file to write.")] = Path(),
) -> None:
    """Write a commented config, and a stations file to fill in."""
    config = path if path.suffix == ".toml" else path / "fieldcast.toml"
    if config.exists():
        raise BadInput(f"{config} is already there, and is left as it is")
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_bytes(resources.files(__package__).joinpath("starter.toml").read_bytes())
    stations = config.with_name("stations.csv")
    if not stations.exists():
        stations.write_text(_STATIONS, encoding="utf-8")
    typer.echo(f"Wrote {config}. Put your stations in {stations}, and then:")
    typer.echo(
        "\n".join(f"  fieldcast {verb} {shlex.quote(str(config))}" for verb in ("check", "run"))
    )
