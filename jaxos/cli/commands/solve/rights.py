"""`--rights`, `--wait` and `--at-least`: the same problem with several stops."""

import jaxos
from jaxos.cli.flags import Parser, flag, given
from jaxos.cli.running import Task


def add_flags(parser: Parser) -> None:
    parser.add_yielding("--rights", metavar="COUNT", help="allow this many stops")
    parser.add_yielding(
        "--wait", metavar="DATES", help="the least distance between them (default 1)"
    )
    parser.add_yielding(
        "--at-least", metavar="COUNT", help="how many of them must be used (default 0)"
    )


def apply(task: Task) -> None:
    texts = given(task.options, "rights", "wait", "at_least")
    if not texts:
        return
    for name, text in texts.items():
        if not text.isdigit():
            raise ValueError(f"{flag(name)} must be a count, but got {text!r}.")
        if "rights" not in texts:
            raise ValueError(f"{flag(name)} needs --rights.")
    counts = {name: int(text) for name, text in texts.items()}
    task.problem = jaxos.multiple(task.problem, **counts)
