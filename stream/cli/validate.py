"""`fieldcast validate`: score a monitor's methods on withheld readings."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from fieldcast.stream.specs import MonitorName


def validate(
    case: Annotated[Path, typer.Argument(help="A case folder.")],
    monitor: Annotated[
        MonitorName | None,
        typer.Option(help="Default: flow if the case has it, and else the first that it feeds."),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(help="A method to compare; repeat it for more. Default: all that fit."),
    ] = None,
    folds: Annotated[
        int, typer.Option(min=2, help="Stations are withheld in this many groups.")
    ] = 5,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="For waves: filter the records to this band, in Hz."),
    ] = None,
    config: Annotated[Path | None, typer.Option(help="A config, or the output of fit.")] = None,
    area: Annotated[str | None, typer.Option(help="Which of the config's areas to use.")] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for scores.json and plots.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
    scheduler: Annotated[
        str | None, typer.Option(help="Run the folds on this Dask scheduler: tcp://HOST:PORT.")
    ] = None,
) -> None:
    """Score a monitor's methods on withheld recorded data."""
    from rich.console import Console
    from rich.progress import track

    from fieldcast.stream.cluster import mapper
    from fieldcast.stream.config.dask import DaskSettings
    from fieldcast.stream.config.load import load_case_settings
    from fieldcast.stream.formats.case import Case
    from fieldcast.stream.offline.validate import comparison, report

    settings, dask = load_case_settings(config, area)
    dask = dask if scheduler is None else DaskSettings.at(scheduler)
    recorded = Case(case)
    monitor = monitor or comparison.default_monitor(recorded)
    setup = comparison.setup_for(recorded, settings, monitor)
    trials = comparison.plan(recorded, setup, method or (), folds, band)
    if out:  # Before the long part, in case it cannot be made.
        out.mkdir(parents=True, exist_ok=True)
    with mapper(dask) as map_:
        outcomes = map_(
            comparison.run_with_files(recorded) if dask.scheduler else comparison.run, trials
        )
        bar, quiet = Console(stderr=True), not sys.stderr.isatty()
        shown = track(
            outcomes, "Validating", len(trials), console=bar, transient=True, disable=quiet
        )
        results = comparison.compare(trials, shown)
    typer.echo(report.as_json(monitor, results) if json else report.as_table(results))
    if out:
        from fieldcast.stream.offline.validate import plots

        (out / "scores.json").write_text(report.as_json(monitor, results) + "\n", encoding="utf-8")
        plots.draw(results, out)
