"""`jaxos check`."""

import argparse
import json
from typing import TYPE_CHECKING

from jaxos.cli.flags import Parser

if TYPE_CHECKING:
    from jaxos.cli.checkup import Outcome

ABOUT = "solve problems with known answers on this device, and time them"

_HEADINGS = (
    "problem",
    "99.99% interval",
    "known",
    "holds",
    "same again",
    "first, s",
    "compiled, s",
)


def add_flags(parser: Parser) -> None:
    """It has none of its own."""


def run(options: argparse.Namespace) -> int:
    """The exit status is 1 if an interval misses."""
    from jaxos.cli import checkup

    device = checkup.describe_device()
    outcomes = checkup.outcomes()
    if options.json:
        problems = [outcome._asdict() for outcome in outcomes]
        print(json.dumps({"device": device, "problems": problems}))
    else:
        print(f"{device}\n")
        for cells in (_HEADINGS, ("---",) * len(_HEADINGS), *map(_cells, outcomes)):
            print(f"| {' | '.join(cells)} |")
    return 0 if all(outcome.holds for outcome in outcomes) else 1


def _cells(outcome: "Outcome") -> tuple[str, ...]:
    low, high = outcome.interval
    return (
        outcome.problem,
        f"[{low:.5f}, {high:.5f}]",
        f"{outcome.known:.5f}",
        "yes" if outcome.holds else "**no**",
        "yes" if outcome.repeats else "**no**",
        f"{outcome.first:.1f}",
        f"{outcome.compiled:.1f}",
    )
