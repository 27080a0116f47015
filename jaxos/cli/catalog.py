"""The ready models and their flags, read from their source so that listing them needs no JAX."""

import ast
import difflib
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_FOLDER = Path(__file__).parents[1] / "models"
REQUIRED = "(required)"


class Entry(NamedTuple):
    about: str
    flags: dict[str, str]  # With their defaults.


def nearest(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.5)
    return f" Did you mean {close[0]}?" if close else ""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parsed(module: str) -> list[ast.stmt]:
    return ast.parse((_FOLDER / f"{module.rpartition('.')[2]}.py").read_text(encoding="utf-8")).body


@functools.cache
def models() -> dict[str, Entry]:
    found = {}
    for statement in _parsed("__init__"):
        if isinstance(statement, ast.ImportFrom) and statement.module != "jaxos.models":
            exported = {alias.name for alias in statement.names} - {"compose"}
            for node in _parsed(str(statement.module)):
                if isinstance(node, ast.FunctionDef) and node.name in exported:
                    flags = [flag(argument.arg) for argument in node.args.args]
                    defaults = [REQUIRED] * (len(flags) - len(node.args.defaults)) + list(
                        map(ast.unparse, node.args.defaults)
                    )
                    about = str(ast.get_docstring(node)).splitlines()[0]
                    found[node.name.replace("_", "-")] = Entry(
                        about, dict(zip(flags, defaults, strict=True))
                    )
    return dict(sorted(found.items()))
