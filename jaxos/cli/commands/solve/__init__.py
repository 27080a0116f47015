"""`jaxos solve`. Each group of flags that changes what it does has a module in this folder."""

import argparse
from typing import Protocol

import jaxos
from jaxos.cli import flags, running, steering
from jaxos.cli.commands.solve import cases, continuous, extras, rights

ABOUT = "the optimal value inside an interval"


class Variant(Protocol):
    """A module whose flag puts another call in the place of `jaxos.solve`."""

    OPTION: str

    def add_flags(self, parser: flags.Parser) -> None: ...

    def solve(self, task: running.Task) -> object:
        """The result. It refuses the options that cannot go with it."""


VARIANTS: tuple[Variant, ...] = (cases, continuous)


def add_flags(parser: flags.Parser) -> None:
    flags.add_model(parser, "checkpoint", "plot", "save")
    parser.add_argument("--tol", type=float, help="the full width to reach")
    parser.add_argument(
        "--rtol", type=float, help="the same, relative to the value (default 0.001)"
    )
    parser.add_argument("--seconds", type=float, help="a cap on the time")
    parser.add_argument("--depth", type=int, help="the terms of the expansion (default: as needed)")
    flags.add_confidence(parser)
    steering.add_flags(parser)
    rights.add_flags(parser)
    extras.add_flags(parser)
    for variant in VARIANTS:
        variant.add_flags(parser)


def run(options: argparse.Namespace) -> int:
    task = running.start(options)
    with task.working():
        rights.apply(task)
        extras.check(task)
        task.keep(_solve(task))
        extras.compute(task)
    return 0


def _solve(task: running.Task) -> object:
    chosen = [variant for variant in VARIANTS if flags.given(task.options, variant.OPTION)]
    if len(chosen) > 1:
        names = [flags.flag(variant.OPTION) for variant in chosen]
        raise ValueError(f"{' and '.join(names)} cannot go together.")
    if chosen:
        return chosen[0].solve(task)
    arguments = task.arguments("tol", "rtol", "seconds", "confidence", "depth", "checkpoint")
    arguments |= steering.arguments(task.options, task.problem)
    return jaxos.solve(task.key, task.problem, **arguments)
