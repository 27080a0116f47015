"""The ready models and their flags, read from their source so that listing them needs no JAX."""

import argparse
import ast
import functools
import json
from pathlib import Path
from typing import NamedTuple

from jaxos.cli.flags import flag

_FOLDER = Path(__file__).parents[1] / "models"
_NOT_MODELS = {"compose"}  # Its arguments are objects, which flags cannot give.
REQUIRED = "(required)"


class Listing(NamedTuple):
    """One model, as the command lists it."""

    about: str  # The first line of its docstring.
    flags: dict[str, str]  # Each with the text of its default, or `REQUIRED`.


@functools.cache
def models() -> dict[str, Listing]:
    """The functions that `jaxos.models` imports, under their names on the command line."""
    found = {}
    for statement in _statements("__init__"):
        # `from jaxos.models import ...` brings in modules, such as `payoffs`, and no models.
        if isinstance(statement, ast.ImportFrom) and statement.module != "jaxos.models":
            for function in _imported_functions(statement):
                found[function.name.replace("_", "-")] = _entry(function, str(statement.module))
    return dict(sorted(found.items()))


@functools.cache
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


def _definition(name: str, module: str) -> ast.FunctionDef:
    """The function that `module` defines or imports under `name`."""
    for node in _statements(module):
        if isinstance(node, ast.FunctionDef) and node.name == name:
            return node
        if isinstance(node, ast.ImportFrom) and any(alias.name == name for alias in node.names):
            return _definition(name, str(node.module))
    raise LookupError(f"{module} has no function {name}.")


def _entry(function: ast.FunctionDef, module: str) -> Listing:
    about, *_ = str(ast.get_docstring(function)).splitlines()
    match function.decorator_list:
        # This is `@option_on(process, name=default, ...)`.
        case [ast.Call(func=ast.Name("option_on"), args=[ast.Name(process)], keywords=defaults)]:
            flags = _option_flags(function, _definition(process, module), defaults)
        case _:
            flags = _flags(function)
    return Listing(about=about, flags=flags)


def _option_flags(
    payoff: ast.FunctionDef, process: ast.FunctionDef, defaults: list[ast.keyword]
) -> dict[str, str]:
    """The flags of `process`, with those of `payoff` after its spot, and with new `defaults`.

    That is the signature which `models.signatures.option_on` builds.
    """
    flags = {}
    for name, default in _flags(process).items():
        flags[name] = default
        if name == flag("spot"):
            flags |= _flags(payoff)
    return flags | {flag(str(given.arg)): ast.unparse(given.value) for given in defaults}


def _text(default: ast.expr) -> str:
    match default:
        case ast.Call(func=ast.Name("Usual"), args=[number]):
            return ast.unparse(number)
    return ast.unparse(default)


def _flags(function: ast.FunctionDef) -> dict[str, str]:
    flags = [flag(argument.arg) for argument in function.args.args]
    defaults = [_text(default) for default in function.args.defaults]
    required = [REQUIRED] * (len(flags) - len(defaults))
    return dict(zip(flags, required + defaults, strict=True))


def run(options: argparse.Namespace) -> None:
    """`jaxos models`."""
    if options.json:
        listed = {
            name: {"about": entry.about, "flags": list(entry.flags)}
            for name, entry in models().items()
        }
        print(json.dumps(listed))
    else:
        for name, entry in models().items():
            flags = " ".join(f"{flag} {default}" for flag, default in entry.flags.items())
            print(f"{name}: {entry.about}\n    {flags}")
