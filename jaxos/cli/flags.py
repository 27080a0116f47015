"""The parser's class, and the names of flags."""

import argparse
import difflib
from collections.abc import Iterable
from typing import Any, NoReturn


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
