"""The parser's class, and the flags that several commands share."""

import argparse
import difflib
from collections.abc import Iterable
from typing import Any, NoReturn

_FILE_FLAGS = {
    "checkpoint": "keep finished work here, and resume from it",
    "plot": "save a picture",
    "save": "save the result, for jaxos.load",
}


class Parser(argparse.ArgumentParser):
    """A parser that raises its errors, and whose flags can give way to a model's.

    Attributes:
        yielding: The options that go to the model instead, if it has an argument of that name.
            Their values must be text. A flag that is new in a release should be among them, as a
            user's model may have its name already.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.yielding: list[str] = []

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def flags(self) -> list[str]:
        return [name for action in self._actions for name in action.option_strings]

    def add_yielding(self, name: str, **settings: Any) -> None:
        """`add_argument` for one of the `yielding` flags."""
        self.yielding.append(self.add_argument(name, **settings).dest)

    def add_switch(self, name: str, help: str) -> None:
        """A yielding flag that needs no value. Its option is None unless the flag is given."""
        self.add_yielding(name, nargs="?", const="", help=help)


def flag(name: str) -> str:
    """The flag for the argument `name`."""
    return "--" + name.replace("_", "-")


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests one of `choices` for a mistyped `word`, or nothing."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.5)
    return f" Did you mean {close[0]}?" if close else ""


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the options `names` that have a value."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def add_model(parser: Parser, *files: str) -> None:
    """The flags of a command that runs on a problem, and may write those `files`."""
    parser.add_argument(
        "source", help="a name from `jaxos models`, or file.py:name. Its arguments are flags too"
    )
    add_seed(parser)
    add_files(parser, *files)
    parser.add_argument("--devices", type=int, help="how many devices to use (default all)")
    parser.add_argument(
        "--memory", type=float, metavar="BYTES", help="a cap on the working memory of each device"
    )
    parser.add_argument("--max-work", type=float, metavar="OPERATIONS", help="a cap on the work")
    add_quiet_and_no_cache(parser)


def add_seed(parser: Parser) -> None:
    parser.add_argument(
        "--seed", type=int, default=0, help="the seed of the random key (default 0)"
    )


def add_files(parser: Parser, *names: str) -> None:
    """Some of `--checkpoint`, `--plot` and `--save`. The options of the others are None."""
    for name in names:
        parser.add_argument(flag(name), metavar="FILE", help=_FILE_FLAGS[name])
    parser.set_defaults(**dict.fromkeys(_FILE_FLAGS))


def add_quiet_and_no_cache(parser: Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")


def add_confidence(parser: Parser) -> None:
    parser.add_argument(
        "--confidence", type=float, default=0.95, help="the interval's level (default 0.95)"
    )
