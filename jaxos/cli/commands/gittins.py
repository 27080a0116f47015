"""`jaxos gittins`."""

import argparse

import jaxos
from jaxos.cli import flags, running, steering

ABOUT = "the Gittins index of an arm"


def add_flags(parser: flags.Parser) -> None:
    flags.add_model(parser, "checkpoint", "save")
    parser.add_argument(
        "--tol", type=float, default=1e-3, help="the full width to reach (default 0.001)"
    )
    flags.add_confidence(parser)
    steering.add_flags(parser)


def run(options: argparse.Namespace) -> int:
    task = running.start(options)
    arguments = task.arguments("tol", "confidence", "checkpoint")
    with task.working():
        arguments |= steering.arguments(options, task.problem)
        task.keep(jaxos.gittins(task.key, task.problem, **arguments))
    return 0
