"""`jaxos plan`."""

import argparse
import decimal

import jaxos
from jaxos.cli.flags import Parser

ABOUT = "the cost of the paper's algorithm A"

_MOST_IN_FULL = 10**60


def add_flags(parser: Parser) -> None:
    parser.add_argument("--epsilon", type=float, required=True, help="the accuracy")
    parser.add_argument("--delta", type=float, required=True, help="the chance of missing it")
    parser.add_argument(
        "--dates", type=int, required=True, help="the number of dates that allow stopping"
    )


def run(options: argparse.Namespace) -> int:
    cost = jaxos.guarantee.plan(options.epsilon, options.delta, options.dates)
    calls = decimal.Decimal(cost.oracle_calls)  # Python refuses to print a very long int.
    if options.json:
        print(f'{{"depth": {cost.depth}, "oracle_calls": {calls}}}')
    else:
        shown = f"{calls:,}" if calls < _MOST_IN_FULL else f"{calls:.6e}"
        print(f"depth         {cost.depth}")
        print(f"oracle calls  {shown}")
        print("jaxos.certify gives the same promise at a cost that can be paid.")
    return 0
