"""The part of the surface that the code declares: Python names, commands and config keys."""

import ast
import inspect
import textwrap
from pathlib import PurePath
from typing import Literal, get_args, get_origin, get_type_hints

import typer.main
from pydantic import BaseModel

from fieldcast import estimators, stream
from fieldcast.stream.cli.main import app
from fieldcast.stream.config.load import Config

_OPERATORS = {"__call__", "__add__", "__mul__", "__rmul__", "__len__", "__iter__", "__getitem__"}


def python_names():
    for package in estimators, stream:
        for name in (name for name in package.__all__ if hasattr(package, name)):
            subject, value = f"python {package.__name__}.{name}", getattr(package, name)
            yield from signature(subject, value)
            if inspect.isclass(value):
                yield from _members(subject, value)


def signature(subject, function):
    """A class whose constructor takes a private argument is not for users to build."""
    parameters = inspect.signature(function).parameters
    yield f"{subject}: is a {'class' if inspect.isclass(function) else 'function'}"
    if any(name.startswith("_") for name in parameters):
        return
    given = [parameter for name, parameter in parameters.items() if name != "self"]
    for position, parameter in enumerate(given):
        name, kind = parameter.name, parameter.kind
        if kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{subject}: takes {kind.description} arguments"
            continue
        if kind != parameter.KEYWORD_ONLY:
            yield f"{subject}: argument {position} is {name}"
        if kind != parameter.POSITIONAL_ONLY:
            yield f"{subject}: takes the keyword {name}"
        if parameter.default is parameter.empty:
            yield f"{subject}: requires {name}"
        else:
            yield f"{subject}: {name} defaults to {_shown(parameter.default)}"


def _members(subject, cls):
    names = set()
    for base in (base for base in cls.__mro__ if base.__module__.startswith("fieldcast.")):
        names |= {*vars(base), *inspect.get_annotations(base), *_assigned_to_self(base)}
        if base.__name__ in estimators.__all__ and base is not cls:
            yield f"{subject}: is a kind of {base.__name__}"
    for name in (name for name in names if name[0] != "_" or name in _OPERATORS):
        if inspect.isroutine(member := getattr(cls, name, None)) and callable(member):
            yield from signature(f"{subject}.{name}", member)
        else:
            yield f"{subject}: has the attribute {name}"


def _assigned_to_self(cls):
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                yield node.attr


def commands():
    program = typer.main.get_command(app)
    yield from _command("command fieldcast", program)
    for name, command in program.commands.items():
        yield from _command(f"command fieldcast {name}", command)


def _command(subject, command):
    yield f"{subject}: exists"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        is_argument = each in arguments
        names = [f"argument {arguments.index(each)}"] if is_argument else each.opts
        for name in (*names, *each.secondary_opts):
            if getattr(each, "is_flag", False):
                yield f"{subject}: {name} is a switch"
            else:
                yield f"{subject}: {name} takes {each.nargs} value{'s' * (each.nargs > 1)}"
        if each.required:
            yield f"{subject}: requires {names[0]}"
        else:
            yield f"{subject}: {names[0]} defaults to {_shown(each.default)}"
        if each.multiple:
            yield f"{subject}: {names[0]} may be repeated"
        for choice in _choices(get_type_hints(command.callback)[each.name]):
            yield f"{subject}: {names[0]} may be {choice!r}"


def config_keys(table=Config, path="config "):
    subject = path.rstrip(". ")
    for name, field in table.model_fields.items():
        key = field.alias or name
        yield f"{subject}: has the key {key}"
        if field.is_required():
            yield f"{subject}: requires {key}"
        elif not _is_table(field.annotation):
            default = field.get_default(call_default_factory=True)
            yield f"{subject}: {key} defaults to {_shown(default)}"
        for kind, levels in _kinds_in(field.annotation, ""):
            if _is_table(kind):
                yield from config_keys(kind, f"{path}{key}{levels}.")
        yield from (f"{subject}: {key} may be {each!r}" for each in _choices(field.annotation))


def _choices(annotation):
    for kind, _ in _kinds_in(annotation, ""):
        yield from get_args(kind) if get_origin(kind) is Literal else ()


def _kinds_in(kind, levels):
    """Each type inside an annotation, with the names and indices that lead to it."""
    yield kind, levels
    levels += {dict: ".<name>", tuple: "[]", list: "[]"}.get(get_origin(kind), "")
    for inner in get_args(kind):
        yield from _kinds_in(inner, levels)


def _is_table(kind):
    return inspect.isclass(kind) and get_origin(kind) is None and issubclass(kind, BaseModel)


def _shown(value):
    """The same text for equal values, on every platform and in every run."""
    if isinstance(value, PurePath):
        return repr(value.as_posix())
    if isinstance(value, float) and value.is_integer():
        return repr(int(value))
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_shown, value))}]"
    return value.__name__ if inspect.isroutine(value) else repr(value)
