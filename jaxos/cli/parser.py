"""The command's own flags."""

import argparse
from typing import NoReturn

from jaxos.cli.catalog import nearest
from jaxos.version import __version__

# A model's own argument of the same name takes these flags, so they are read as text.
YIELDING = {
    "solve": ("rights", "wait", "at_least", "vary", "profile", "boundary"),
    "expand": ("method", "save"),
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]


def _sizes(text: str) -> int | list[int]:
    try:
        sizes = [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected integers, as 256 or 256,64, but got {text!r}"
        ) from None
    return sizes if len(sizes) > 1 else sizes[0]


def _running(parser: Parser, *files: str) -> None:
    parser.add_argument(
        "source", help="a name from `jaxos models`, or file.py:name. Its arguments are flags too"
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="the seed of the random key (default 0)"
    )
    about = {
        "checkpoint": "keep finished work here, and resume from it",
        "plot": "save a picture",
        "save": "save the result, for jaxos.load",
    }
    for name in files:
        parser.add_argument(f"--{name}", metavar="FILE", help=about[name])
    parser.set_defaults(**dict.fromkeys(about))
    parser.add_argument("--devices", type=int, help="how many devices to use (default all)")
    parser.add_argument(
        "--memory", type=float, metavar="BYTES", help="a cap on the working memory of each device"
    )
    parser.add_argument("--max-work", type=float, metavar="OPERATIONS", help="a cap on the work")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")


def parsers() -> dict[str, Parser]:
    """The parser of each command, and under "" that of the whole."""
    top = Parser(prog="jaxos", description="Optimal stopping: the value inside an honest interval.")
    top.add_argument("--version", action="version", version=f"jaxos {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    about = {
        "solve": "the optimal value inside an interval",
        "expand": "the terms of the expansion and their partial sums",
        "gittins": "the Gittins index of an arm",
        "implied": "the value of a parameter that gives a price",
        "check": "solve problems with known answers on this device, and time them",
        "plan": "the cost of the paper's algorithm A",
        "models": "list the ready models and their flags",
    }
    found = {
        name: commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in about.items()
    }
    solve, expand, gittins, implied, plan = (
        found[name] for name in ("solve", "expand", "gittins", "implied", "plan")
    )
    _running(solve, "checkpoint", "plot", "save")
    solve.add_argument("--tol", type=float, help="the full width to reach")
    solve.add_argument("--rtol", type=float, help="the same, relative to the value (default 0.001)")
    solve.add_argument("--seconds", type=float, help="a cap on the time")
    solve.add_argument("--depth", type=int, help="the terms of the expansion (default: as needed)")
    solve.add_argument(
        "--greeks",
        nargs="*",
        metavar="NAME",
        help="add first derivatives, and second ones in each NAME",
    )
    solve.add_argument("--rights", metavar="COUNT", help="allow this many stops")
    solve.add_argument(
        "--wait", metavar="DATES", help="the least distance between them (default 1)"
    )
    solve.add_argument(
        "--at-least", metavar="COUNT", help="how many of them must be used (default 0)"
    )
    solve.add_argument(
        "--vary",
        action="append",
        metavar="NAME=A,B",
        help="solve for each value. Several go in step",
    )
    solve.add_argument(
        "--profile", nargs="?", const="", help="add the chance of stopping and the exposure"
    )
    solve.add_argument("--boundary", nargs="?", const="", help="add each date's stopping intervals")
    _running(gittins, "checkpoint", "save")
    gittins.add_argument(
        "--tol", type=float, default=1e-3, help="the full width to reach (default 0.001)"
    )
    _running(implied)
    implied.add_argument("--name", required=True, help="the entry of params to find")
    implied.add_argument(
        "--quote", type=float, required=True, metavar="PRICE", help="the price to match"
    )
    implied.add_argument(
        "--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="where to look"
    )
    implied.add_argument(
        "--rtol", type=float, default=1e-3, help="the relative width of each solve (default 0.001)"
    )
    for parser in (solve, gittins, implied):
        parser.add_argument(
            "--confidence", type=float, default=0.95, help="the interval's level (default 0.95)"
        )
    _running(expand, "checkpoint", "plot", "save")
    expand.add_argument(
        "--method", help="nested (the default), or fitted, whose cost grows linearly with the depth"
    )
    expand.add_argument("--depth", type=int, default=2, help="the number of terms (default 2)")
    expand.add_argument(
        "--paths", type=_sizes, help="outer paths: one number, or one for each term"
    )
    expand.add_argument(
        "--inner", type=_sizes, help="conditioned paths: one number, or one for each level"
    )
    plan.add_argument("--epsilon", type=float, required=True, help="the accuracy")
    plan.add_argument("--delta", type=float, required=True, help="the chance of missing it")
    plan.add_argument(
        "--dates", type=int, required=True, help="the number of dates that allow stopping"
    )
    for parser in found.values():
        parser.add_argument("--json", action="store_true", help="print one JSON object")
    return {"": top, **found}


def parse(words: list[str]) -> tuple[argparse.Namespace, list[str], list[str]]:
    """The command's options, the words left for the model, and the command's own flags."""
    found = parsers()
    if words and not words[0].startswith("-") and words[0] not in found:
        raise ValueError(f"Unknown command {words[0]!r}.{nearest(words[0], found)}")
    options, rest = found[""].parse_known_args(words or ["--help"])
    own = found[options.command].flags()
    if rest and "source" not in options:
        raise ValueError(f"Unknown flag {rest[0]}.{nearest(rest[0], own)}")
    return options, rest, own
