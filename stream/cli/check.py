"""`fieldcast check`: check a config and its files, and say what would run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from fieldcast.stream.config.mqtt import MqttSettings
    from fieldcast.stream.config.setup import AreaSetup


def check(
    config: Annotated[Path, typer.Argument(help="The config file.")] = Path("fieldcast.toml"),
) -> None:
    """Check a config and its files, and say what would run."""
    from fieldcast.stream.config.load import load_config
    from fieldcast.stream.formats.areas import load_area
    from fieldcast.stream.formats.config_warnings import area_warnings, state_warnings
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
        lines += _message_sizes(setup, loaded.mqtt)
        lines += [f"  warning: {warning}" for warning in area_warnings(setup)]
    lines += [f"Warning: {warning}" for warning in state_warnings(loaded)]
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


def _message_sizes(setup: "AreaSetup", mqtt: "MqttSettings") -> list[str]:
    """The largest messages, as they are in a storm, when maps hardly compress."""
    from fieldcast.stream.formats.oversized import event_bytes, map_bytes
    from fieldcast.stream.monitors.rain.spec import EnsembleSettings
    from fieldcast.stream.specs import monitor_of

    settings, grid = setup.settings, setup.grid()
    sizes: dict[tuple[int, str], list[str]] = {}
    """The topics by their size, and by what becomes of them past the limit."""
    if grid:
        for quantity in filter(mqtt.publishes_field, settings.fields()):
            statistics = 3 if monitor_of(quantity) == "shaking" else 2  # Shaking has a median too.
            size = map_bytes(grid, statistics + len(setup.thresholds(quantity)))
            sizes.setdefault((size, "withheld"), []).append(f"field/{quantity}")
        if "rain" in settings.running() and settings.table(EnsembleSettings).members:
            sizes.setdefault((map_bytes(grid, 1), "withheld"), []).append("each ensemble member")
    if "shaking" in settings.monitors:
        sizes[event_bytes(len(setup.stations)), "shortened"] = ["event"]
    lines = ["  largest messages, in bytes:"] if sizes else []
    for (size, fate), topics in sorted(sizes.items(), reverse=True):
        lines.append(f"  {size:>13,}  {', '.join(topics)}")
        if size > (mqtt.max_message_bytes or size):
            lines[-1] += f": may pass mqtt.max_message_bytes, and be {fate}"
    if not grid and settings.fields():
        lines.append("  fields take up to 4 bytes for each layer of each of the radar's cells")
    return lines
