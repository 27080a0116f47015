"""The ready models and their flags, read from their source so that listing them needs no JAX."""

import ast
import functools
from pathlib import Path
from typing import NamedTuple

from jaxos.cli.flags import flag

_FOLDER = Path(__file__).parents[1] / "models"
_NOT_MODELS = {"compose"}
REQUIRED = "(required)"


class Entry(NamedTuple):
    about: str
    flags: dict[str, str]  # Each with the text of its default, or `REQUIRED`.


@functools.cache
def models() -> dict[str, Entry]:
    """The functions that `jaxos.models` imports, under their names on the command line."""
    found = {}
    for statement in _statements("__init__"):
        if isinstance(statement, ast.ImportFrom) and statement.module != "jaxos.models":
            for function in _imported_functions(statement):
                found[function.name.replace("_", "-")] = _entry(function)
    return dict(sorted(found.items()))


def _statements(module: str) -> list[ast.stmt]:
    *_, name = module.split(".")
    return ast.parse((_FOLDER / f"{name}.py").read_text(encoding="utf-8")).body


def _imported_functions(statement: ast.ImportFrom) -> list[ast.FunctionDef]:
    names = {alias.name for alias in statement.names} - _NOT_MODELS
    return [
        node
        for node in _statements(str(statement.module))
        if isinstance(node, ast.FunctionDef) and node.name in names
    ]


def _entry(function: ast.FunctionDef) -> Entry:
    about, *_ = str(ast.get_docstring(function)).splitlines()
    flags = [flag(argument.arg) for argument in function.args.args]
    defaults = [ast.unparse(default) for default in function.args.defaults]
    required = [REQUIRED] * (len(flags) - len(defaults))
    return Entry(about=about, flags=dict(zip(flags, required + defaults, strict=True)))
