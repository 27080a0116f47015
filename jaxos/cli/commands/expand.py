"""`jaxos expand`."""

import argparse

import jaxos
from jaxos.cli import flags, running

ABOUT = "the terms of the expansion and their partial sums"


def add_flags(parser: flags.Parser) -> None:
    flags.add_model(parser, "checkpoint", "plot", "save")
    parser.yielding.append("save")
    parser.add_yielding(
        "--method", help="nested (the default), or fitted, whose cost grows linearly with the depth"
    )
    parser.add_switch("--accelerate", help="fit the series with momentum, which converges sooner")
    parser.add_argument("--depth", type=int, default=2, help="the number of terms (default 2)")
    parser.add_argument(
        "--paths", type=_sizes, help="outer paths: one number, or one for each term"
    )
    parser.add_argument(
        "--inner", type=_sizes, help="conditioned paths: one number, or one for each level"
    )


def run(options: argparse.Namespace) -> int:
    task = running.start(options)
    arguments = task.arguments("method", "depth", "paths", "inner", "checkpoint")
    if options.accelerate is not None:
        arguments = {"method": "fitted", **arguments, "accelerate": True}
    with task.working():
        task.keep(jaxos.expand(task.key, task.problem, **arguments))
    return 0


def _sizes(text: str) -> int | list[int]:
    try:
        sizes = [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected integers, as 256 or 256,64, but got {text!r}"
        ) from None
    return sizes if len(sizes) > 1 else sizes[0]
