"""The commands that make one call of the library: all but `paths`, `check` and `models`."""

import argparse
import decimal
from typing import Any

import jaxos
from jaxos.cli.flags import flag, given
from jaxos.cli.running import Task, task_of

_EXTRAS = ("greeks", "profile", "boundary", "simulate", "paths")
_OF_A_SOLVE = ("tol", "rtol", "seconds", "confidence", "checkpoint")
_MOST_IN_FULL = 10**60


def solve(options: argparse.Namespace) -> None:
    with task_of(options) as task:
        task.problem = _with_rights(options, task.problem)
        if options.vary is not None and options.continuous is not None:
            raise ValueError("--vary and --continuous cannot go together.")
        if options.vary is not None:
            task.keep(_solve_cases(task))
        elif options.continuous is not None:
            task.keep(_solve_continuous(task))
        elif given(options, *_EXTRAS):
            from jaxos.cli import extras

            extras.check(task)
            task.keep(_solve_one(task))
            extras.compute(task)
        else:
            task.keep(_solve_one(task))


def _with_rights(options: argparse.Namespace, problem: Any) -> Any:
    """`--rights`, `--wait` and `--at-least`: the same problem with several stops."""
    texts = given(options, "rights", "wait", "at_least")
    for name, text in texts.items():
        if not text.isdigit():
            raise ValueError(f"{flag(name)} must be a count, but got {text!r}.")
        if "rights" not in texts:
            raise ValueError(f"{flag(name)} needs --rights.")
    counts = {name: int(text) for name, text in texts.items()}
    return jaxos.multiple(problem, **counts) if counts else problem


def _solve_one(task: Task) -> "jaxos.Solution":
    arguments = task.arguments(*_OF_A_SOLVE, "depth") | task.steering(task.problem)
    return jaxos.solve(task.key, task.problem, **arguments)


def _solve_cases(task: Task) -> "jaxos.Solutions":
    """`--vary`: one solution for each of several values of `params`."""
    for name in given(task.options, "depth", "save", *_EXTRAS):
        raise ValueError(f"{flag(name)} is for one case, so it cannot go with --vary.")
    cases = {}
    try:
        for text in task.options.vary:
            name, values = text.split("=")
            cases[name.replace("-", "_")] = [float(value) for value in values.split(",")]
    except ValueError:
        raise ValueError(
            f"--vary needs a name and numbers, as strike=32,36,40, but got {task.options.vary}."
        ) from None
    arguments = task.arguments(*_OF_A_SOLVE) | task.steering(task.problem)
    return jaxos.solve_many(task.key, task.problem, cases, **arguments)


def _solve_continuous(task: Task) -> "jaxos.Limit":
    """`--continuous`: the limit of the value as the model's steps get ever shorter."""
    for name in given(task.options, "depth", "wait", *_EXTRAS):
        raise ValueError(
            f"{flag(name)} is for one number of steps. Leave out --continuous, and give many steps."
        )
    model = task.options.model
    count = next((name for name in ("dates", "steps") if flag(name) in model.flags), None)
    if count is None:
        raise ValueError(
            f"--continuous needs a function that takes dates or steps, and {model.source} "
            "takes neither."
        )

    def make(steps: int) -> Any:
        return _with_rights(task.options, model.make(**{count: steps}))

    arguments = task.arguments(*_OF_A_SOLVE) | task.steering(make)
    if count in model.texts:
        text = model.texts[count]
        if not text.isdigit():
            raise ValueError(
                f"With --continuous, {flag(count)} is the count to start from, but got {text}."
            )
        arguments["steps"] = int(text)
    return jaxos.continuous(task.key, make, **arguments)


def expand(options: argparse.Namespace) -> None:
    with task_of(options) as task:
        arguments = task.arguments("method", "depth", "paths", "inner", "checkpoint")
        if options.accelerate is not None:
            arguments = {"method": "fitted", **arguments, "accelerate": True}
        task.keep(jaxos.expand(task.key, task.problem, **arguments))


def gittins(options: argparse.Namespace) -> None:
    with task_of(options) as task:
        arguments = task.arguments("tol", "confidence", "checkpoint") | task.steering(task.problem)
        task.keep(jaxos.gittins(task.key, task.problem, **arguments))


def implied(options: argparse.Namespace) -> None:
    with task_of(options) as task:
        arguments = task.arguments("bounds", "rtol", "confidence") | task.steering(task.problem)
        if options.seconds is not None:
            arguments["seconds"] = float(options.seconds)
        task.keep(jaxos.implied(task.key, task.problem, options.name, options.quote, **arguments))


def plan(options: argparse.Namespace) -> None:
    cost = jaxos.guarantee.plan(options.epsilon, options.delta, options.dates)
    calls = decimal.Decimal(cost.oracle_calls)  # Python refuses to print a very long int.
    if options.json:
        print(f'{{"depth": {cost.depth}, "oracle_calls": {calls}}}')
    else:
        shown = f"{calls:,}" if calls < _MOST_IN_FULL else f"{calls:.6e}"
        print(f"depth         {cost.depth}")
        print(f"oracle calls  {shown}")
        print("jaxos.certify gives the same promise at a cost that can be paid.")
