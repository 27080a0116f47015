"""Finds the problem that the command line names: a ready model or `file.py:name`, with flags for its arguments."""

import argparse
import ast
import functools
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jaxos
from jaxos.cli import catalog
from jaxos.cli.catalog import REQUIRED, nearest
from jaxos.cli.parser import YIELDING


def place_in(source: str, error: BaseException) -> str:
    """Where in the user's file `error` arose, or nothing."""
    file = Path(source.rpartition(":")[0] or source)
    for raised in (error, error.__cause__):
        frames = traceback.extract_tb(raised.__traceback__) if raised else []
        if lines := [
            frame.lineno for frame in frames if Path(frame.filename).resolve() == file.resolve()
        ]:
            return f"{file}, line {lines[-1]}: {type(error).__name__}: "
    return ""


def _from_file(source: str) -> Any:
    file, _, name = (f"{source}:problem" if source.endswith(".py") else source).rpartition(":")
    path = Path(file)
    if not path.is_file():
        raise ValueError(f"There is no file {file}.")
    spec = importlib.util.spec_from_file_location("jaxos_user_model", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{file} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(
        0, str(path.resolve().parent)
    )  # As when Python runs it, it can import its neighbours.
    try:
        spec.loader.exec_module(module)
    except SyntaxError as error:
        raise ValueError(
            f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
        ) from None
    if not hasattr(module, name):
        raise ValueError(f"{file} has no name {name!r}.{nearest(name, vars(module))}")
    return getattr(module, name)


def _ready(name: str, /, **arguments: Any) -> Any:
    return getattr(jaxos.models, name.replace("-", "_"))(**arguments)


def _find(source: str) -> tuple[Any, dict[str, str]]:
    """A problem or a function that returns one, and its flags."""
    if ":" in source or source.endswith(".py"):
        found = _from_file(source)
        parameters = inspect.signature(found).parameters.values() if callable(found) else []
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        return found, {
            catalog.flag(p.name): REQUIRED if p.default is p.empty else "" for p in named
        }
    if (name := source.replace("_", "-")) not in catalog.models():
        raise ValueError(
            f"Unknown model {source!r}.{nearest(source, catalog.models())} `jaxos models` lists them."
        )
    return functools.partial(_ready, name), catalog.models()[name].flags


def _literal(text: str) -> Any:
    if re.fullmatch(r"[-+.\deE]+:[-+.\deE]+(,[-+.\deE]+:[-+.\deE]+)*", text):
        return jaxos.models.Curve(
            *zip(*(map(float, pair.split(":")) for pair in text.split(",")), strict=True)
        )
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def maker(
    options: argparse.Namespace, words: Sequence[str], own_flags: Iterable[str]
) -> Callable[[], Any]:
    """What makes the problem that `options.source` gives with the flags in `words`. Mistyped flags fail before that."""
    source, rest, texts = options.source, list(words), {}
    found, known = _find(source)
    while rest:
        flag, equals, text = rest.pop(0).partition("=")
        if flag.replace("_", "-") not in known:
            raise ValueError(
                f"Unknown flag {flag} for {source}.{nearest(flag, [*known, *own_flags])}"
            )
        if not equals and (not rest or rest[0].startswith("--")):
            raise ValueError(f"{flag} needs a value.")
        texts[flag[2:].replace("-", "_")] = text if equals else rest.pop(0)
    for name in YIELDING.get(options.command, ()):
        if catalog.flag(name) in known and (given := getattr(options, name)) is not None:
            texts[name] = given[-1] if isinstance(given, list) else given
            setattr(options, name, None)
    if missing := [
        flag
        for flag, default in known.items()
        if default == REQUIRED and flag not in map(catalog.flag, texts)
    ]:
        raise ValueError(f"{source} needs {', '.join(missing)}.")

    def make() -> Any:
        problem = (
            found(**{name: _literal(text) for name, text in texts.items()})
            if callable(found)
            else found
        )
        if not isinstance(problem, jaxos.Problem | jaxos.Switching):
            raise TypeError(
                f"{source} must be a jaxos.Problem or return one, but gave a {type(problem).__name__}."
            )
        return problem

    return make
