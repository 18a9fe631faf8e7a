"""What every table of the config has in common."""

from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    StringConstraints,
    ValidationInfo,
)


class Table(BaseModel):
    """The base of every config table. It refuses unknown keys, so that a misspelling is caught."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _not_empty(path: object) -> object:
    if isinstance(path, str) and not path.strip():
        raise ValueError("the path is empty")
    return path


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", ""), path.expanduser())


ConfigPath = Annotated[Path, BeforeValidator(_not_empty), AfterValidator(_beside_config)]
"""A path, relative to the file that gives it."""

NAME = r"^[\w-]{1,64}$"
Name = Annotated[str, StringConstraints(pattern=NAME)]
"""Safe as a level of a topic and as a folder's name."""
