"""`jaxos implied`."""

import argparse

import jaxos
from jaxos.cli import flags, running, steering

ABOUT = "the value of a parameter that gives a price"


def add_flags(parser: flags.Parser) -> None:
    flags.add_model(parser)
    parser.add_argument("--name", required=True, help="the entry of params to find")
    parser.add_argument(
        "--quote", type=float, required=True, metavar="PRICE", help="the price to match"
    )
    parser.add_argument(
        "--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="where to look"
    )
    parser.add_argument(
        "--rtol", type=float, default=1e-3, help="the relative width of each solve (default 0.001)"
    )
    parser.add_yielding("--seconds", help="a cap on the time")
    flags.add_confidence(parser)
    steering.add_flags(parser)


def run(options: argparse.Namespace) -> int:
    task = running.start(options)
    arguments = task.arguments("bounds", "rtol", "confidence")
    if options.seconds is not None:
        arguments["seconds"] = float(options.seconds)
    with task.working():
        arguments |= steering.arguments(options, task.problem)
        task.keep(jaxos.implied(task.key, task.problem, options.name, options.quote, **arguments))
    return 0
