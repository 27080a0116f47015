"""`read_paths`: the reader of `jaxos paths`, for Python."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxos.paths.tables import reading
from jaxos.paths.tables.reading import StoredPaths
from jaxos.paths.tables.recipe import Recipe, Spelling

RECIPE = [field.name for field in dataclasses.fields(Recipe)]
SPELLING = [field.name for field in dataclasses.fields(Spelling)]
_LISTS = ("state", "martingale", "sheet")
_CHOICES = {
    "paths_in": ("rows", "columns"),
    "header": ("yes", "no"),
    "labels": ("yes", "no"),
    "decimal": ("point", "comma"),
    "date_order": ("day", "month"),
}


def read_paths(source: Any, **options: Any) -> StoredPaths:
    """States, rewards and martingales for `solve_paths`, from scenario files or data frames.

    Args:
        source: A file's name, or a pandas or Polars frame. Several quantities may come as a list
            of files, which their names name, or as a dict of files or frames.
        **options: The flags of `jaxos paths` that say how to read it,
            as `put=40`, `rate=0.06`, `state=["spot", "vol"]` or `paths_in="columns"`.
            `martingale=True` takes the reward's own column.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"path": [0, 1, 2], "month": [0, 6, 6], "spot": [36, 30, 42]})
    >>> jaxos.read_paths(frame, put=40, rate=0.06).rewards.round(2).tolist()
    [[4.0, 9.7], [4.0, 0.0]]
    """
    options = {name: _checked(name, value) for name, value in options.items()}
    try:
        return read(by_name(source), options)
    except ValueError as error:
        raise ValueError(
            re.sub(r"--([a-z-]+)( [a-z]+)?", _as_keyword, str(error))
        ) from error.__cause__


def read(
    sources: Mapping[str, Any], options: Mapping[str, Any], state_size: int | None = None
) -> StoredPaths:
    recipe = Recipe(**{name: options[name] for name in RECIPE if name in options})
    spelling = Spelling(**{name: options[name] for name in SPELLING if name in options})
    return reading.read(sources, recipe, spelling, state_size)


def by_name(source: Any) -> Mapping[str, Any]:
    """The files or frames under their names. That of a file leaves out its extension."""
    files = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(files, Sequence | Mapping):
        files = {"The frame": source}
    if isinstance(files, Sequence) and all(isinstance(file, str | os.PathLike) for file in files):
        stems = [Path(Path(file).name.removesuffix(".gz")).stem for file in files]
        files = dict(zip(stems, files, strict=True))
        if len(files) < len(stems):
            raise ValueError(
                "Two files have the same name, which must tell their quantities apart."
            )
    if not isinstance(files, Mapping) or not files or not all(map(_is_source, files.values())):
        raise TypeError(
            "source must be a file's name, a data frame, a list of files or a dict of either. "
            "Arrays go straight to solve_paths."
        )
    return files


def _is_source(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "columns")


def _checked(name: str, value: Any) -> Any:
    if name not in RECIPE + SPELLING:
        raise TypeError(
            f"read_paths has no option {name!r}. It has {', '.join(RECIPE + SPELLING)}."
        )
    if isinstance(value, bool) and name in ("header", "labels"):
        return "yes" if value else "no"
    if isinstance(value, bool) and name == "martingale":
        return [] if value else None
    if name in _CHOICES and value not in (*_CHOICES[name], None):
        raise ValueError(f"{name} must be one of {_CHOICES[name]}, but got {value!r}.")
    return [value] if name in _LISTS and isinstance(value, str) else value


def _as_keyword(flag: re.Match[str]) -> str:
    """`--date-order day` in a message as `date_order="day"`."""
    name, word = flag[1].replace("-", "_"), flag[2] or ""
    if word.strip() in _CHOICES.get(name, ()):
        return f'{name}="{word.strip()}"'
    return f"{name}={word}" if name in RECIPE + SPELLING else flag[0]
