"""`fieldcast check`: check a config and its files, and say what would run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from fieldcast.stream.config.setup import AreaSetup


def check(
    config: Annotated[Path, typer.Argument(help="The config file.")] = Path("fieldcast.toml"),
) -> None:
    """Check a config and its files, and say what would run."""
    from fieldcast.stream.config.load import load_config
    from fieldcast.stream.formats.areas import load_area
    from fieldcast.stream.formats.decoder import Decoder
    from fieldcast.stream.monitors.area import Area
    from fieldcast.stream.service.mqtt.client import tls_context

    loaded = load_config(config)
    lines = [f"Broker: {', '.join(map(str, loaded.mqtt.addresses)) or 'embedded'}"]
    if any(address.tls for address in loaded.mqtt.addresses):
        tls_context(loaded.mqtt)
    if loaded.mqtt.password_file:
        loaded.mqtt.password()
    for name, settings in loaded.areas.items():
        setup = load_area(name, settings, loaded.dask)
        Area(setup)
        lines += [f"Area {name}: {', '.join(settings.monitors)}", *_describe(setup)]
        lines.append(f"  listens on {', '.join(Decoder(setup).filters)}")
    typer.echo("\n".join([*lines, f"{config} is valid"]))


def _describe(setup: "AreaSetup") -> list[str]:
    counts = {"station": setup.stations, "site": setup.sites, "alert rule": setup.alerts}
    lines = [", ".join(f"{len(of):,} {noun}{'s' * (len(of) != 1)}" for noun, of in counts.items())]
    lat, lon = setup.places
    if grid := setup.grid():
        height, width = grid.cell_size_m()
        lines.append(
            f"lat {lat.min():.4f} to {lat.max():.4f}, lon {lon.min():.4f} to {lon.max():.4f}"
        )
        lines.append(f"{grid.nx} x {grid.ny} cells of {width:,.0f} x {height:,.0f} m")
        if "rain" in setup.settings.monitors and not setup.settings.grid.model_fields_set:
            lines[-1] += ", or the radar's own cells if there is one"
    if published := setup.settings.published():
        lines.append(f"publishes {', '.join(published)}")
    return [f"  {line}" for line in lines]
