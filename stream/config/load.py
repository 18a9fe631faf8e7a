"""The whole config: read it or a file of fitted parameters, and say in one line what is wrong."""

import difflib
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar, get_args

from pydantic import BaseModel, Field, ValidationError, model_validator

from fieldcast.stream.config.area import AreaSettings
from fieldcast.stream.config.dask import DaskSettings
from fieldcast.stream.config.http import HttpSettings
from fieldcast.stream.config.mqtt import MqttSettings
from fieldcast.stream.config.state import StateSettings
from fieldcast.stream.config.table import Name, Table
from fieldcast.stream.model.errors import BadInput
from fieldcast.stream.model.text import read_text

PARAMETERS_FORMAT = 1

Model = TypeVar("Model", bound=BaseModel)
Document = dict[str, Any]


class Config(Table):
    """The top-level tables, with the settings of each area under its name."""

    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)
    state: StateSettings = Field({}, validate_default=True)
    dask: DaskSettings = Field(default_factory=DaskSettings)
    areas: dict[Name, AreaSettings] = Field(min_length=1)

    @model_validator(mode="after")
    def _fields_exist(self) -> Self:
        known = dict.fromkeys(name for area in self.areas.values() for name in area.fields())
        for name in self.mqtt.fields or ():
            if name not in known:
                choice = ", ".join(known) or "none"
                raise ValueError(f"mqtt.fields: no area has a field {name!r}; they have {choice}")
        return self


def load_config(path: Path) -> Config:
    """`path` may be the folder that `init` made."""
    path = _in_folder(path)
    return _config(_read_toml(path), path)


def load_case_settings(path: Path | None, area: str | None) -> tuple[AreaSettings, DaskSettings]:
    """Settings for a recorded case: from a config's area, or from a file of one area's tables."""
    if path is None:
        return AreaSettings(), DaskSettings()
    path = _in_folder(path)
    document = _read_toml(path)
    if "areas" not in document:
        return _validated(AreaSettings, _parameters(document, path), path), DaskSettings()
    config = _config(document, path)
    return config.areas[one_area(config, path, area)], config.dask


def one_area(config: Config, path: Path, name: str | None) -> str:
    """The area that `--area` names, or the only one."""
    if name is None and len(config.areas) == 1:
        (name,) = config.areas
    if name not in config.areas:
        fault = "has several areas" if name is None else f"has no area {name}"
        raise BadInput(f"{path} {fault}: choose with --area: {', '.join(config.areas)}")
    return name


def _in_folder(path: Path) -> Path:
    return path / "fieldcast.toml" if path.is_dir() else path


def _read_toml(path: Path) -> Document:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if any(mark in text for mark in "“”‘’"):
            hint = "; it has curly quotes, where TOML needs straight ones"
        elif "\xa0" in text:
            hint = "; it has no-break spaces, where TOML needs plain ones"
        elif "\\" in str(error) or "hex" in str(error):
            hint = "; write a Windows path with / or in single quotes"
        raise BadInput(f"{path} is not valid TOML: {error}{hint}") from None


def _config(document: Document, path: Path) -> Config:
    areas = document.get("areas")
    for name, area in areas.items() if isinstance(areas, dict) else ():
        if isinstance(area, dict) and isinstance(area.get("parameters"), str):
            fitted_path = path.parent / Path(area["parameters"]).expanduser()
            fitted = _parameters(_read_toml(fitted_path), fitted_path)
            _validated(AreaSettings, fitted, fitted_path)
            document["areas"][name] = _merged(fitted, area)
    return _validated(Config, document, path)


def _parameters(document: Document, path: Path) -> Document:
    version = document.pop("format", PARAMETERS_FORMAT)
    if version != PARAMETERS_FORMAT:
        raise BadInput(f"{path} has format {version}, and this release reads {PARAMETERS_FORMAT}")
    return document


def _merged(under: Document, over: Document) -> Document:
    merged = under | over
    for key in under.keys() & over.keys():
        if isinstance(under[key], dict) and isinstance(over[key], dict):
            merged[key] = _merged(under[key], over[key])
    return merged


def _validated(model: type[Model], document: Document, path: Path) -> Model:
    try:
        return model.model_validate(document, context={"folder": path.parent})
    except ValidationError as error:
        # A misspelt key is the likely cause of any other fault.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = ".".join(str(part) for part in fault["loc"] if part != "[key]")
        raise BadInput(f"{path}: {key}{': ' if key else ''}{_explained(model, fault)}") from None


def _explained(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    match fault["type"]:
        case "extra_forbidden":
            *table, key = fault["loc"]
            known = _keys(model, table)
            if close := difflib.get_close_matches(str(key).lower(), known, 1):
                return f"unknown key; did you mean {close[0]}?"
            return f"unknown key; this table takes {', '.join(known)}"
        case "missing":
            return "this key is needed"
        case "value_error":
            return str(fault["ctx"]["error"])
        case "string_pattern_mismatch" if "[key]" in fault["loc"]:
            return "a name has 1 to 64 letters, digits, - or _"
        case "tuple_type":
            return f"should be a list, in [brackets], not {fault['input']!r:.60}"
        case "model_type" | "dict_type":
            return f"should be a table, not {fault['input']!r:.60}"
    text = fault["msg"].removeprefix("Input ")
    secret = "password" in str(fault["loc"]) or "url" in str(fault["loc"])
    plain = isinstance(fault["input"], str | int | float) and not secret
    return f"{text}, not {fault['input']!r:.60}" if plain else str(text)


def _keys(model: type[BaseModel], table: Sequence[str | int]) -> list[str]:
    """The keys of the table at this path, which may pass through names and indices."""
    steps = iter(table)
    for step in steps:
        field = model.model_fields.get(str(step))
        kinds: list[Any] = [field.annotation] if field else []
        while kinds:
            kind = kinds.pop()
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                model = kind
                break
            if getattr(kind, "__origin__", None) in (dict, tuple):
                next(steps, None)
            kinds += get_args(kind)
    return list(model.model_fields)
