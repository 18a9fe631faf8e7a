"""Compile the monitors' kernels before any input comes, once after each install.

Left to the first use, a new install would compile during its first earthquake, and ten times more
slowly than this, as the compiler would share the interpreter lock with busy workers.
"""

import asyncio
import contextlib
import hashlib
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name

from fieldcast import estimators
from fieldcast.estimators.compiled import compiled
from fieldcast.stream.config.load import Config
from fieldcast.stream.specs import spec

_REHEARSAL = "fieldcast.stream.demo.rehearsal"


async def warm_up(config: Config, stop: asyncio.Event) -> None:
    """Ends early on `stop`. A failure is left for the monitors to meet and report."""
    tasks = [asyncio.create_task(_warm_up(config)), asyncio.create_task(stop.wait())]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def _warm_up(config: Config) -> None:
    # The two hazards share few kernels, so each is compiled by a process of its own.
    groups: dict[str, set[str]] = defaultdict(set)
    for area in config.areas.values():
        for name in area.monitors:
            groups[spec(name).hazard] |= {name, *spec(name).extra_warm_up(area)}
    wanted = set().union(*groups.values())
    if (folder := _cache_folder()) is None:
        from fieldcast.stream.demo.rehearsal import rehearse

        await asyncio.to_thread(rehearse, wanted)
        return
    stamp = _stamp()
    marks = {name: folder / f"compiled-{name}-{stamp}" for name in wanted}
    if cold := [
        group for group in groups.values() if not all(marks[name].exists() for name in group)
    ]:
        print("Compiling the numerical kernels, this once: up to a minute", file=sys.stderr)
        await asyncio.gather(*(_compile({name: marks[name] for name in group}) for group in cold))


def _cache_folder() -> Path | None:
    """Where numba would keep a kernel of this file; None if it can write nowhere."""
    kernel: Any = compiled(_stamp)
    return Path(path) if (path := kernel.stats.cache_path) else None


def _stamp() -> str:
    """A hash that changes whenever numba's cache would be out of date."""
    sources = Path(estimators.__file__).parent.rglob("*.py")
    identity = (
        sys.version,
        numba.__version__,
        get_host_cpu_name(),
        max(path.stat().st_mtime for path in sources),
    )
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:16]


async def _compile(marks: dict[str, Path]) -> None:
    quiet = asyncio.subprocess.DEVNULL
    # In a session of its own, so that Ctrl-C reaches only us.
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", _REHEARSAL, *marks, stderr=quiet, start_new_session=True
    )
    try:
        if await child.wait() == 0:
            with contextlib.suppress(OSError):
                for mark in marks.values():
                    mark.touch()
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
