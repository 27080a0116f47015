"""The commands and their flags. A command's module is imported only once its line is parsed."""

import argparse
from collections.abc import Callable

from jaxos.cli.flags import Parser, flag, nearest
from jaxos.version import __version__

_FILE_FLAGS = {
    "checkpoint": "keep finished work here, and resume from it",
    "plot": "save a picture",
    "save": "save the result, for jaxos.load",
}


def _add_shared(parser: Parser, *files: str) -> None:
    """For a command that computes, and may write those `files`. The others' options are None."""
    add = parser.add_argument
    add("--seed", type=int, default=0, help="the seed of the random key (default 0)")
    for name in files:
        add(flag(name), metavar="FILE", help=_FILE_FLAGS[name])
    parser.set_defaults(**dict.fromkeys(_FILE_FLAGS))
    add("--max-work", type=float, metavar="OPERATIONS", help="a cap on the work")
    add("--quiet", action="store_true", help="show no progress")
    add("--no-cache", action="store_true", help="keep no compiled programs on disk")


def _add_model(parser: Parser, *files: str) -> None:
    """For a command that runs on a problem."""
    add = parser.add_argument
    add("source", help="a name from `jaxos models`, or file.py:name. Its arguments are flags too")
    _add_shared(parser, *files)
    add("--devices", type=int, help="how many devices to use (default all)")
    add("--memory", type=float, metavar="BYTES", help="a cap on the working memory of each device")


def _add_confidence(parser: Parser) -> None:
    parser.add_argument(
        "--confidence", type=float, default=0.95, help="the interval's level (default 0.95)"
    )


def _add_fitting(parser: Parser) -> None:
    """For a command that fits a value function."""
    _add_confidence(parser)
    add = parser.add_yielding
    add("--method", help="a name such as grid, a call such as 'Grid(nodes=96)', or file.py:name")
    add("--start", metavar="FILE", help="a saved result to go on from")
    add("--start-from", metavar="FILE", help="the same, for a model that has a --start of its own")


def _solve(parser: Parser) -> None:
    _add_model(parser, "checkpoint", "plot", "save")
    add = parser.add_argument
    add("--tol", type=float, help="the full width to reach")
    add("--rtol", type=float, help="the same, relative to the value (default 0.001)")
    add("--seconds", type=float, help="a cap on the time")
    add("--depth", type=int, help="the terms of the expansion (default: as needed)")
    _add_fitting(parser)
    add(
        "--greeks",
        nargs="*",
        metavar="NAME",
        help="add first derivatives, and second ones in each NAME",
    )
    parser.add_switch("--profile", help="add the chance of stopping and the exposure")
    parser.add_switch("--boundary", help="add each date's stopping intervals")
    parser.add_switch(
        "--continuous", help="extrapolate to ever more --dates or --steps, as for American exercise"
    )
    add_text = parser.add_yielding
    add_text(
        "--vary",
        action="append",
        metavar="NAME=A,B",
        help="solve for each value. Several go in step",
    )
    add_text("--rights", metavar="COUNT", help="allow this many stops")
    add_text("--wait", metavar="DATES", help="the least distance between them (default 1)")
    add_text("--at-least", metavar="COUNT", help="how many of them must be used (default 0)")
    add_text(
        "--simulate", metavar="FILE", help="write the rule's decisions and cash, as CSV or Parquet"
    )
    add_text("--paths", metavar="COUNT", help="how many to simulate (default 1000)")


def _expand(parser: Parser) -> None:
    _add_model(parser, "checkpoint", "plot", "save")
    parser.yielding.append("save")
    parser.add_yielding(
        "--method", help="nested (the default), or fitted, whose cost grows linearly with the depth"
    )
    parser.add_switch("--accelerate", help="fit the series with momentum, which converges sooner")
    add = parser.add_argument
    add("--depth", type=int, default=2, help="the number of terms (default 2)")
    add("--paths", type=_sizes, help="outer paths: one number, or one for each term")
    add("--inner", type=_sizes, help="conditioned paths: one number, or one for each level")


def _sizes(text: str) -> int | list[int]:
    try:
        sizes = [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected integers, as 256 or 256,64, but got {text!r}"
        ) from None
    return sizes if len(sizes) > 1 else sizes[0]


def _gittins(parser: Parser) -> None:
    _add_model(parser, "checkpoint", "save")
    parser.add_argument(
        "--tol", type=float, default=1e-3, help="the full width to reach (default 0.001)"
    )
    _add_fitting(parser)


def _implied(parser: Parser) -> None:
    _add_model(parser)
    add = parser.add_argument
    add("--name", required=True, help="the entry of params to find")
    add("--quote", type=float, required=True, metavar="PRICE", help="the price to match")
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="where to look")
    add("--rtol", type=float, default=1e-3, help="the relative width of each solve (default 0.001)")
    parser.add_yielding("--seconds", help="a cap on the time")
    _add_fitting(parser)


def _plan(parser: Parser) -> None:
    add = parser.add_argument
    add("--epsilon", type=float, required=True, help="the accuracy")
    add("--delta", type=float, required=True, help="the chance of missing it")
    add("--dates", type=int, required=True, help="the number of dates that allow stopping")


def _paths(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="a long table, paths in rows or in columns, or a file for each quantity",
    )
    _add_columns(parser)
    _add_contract(parser)
    _add_spelling(parser)
    add("--stops", metavar="FILE", help="write each path's stopping date")
    add("--rule", metavar="FILE", help="apply a rule from --save, and fit none")
    add("--max-bytes", type=float, metavar="BYTES", help="the largest file, unpacked (default 1e9)")
    _add_shared(parser, "plot", "save")
    _add_confidence(parser)


def _add_columns(parser: Parser) -> None:
    add = parser.add_argument_group("columns").add_argument
    add("--path", metavar="COLUMN", help="the paths' labels (default: a name such as path)")
    add("--date", metavar="COLUMN", help="the dates of a long table (default: a name such as date)")
    add(
        "--state",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="what the rule sees (default: the columns that the other flags use)",
    )
    add(
        "--martingale",
        nargs="*",
        action="extend",
        metavar="COLUMN",
        help="martingales, once discounted as the reward is (alone: the reward's own column)",
    )


def _add_contract(parser: Parser) -> None:
    add = parser.add_argument_group("the reward").add_argument
    add("--reward", metavar="COLUMN", help="what stopping pays")
    add("--put", type=float, metavar="STRIKE", help="stopping pays a put")
    add("--call", type=float, metavar="STRIKE", help="stopping pays a call")
    add("--on", metavar="COLUMN", help="what the put or the call is on")
    add("--rate", type=float, help="discount to the first date at this continuous rate")
    add("--maturity", type=float, metavar="YEARS", help="from the first date to the last")
    add("--discount", metavar="COLUMN", help="discount by these factors")
    add("--minimize", action="store_true", default=None, help="the reward is a cost")
    add(
        "--stop-at",
        type=_positions,
        metavar="DATES",
        help="the dates that allow stopping, counted from 0, as 3,6,9 or 1-12",
    )


def _add_spelling(parser: Parser) -> None:
    add = parser.add_argument_group("where a file could be read in two ways").add_argument
    add("--paths-in", choices=("rows", "columns"), help="which way the paths of a matrix run")
    add("--header", choices=("yes", "no"), help="whether the first row labels the columns")
    add("--labels", choices=("yes", "no"), help="whether the first column labels the rows")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--date-order", choices=("day", "month"), help="which comes first in 01/02/2024")
    add("--encoding", metavar="NAME", help="of text that is not Unicode (default cp1252)")
    add(
        "--sheet",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="of a workbook (default: all that hold a table)",
    )


def _positions(text: str) -> list[range]:
    spans = []
    for part in text.split(","):
        first, dash, last = part.partition("-")
        last = last if dash else first
        if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last)):
            raise argparse.ArgumentTypeError(f"expected dates as 3,6,9 or 1-12, but got {text!r}")
        spans.append(range(int(first), int(last) + 1))
    return spans


# For each command: its function within `jaxos.cli`, what adds its flags, and what it is for.
_COMMANDS: dict[str, tuple[str, Callable[[Parser], None] | None, str]] = {
    "solve": ("commands:solve", _solve, "the optimal value inside an interval"),
    "expand": ("commands:expand", _expand, "the terms of the expansion and their partial sums"),
    "gittins": ("commands:gittins", _gittins, "the Gittins index of an arm"),
    "implied": ("commands:implied", _implied, "the value of a parameter that gives a price"),
    "paths": (
        "stored:run",
        _paths,
        "bounds and a stopping rule from files of paths: CSV, Excel, Parquet, NumPy or MATLAB",
    ),
    "check": (
        "checkup:run",
        None,
        "solve problems with known answers on this device, and time them",
    ),
    "plan": ("commands:plan", _plan, "the cost of the paper's algorithm A"),
    "models": ("catalog:run", None, "list the ready models and their flags"),
}


def parse(words: list[str]) -> argparse.Namespace:
    """The command's options.

    Among them are the name of the `function` to run, and `model_words`, which its `parser` did not
    know and which are left for the model.
    """
    if words and not words[0].startswith("-") and words[0] not in _COMMANDS:
        raise ValueError(f"Unknown command {words[0]!r}.{nearest(words[0], _COMMANDS)}")
    top = Parser(prog="jaxos", description="Optimal stopping: the value inside an honest interval.")
    top.add_argument("--version", action="version", version=f"jaxos {__version__}")
    subparsers = top.add_subparsers(dest="command", required=True)
    for name, (function, add_flags, about) in _COMMANDS.items():
        parser = subparsers.add_parser(name, help=about, description=about, allow_abbrev=False)
        parser.set_defaults(function=f"jaxos.cli.{function}", parser=parser)
        if add_flags is not None:
            add_flags(parser)
        parser.add_argument("--json", action="store_true", help="print one JSON object")
    options, unknown = top.parse_known_args(words or ["--help"])
    options.model_words = unknown
    if unknown and "source" not in options:
        raise ValueError(f"Unknown flag {unknown[0]}.{nearest(unknown[0], options.parser.flags())}")
    return options
