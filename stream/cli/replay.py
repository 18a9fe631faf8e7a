"""`fieldcast replay`: run a recorded case through the monitors, and write the results."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fieldcast.stream.specs import MonitorName, spec

_CAUSES_SHOWN = 5


def replay(
    case: Annotated[Path, typer.Argument(help="A case folder.")],
    out: Annotated[Path, typer.Option(help="The folder to write.")],
    sites: Annotated[
        Path | None, typer.Option(help="Places to estimate at: id,lat,lon. Default: the stations.")
    ] = None,
    config: Annotated[Path | None, typer.Option(help="A config, or the output of fit.")] = None,
    area: Annotated[str | None, typer.Option(help="Which of the config's areas to use.")] = None,
    monitor: Annotated[
        MonitorName | None,
        typer.Option(help="Run only this one. Default: all that the files feed, but waves."),
    ] = None,
    fields: Annotated[
        bool, typer.Option("--fields", help="Also write NetCDF and PNG maps.")
    ] = False,
) -> None:
    """Run recorded data through the monitors, and write the results."""
    from fieldcast.stream.cli.progress import with_progress
    from fieldcast.stream.cluster import mapper
    from fieldcast.stream.config.load import load_case_settings
    from fieldcast.stream.formats.case import Case
    from fieldcast.stream.monitors.area import Area
    from fieldcast.stream.offline.replay import OutcomeCounts, replay
    from fieldcast.stream.offline.results import ResultsWriter

    settings, dask = load_case_settings(config, area)
    recorded = Case(case)
    setup = recorded.setup(settings, monitor=monitor, sites=sites, dask=dask)
    if not (setup.sites or any(spec(name).has_own_places for name in setup.settings.monitors)):
        setup = replace(setup, sites=[s.as_site() for s in setup.stations])
    observations = with_progress(recorded.stamped(setup), "Replaying", recorded.end)
    counts = OutcomeCounts()
    with mapper(dask) as map_, ResultsWriter(out, setup) as results:
        for product in replay(Area(setup, map_=map_), observations, fields=fields, counts=counts):
            results.add(product)
    for cause, count in counts.refusals.most_common(_CAUSES_SHOWN):
        typer.echo(f"{count:,} rejected: {cause}", err=True)
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.outcomes.items())
    typer.echo(f"Readings: {outcomes}. In {out}: {', '.join(sorted(results.written))}")
