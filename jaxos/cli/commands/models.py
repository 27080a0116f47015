"""`jaxos models`."""

import argparse
import json

from jaxos.cli import catalog
from jaxos.cli.flags import Parser

ABOUT = "list the ready models and their flags"


def add_flags(parser: Parser) -> None:
    """It has none of its own."""


def run(options: argparse.Namespace) -> int:
    if options.json:
        listed = {
            name: {"about": entry.about, "flags": list(entry.flags)}
            for name, entry in catalog.models().items()
        }
        print(json.dumps(listed))
    else:
        for name, entry in catalog.models().items():
            flags = " ".join(f"{flag} {default}" for flag, default in entry.flags.items())
            print(f"{name}: {entry.about}\n    {flags}")
    return 0
