"""`jaxos implied`."""

import argparse

import jaxos
from jaxos.cli import flags, running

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
    flags.add_confidence(parser)


def run(options: argparse.Namespace) -> int:
    task = running.start(options)
    arguments = task.arguments("bounds", "rtol", "confidence")
    with task.working():
        task.keep(jaxos.implied(task.key, task.problem, options.name, options.quote, **arguments))
    return 0
