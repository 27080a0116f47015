"""Turns the words of a command line into options."""

import argparse

from jaxos.cli.commands import COMMANDS
from jaxos.cli.flags import Parser, nearest
from jaxos.version import __version__


def parsers() -> dict[str, Parser]:
    """The parser of each command, and under "" that of the whole."""
    top = Parser(prog="jaxos", description="Optimal stopping: the value inside an honest interval.")
    top.add_argument("--version", action="version", version=f"jaxos {__version__}")
    subparsers = top.add_subparsers(dest="command", required=True)
    found = {"": top}
    for name, command in COMMANDS.items():
        parser = subparsers.add_parser(
            name, help=command.ABOUT, description=command.ABOUT, allow_abbrev=False
        )
        command.add_flags(parser)
        parser.add_argument("--json", action="store_true", help="print one JSON object")
        found[name] = parser
    return found


def parse(words: list[str]) -> argparse.Namespace:
    """The command's options.

    Among them are `model_words`, which its `parser` did not know and which are left for the model.
    """
    found = parsers()
    if words and not words[0].startswith("-") and words[0] not in found:
        raise ValueError(f"Unknown command {words[0]!r}.{nearest(words[0], found)}")
    options, unknown = found[""].parse_known_args(words or ["--help"])
    options.parser = found[options.command]
    options.model_words = unknown
    if unknown and "source" not in options:
        raise ValueError(f"Unknown flag {unknown[0]}.{nearest(unknown[0], options.parser.flags())}")
    return options
