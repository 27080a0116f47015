"""`--continuous`: the limit of the value as the model's steps get ever shorter."""

import dataclasses

import jaxos
from jaxos.cli import steering
from jaxos.cli.commands.solve import extras, rights
from jaxos.cli.flags import Parser, flag, given
from jaxos.cli.running import Task

OPTION = "continuous"

_NAMES_OF_THE_COUNT = ("dates", "steps")


def add_flags(parser: Parser) -> None:
    parser.add_switch(
        "--continuous", help="extrapolate to ever more --dates or --steps, as for American exercise"
    )


def solve(task: Task) -> "jaxos.Limit":
    for name in given(task.options, "depth", "wait", *extras.OPTIONS):
        raise ValueError(
            f"{flag(name)} is for one number of steps. Leave out --continuous, and give many steps."
        )
    count = _name_of_the_count(task)

    def make(steps: int) -> "jaxos.Problem | jaxos.Switching":
        remade = dataclasses.replace(task, problem=task.model.make(**{count: steps}))
        rights.apply(remade)
        return remade.problem

    arguments = task.arguments("tol", "rtol", "seconds", "confidence", "checkpoint")
    arguments |= steering.arguments(task.options, make)
    if count in task.model.texts:
        text = task.model.texts[count]
        if not text.isdigit():
            raise ValueError(
                f"With --continuous, {flag(count)} is the count to start from, but got {text}."
            )
        arguments["steps"] = int(text)
    return jaxos.continuous(task.key, make, **arguments)


def _name_of_the_count(task: Task) -> str:
    """The model's argument that sets its number of steps."""
    for name in _NAMES_OF_THE_COUNT:
        if flag(name) in task.model.flags:
            return name
    raise ValueError(
        f"--continuous needs a function that takes dates or steps, and {task.model.source} "
        "takes neither."
    )
