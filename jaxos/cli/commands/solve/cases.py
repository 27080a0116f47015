"""`--vary`: one solution for each of several values of `params`."""

import jaxos
from jaxos.cli import steering
from jaxos.cli.commands.solve import extras
from jaxos.cli.flags import Parser, flag, given
from jaxos.cli.running import Task

OPTION = "vary"


def add_flags(parser: Parser) -> None:
    parser.add_yielding(
        "--vary",
        action="append",
        metavar="NAME=A,B",
        help="solve for each value. Several go in step",
    )


def solve(task: Task) -> "jaxos.Solutions":
    for name in given(task.options, "depth", "save", *extras.OPTIONS):
        raise ValueError(f"{flag(name)} is for one case, so it cannot go with --vary.")
    arguments = task.arguments("tol", "rtol", "seconds", "confidence", "checkpoint")
    arguments |= steering.arguments(task.options, task.problem)
    return jaxos.solve_many(task.key, task.problem, _cases(task.options.vary), **arguments)


def _cases(texts: list[str]) -> dict[str, list[float]]:
    cases = {}
    try:
        for text in texts:
            name, values = text.split("=")
            cases[name.replace("-", "_")] = [float(value) for value in values.split(",")]
    except ValueError:
        raise ValueError(
            f"--vary needs a name and numbers, as strike=32,36,40, but got {texts}."
        ) from None
    return cases
