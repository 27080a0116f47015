"""Finds the problem that the command line names: a ready model or `file.py:name`, with flags for its arguments."""

import ast
import difflib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxos import checks, models
from jaxos.problem.problem import Problem

MODELS: dict[str, Callable[..., Problem]] = {
    name.replace("_", "-"): function
    for name in models.__all__
    if inspect.isfunction(function := getattr(models, name)) and function is not models.compose
}


def nearest(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.5)
    return f" Did you mean {close[0]}?" if close else ""


def flags(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    named = (p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return {"--" + p.name.replace("_", "-"): p for p in named}


def usage(function: Callable[..., Any]) -> str:
    return " ".join(
        f"{flag} {'(required)' if p.default is p.empty else p.default}" for flag, p in flags(function).items()
    )


def place_in(source: str, error: BaseException) -> str:
    """Where in the user's file `error` arose, or nothing."""
    file = Path(source.rpartition(":")[0] or source)
    for raised in (error, error.__cause__):
        frames = traceback.extract_tb(raised.__traceback__) if raised else []
        if lines := [frame.lineno for frame in frames if Path(frame.filename).resolve() == file.resolve()]:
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
    sys.path.insert(0, str(path.resolve().parent))  # As when Python runs it, it can import its neighbours.
    try:
        spec.loader.exec_module(module)
    except SyntaxError as error:
        raise ValueError(f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}") from None
    if not hasattr(module, name):
        raise ValueError(f"{file} has no name {name!r}.{nearest(name, vars(module))}")
    return getattr(module, name)


def find(source: str) -> Any:
    """A problem, or a function that returns one."""
    if ":" in source or source.endswith(".py"):
        return _from_file(source)
    if source.replace("_", "-") not in MODELS:
        raise ValueError(f"Unknown model {source!r}.{nearest(source, MODELS)} `jaxos models` lists them.")
    return MODELS[source.replace("_", "-")]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def build(source: str, words: Sequence[str], own_flags: Iterable[str]) -> Problem:
    """The problem that `source` gives with the flags in `words`."""
    found, arguments, rest = find(source), {}, list(words)
    known = flags(found) if callable(found) else {}
    while rest:
        flag, equals, text = rest.pop(0).partition("=")
        if flag.replace("_", "-") not in known:
            raise ValueError(f"Unknown flag {flag} for {source}.{nearest(flag, [*known, *own_flags])}")
        if not equals and (not rest or rest[0].startswith("--")):
            raise ValueError(f"{flag} needs a value.")
        arguments[known[flag.replace("_", "-")].name] = _literal(text if equals else rest.pop(0))
    if missing := [flag for flag, p in known.items() if p.default is p.empty and p.name not in arguments]:
        raise ValueError(f"{source} needs {', '.join(missing)}.")
    problem = found(**arguments) if callable(found) else found
    if not isinstance(problem, Problem):
        raise TypeError(f"{source} must be a jaxos.Problem or return one, but gave {checks.describe(problem)}.")
    return problem
