"""Finds columns by name, whatever the letter case, spaces and punctuation."""

import re
import unicodedata
from collections.abc import Collection, Sequence

_NAMES_SHOWN = 12
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_OPERATOR = re.compile(r"[*/+^]| - ")

_OF_PATHS = ("path", "scenario", "scen", "simulation", "sim", "trial", "run", "sample")
USUAL_FOR_PATH = {stem + end for stem in _OF_PATHS for end in ("", "id", "no", "number", "index")}
USUAL_FOR_DATE = {"date", "time", "t", "step", "timestep", "period", "day", "month", "year"}
USUAL_FOR_DATE |= {"dates", "times", "years", "datetime", "timestamp", "tenor"}
USUAL_FOR_DATE |= {"hour", "week", "quarter"}
USUAL_FOR_INDEX = {"id", "index", "indexlevel0"}


def plain(name: str) -> str:
    """`Path_ID ` as `pathid`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _without_unit(name: str) -> str:
    return plain(_UNIT.sub("", unicodedata.normalize("NFKC", name)))


def listed(names: Sequence[str]) -> str:
    named = [name for name in names if name]
    more = ", ..." if len(named) > _NAMES_SHOWN else ""
    return ", ".join(named[:_NAMES_SHOWN]) + more


def find(flag: str, wanted: str, names: Sequence[str]) -> int:
    """The index of the one column that the user means by `wanted`. A closer match goes first."""
    for form in (str, plain, _without_unit):
        matches = [i for i, name in enumerate(names) if name and form(name) == form(wanted)]
        if len(matches) > 1:
            raise ValueError(f"{flag} {wanted} matches several columns. Give them distinct names.")
        if matches and (form is not _without_unit or plain(wanted) == _without_unit(wanted)):
            return matches[0]
    advice = " It takes a name, and no formula." if _OPERATOR.search(wanted) else ""
    raise ValueError(
        f"There is no column {wanted!r} for {flag}. There are: {listed(names)}.{advice}"
    )


def find_usual(flag: str, usual: Collection[str], names: Sequence[str]) -> int | None:
    """The index of the column with one of the `usual` names, if there is one."""
    matches = [i for i, name in enumerate(names) if _without_unit(name) in usual]
    if len(matches) > 1:
        raise ValueError(
            f"Say with {flag} which column to use: {listed([names[i] for i in matches])}."
        )
    return matches[0] if matches else None


def given_or_usual(
    flag: str, wanted: str | None, usual: Collection[str], names: Sequence[str]
) -> int | None:
    return find_usual(flag, usual, names) if wanted is None else find(flag, wanted, names)
