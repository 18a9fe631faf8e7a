"""`[state]`: the journal and snapshots."""

from pathlib import Path

from pydantic import Field

from fieldcast.stream.config.table import ConfigPath, Table


class StateSettings(Table):
    """The `[state]` table."""

    dir: ConfigPath = Field(Path("state"), validate_default=True)
    """On a local disk. Each area has a folder of its own in it, under `areas/`."""
    retain_h: float = Field(72, gt=0)
    """How long a message stays in the journal after it arrived."""
    journal_mb: float = Field(4096, ge=1)
    """The size at which an area's journal loses its oldest messages, however young they are."""
    snapshot_s: float = Field(300, ge=0.1)
    """The longest time between snapshots. A busy area takes them more often."""
    earthquakes: int = Field(100, ge=1)
    """How many ended earthquakes keep their maps and station table."""

    def area_dir(self, name: str) -> Path:
        return self.dir / "areas" / name
