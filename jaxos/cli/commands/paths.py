"""`jaxos paths`. These are its flags, and `cli.stored` does the work."""

import argparse

from jaxos.cli import flags

ABOUT = "bounds and a stopping rule from files of paths: CSV, Excel, Parquet, NumPy or MATLAB"


def add_flags(parser: flags.Parser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a long table, paths in rows or in columns, or a file for each quantity",
    )
    _add_columns(parser)
    _add_contract(parser)
    _add_spelling(parser)
    parser.add_argument("--stops", metavar="FILE", help="write each path's stopping date")
    parser.add_argument("--rule", metavar="FILE", help="apply a rule from --save, and fit none")
    flags.add_files(parser, "plot", "save")
    flags.add_seed(parser)
    flags.add_confidence(parser)
    parser.add_argument(
        "--max-bytes", type=float, metavar="BYTES", help="the largest file, unpacked (default 1e9)"
    )
    parser.add_argument("--max-work", type=float, metavar="OPERATIONS", help="a cap on the work")
    flags.add_quiet_and_no_cache(parser)


def run(options: argparse.Namespace) -> int:
    from jaxos.cli import stored

    stored.run(options)
    return 0


def _add_columns(parser: flags.Parser) -> None:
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


def _add_contract(parser: flags.Parser) -> None:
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


def _add_spelling(parser: flags.Parser) -> None:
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
