"""The subcommands. To add one, write a module that is a `Command`, and list it below.

These modules are imported to print the help, so none imports JAX or NumPy at the top.
"""

import argparse
from typing import Protocol

from jaxos.cli.commands import check, expand, gittins, implied, models, paths, plan, solve
from jaxos.cli.flags import Parser


class Command(Protocol):
    ABOUT: str

    def add_flags(self, parser: Parser) -> None:
        """Add all but `--json`, which every command has."""

    def run(self, options: argparse.Namespace) -> int:
        """Do the work and print the report. Returns the exit status."""


COMMANDS: dict[str, Command] = {
    "solve": solve,
    "expand": expand,
    "gittins": gittins,
    "implied": implied,
    "paths": paths,
    "check": check,
    "plan": plan,
    "models": models,
}
