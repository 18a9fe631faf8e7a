"""`fieldcast fit`: calibrate the flow monitor on a recorded case."""

from pathlib import Path
from typing import Annotated

import typer


def fit(
    case: Annotated[Path, typer.Argument(help="A case folder with rain, flow.csv and basin.json.")],
    out: Annotated[Path, typer.Option(help="The TOML file to write.")],
    config: Annotated[Path | None, typer.Option(help="A config to start from.")] = None,
    area: Annotated[str | None, typer.Option(help="Which of the config's areas to use.")] = None,
) -> None:
    """Calibrate the flow monitor on recorded rain and discharge."""
    from fieldcast.estimators.flow.calibration import LEADS
    from fieldcast.stream.cli.progress import with_progress
    from fieldcast.stream.config.load import PARAMETERS_FORMAT, load_case_settings
    from fieldcast.stream.formats.case import Case
    from fieldcast.stream.offline.fit import fit_flow

    settings, _ = load_case_settings(config, area)
    recorded = Case(case)
    out.parent.mkdir(parents=True, exist_ok=True)
    if "flow" not in recorded.monitors:
        note = "Nothing to fit: with no flow.csv, the monitors learn all they need from the stream."
        out.write_text(f"# {note}\nformat = {PARAMETERS_FORMAT}\n", encoding="utf-8")
        typer.echo(f"{note} {out} holds no parameters.")
        return
    setup = recorded.setup(settings, monitor="flow")
    fitted = fit_flow(setup, with_progress(recorded.stamped(setup), "Reading", recorded.end))
    out.write_text(fitted.toml(), encoding="utf-8")
    typer.echo(f"RMSE at the outlet in m3/s, over the {fitted.forecasts:,} forecasts fitted to:")
    typer.echo(f"{'lead':>6}{'persistence':>13}{'before':>10}{'fitted':>10}")
    for lead, *errors in zip(LEADS, fitted.persistence, fitted.before, fitted.after, strict=True):
        typer.echo("{:>4.0f} h{:>13.3g}{:>10.3g}{:>10.3g}".format(lead, *errors))
    typer.echo(f"Wrote {out}.")
