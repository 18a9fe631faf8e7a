"""Plan a validation's trials, run them, and pool their results by method."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.setup import AreaSetup
from fieldcast.stream.formats.case.folder import RECORDINGS, Case
from fieldcast.stream.formats.case.recordings import files_under
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.offline.validate.pairs import Pairs, Scores, Subject, score
from fieldcast.stream.offline.validate.trial import Trial, Validation
from fieldcast.stream.specs import MonitorName, spec


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    """One method's predictions and scores for one subject."""

    method: str
    pairs: Pairs
    scores: Scores


def default_monitor(case: Case) -> MonitorName:
    """The first that the case feeds, or one that builds on it, as flow does on rain."""
    usual = [name for name in case.monitors if spec(name).replayed_by_default]
    return max(usual or case.monitors, key=lambda name: len(spec(name).needs))


def setup_for(case: Case, settings: AreaSettings, monitor: MonitorName) -> AreaSetup:
    """The case's setup for one monitor. It has no sites, as each trial makes its own."""
    return replace(case.setup(settings, monitor=monitor, stations_as_sites=True), sites=())


def plan(
    case: Case,
    setup: AreaSetup,
    methods: Sequence[str],
    folds: int,
    band_hz: tuple[float, float] | None = None,
) -> list[Trial]:
    """For the setup's one monitor. Stations are dealt to the folds in the order of their ids."""
    validation = _validation(setup)
    known = validation.methods
    if band_hz and not validation.filters_band:
        raise BadInput("--band is for --monitor waves")
    if unknown := [method for method in methods if method not in known]:
        monitor = setup.settings.monitors[0]
        raise BadInput(f"{monitor} has no method {unknown[0]!r}: choose from {', '.join(known)}")
    withheld: list[frozenset[str]] = [frozenset()]
    if validation.withheld_kinds:
        kinds = validation.withheld_kinds
        reported = {
            getattr(o, "station", None) for o in case.observations(setup) if isinstance(o, kinds)
        }
        names = sorted(station.id for station in setup.stations if station.id in reported)
        if len(names) < 2:
            raise BadInput(f"{case.folder}: withholding stations takes two or more with readings")
        withheld = [frozenset(names[fold::folds]) for fold in range(min(folds, len(names)))]
    return [
        Trial(case.folder, setup, method, stations, repeat, band_hz)
        for method in dict.fromkeys(methods or _usual_methods(case, setup))
        for repeat in range(known[method])
        for stations in withheld
    ]


def _usual_methods(case: Case, setup: AreaSetup) -> list[str]:
    """The methods that need only one repeat, and whose input the case has."""
    validation = _validation(setup)
    needs = validation.needs.items()
    lacking_input = {name for name, feeds in needs if not any(map(feeds, case.observations(setup)))}
    return [name for name, n in validation.methods.items() if n == 1 and name not in lacking_input]


def run(trial: Trial) -> list[Pairs]:
    return _validation(trial.setup).run(trial)


def run_with_files(case: Case) -> Callable[[Trial], list[Pairs]]:
    """`run` with the recordings inside it, for a machine that cannot see the case's folder."""
    named = [case.folder / name for name in RECORDINGS if (case.folder / name).exists()]
    paths = [path for each in named for path in (files_under(each) if each.is_dir() else [each])]
    files = {path.relative_to(case.folder).as_posix(): path.read_bytes() for path in paths}
    return partial(_run_on_copy, files)


def _run_on_copy(files: Mapping[str, bytes], trial: Trial) -> list[Pairs]:
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(data)
        return run(replace(trial, folder=Path(folder)))


def compare(trials: Sequence[Trial], outcomes: Iterable[list[Pairs]]) -> list[Result]:
    """By subject, and then by method. A method's repeats are pooled, but counted once."""
    parts: dict[Subject, dict[str, list[Pairs]]] = defaultdict(lambda: defaultdict(list))
    for trial, found in zip(trials, outcomes, strict=True):
        for pairs in found:
            parts[pairs.subject][pairs.baseline or trial.method].append(pairs)
    repeats = _validation(trials[0].setup).methods
    results = []
    for by_method in parts.values():
        for method, pairs in zip(by_method, map(Pairs.joined, by_method.values()), strict=True):
            pooled, times = score(pairs), repeats.get(method, 1)
            once = pooled._replace(n=pooled.n // times, missing=pooled.missing // times)
            results.append(Result(method, pairs, once))
    if not any(result.scores.n for result in results):
        raise BadInput(f"{trials[0].folder}: nothing to score: is the record too short, or dry?")
    return [result for result in results if len(result.pairs.observed)]


def _validation(setup: AreaSetup) -> Validation:
    monitor = setup.settings.monitors[0]
    if (name := spec(monitor).validation) is None:
        raise BadInput(f"validate cannot score the {monitor} monitor")
    found: Validation = resolve_name(name)
    return found
