"""Finds columns by name, whatever the letter case, spaces and punctuation."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from jaxos.checks import listed

_IN_BRACKETS = re.compile(r"\(.*\)|\[.*\]")

YEARS_IN = {"hour": 1 / 8760, "day": 1 / 365, "week": 7 / 365, "month": 1 / 12, "quarter": 1 / 4}
YEARS_IN |= {"year": 1.0}
_OF_PATHS = ("path", "scenario", "scen", "simulation", "sim", "trial", "run", "sample")
FOR_PATH = {stem + end for stem in _OF_PATHS for end in ("", "id", "no", "number", "index")}
FOR_DATE = {"date", "dates", "time", "times", "t", "step", "timestep", "period", "years", "tenor"}
FOR_DATE |= {"datetime", "timestamp", *YEARS_IN}
_SPANS = {stem + unit + "s" for stem in ("", "t", "time", "timein") for unit in YEARS_IN}
FOR_DATES = (FOR_DATE, _SPANS)  # Beside a date, a span such as `days` is a quantity.
FOR_INDEX = {"id", "index"}


def plain(name: str) -> str:
    """`Path_ID ` as `pathid`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    return plain(_IN_BRACKETS.sub("", unicodedata.normalize("NFKC", name)))


def find(flag: str, wanted: str, names: Sequence[str]) -> int:
    """The one column that the user means by `wanted`. A closer match goes first."""
    for form, target in ((str, wanted), (plain, plain(wanted)), (without_unit, plain(wanted))):
        matches = [i for i, name in enumerate(names) if name and form(name) == target]
        if len(matches) > 1:
            raise ValueError(f"Several columns are called {wanted}. Give them distinct names.")
        if matches:
            return matches[0]
    advice = "It takes a name, and no formula. A second file goes beside the first."
    if not wanted.isascii():
        advice = "If those are garbled, give --encoding."
    raise ValueError(
        f"There is no column {wanted!r} for {flag}. There are: {listed(names)}. {advice}"
    )


def find_usual(
    flag: str, names: Sequence[str], *usual: Collection[str], given: str | None = None
) -> int | None:
    """The column that is `given`, or else the one with a name from the first of `usual` to fit."""
    if given is not None:
        return find(flag, given, names)
    for options in usual:
        matches = [name for name in names if without_unit(name) in options]
        if len(matches) > 1:
            raise ValueError(f"Say with {flag} which column to use: {listed(matches)}.")
        if matches:
            return names.index(matches[0])
    return None
