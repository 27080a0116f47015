"""Makes states, rewards and martingales from the quantities of files, as a `Recipe` says."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxos.checks import listed
from jaxos.paths.tables import names
from jaxos.paths.tables.grid import Grid
from jaxos.paths.tables.opening import open_all
from jaxos.paths.tables.recipe import Recipe, Spelling


class StoredPaths(NamedTuple):
    """What `read_paths` gives: the arrays for `solve_paths`, their labels, and how they were read.

    >>> import pandas as pd
    >>> jaxos.read_paths(pd.DataFrame({"0M": [36, 36], "6M": [30, 42]}), put=40).description
    'a put at 40 on value, not discounted, on 2 paths from date 0M to 6M. The rule sees value'
    """

    states: Real[np.ndarray, "paths dates *state"]
    rewards: Real[np.ndarray, "paths dates"]
    martingales: dict[str, Real[np.ndarray, "paths dates ..."]]
    path_labels: list[str]
    date_labels: list[str]
    description: str


def read(
    sources: Mapping[str, Any], recipe: Recipe, spelling: Spelling, state_size: int | None = None
) -> StoredPaths:
    """The paths in files or frames, by their names. `state_size` is that of a saved rule.

    No quantity reaches the rule unasked, since one that looks ahead would spoil the bounds. The
    exception is those with the names of the arguments of `solve_paths`.
    """
    grid = open_all(sources, recipe, spelling)
    columns = [quantity.name for quantity in grid.quantities]

    def find(flag: str, wanted: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(columns[names.find(flag, name, columns)] for name in wanted))

    @functools.cache
    def values(name: str) -> np.ndarray:
        return grid.quantities[names.find("A flag", name, columns)].read()

    def one_number(name: str) -> Real[np.ndarray, "paths dates"]:
        if math.prod(values(name).shape[2:]) != 1:
            raise ValueError(f"{name} must be one number for each path and date.")
        return values(name).reshape(values(name).shape[:2])

    discount = find("--discount", [recipe.discount] if recipe.discount else [])
    paying = _find_paying(recipe, [name for name in columns if name not in discount] or columns)
    hedges = ["martingales"] if "martingales" in columns else []
    if recipe.martingale is not None:
        hedges = find("--martingale", recipe.martingale) or [paying]
    seen = find("--state", recipe.state or (["states"] if "states" in columns else []))
    if not seen:
        seen = list(dict.fromkeys([paying, *hedges]))
        if state_size is None:  # A factor that all paths share tells the rule nothing.
            seen += [name for name in discount if np.ptp(values(name), axis=0).any()]
        elif sum(values(name)[0, 0].size for name in seen) < state_size:
            seen += discount

    rewards, payoff = _payoff(recipe, one_number(paying), paying)
    factors, discounting = np.ones((1, 1), bool), "not discounted"
    if discount:
        factors, discounting = one_number(*discount), f"discounted by {discount[0]}"
        if factors.min() <= 0:
            raise ValueError(f"A discount factor must be positive, but one is {factors.min():g}.")
    elif recipe.rate is not None:
        years = _years(recipe, grid)
        factors = np.exp(-recipe.rate * years)[None]
        discounting = f"discounted at {100 * recipe.rate:g}% over {years[-1]:.4g} years"
    return StoredPaths(
        states=_joined([values(name) for name in seen]),
        rewards=rewards * factors,
        martingales={name: (values(name).T * factors.T).T for name in hedges},
        path_labels=grid.path_labels,
        date_labels=grid.date_labels,
        description=f"{payoff}, {discounting}, on {len(rewards):,} paths from date "
        f"{grid.date_labels[0]} to {grid.date_labels[-1]}. The rule sees {listed(seen)}",
    )


def _find_paying(recipe: Recipe, columns: list[str]) -> str:
    """The reward, or what the put or the call is on."""
    if recipe.put is None and recipe.call is None:
        flag, wanted, usual = "--reward", recipe.reward, {"reward", "rewards"}
    else:
        flag, wanted, usual = "--on", recipe.on, {"states"}
    if wanted is not None:
        return columns[names.find(flag, wanted, columns)]
    found = 0 if len(columns) == 1 else names.find_usual(flag, columns, usual)
    if found is None:
        needs = "the option's column with --on" if flag == "--on" else "--reward, --put or --call"
        raise ValueError(f"Give {needs}. Its columns are: {listed(columns) or 'none'}.")
    return columns[found]


def _payoff(recipe: Recipe, values: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    """The reward before discounting, and how the report words it."""
    if recipe.put is not None:
        gains, words = float(recipe.put) - values, f"a put at {recipe.put:g}"
    elif recipe.call is not None:
        gains, words = values - float(recipe.call), f"a call at {recipe.call:g}"
    else:
        return values, f"the reward in {name}"
    return np.maximum(gains, 0, out=gains), f"{words} on {name}"


def _years(recipe: Recipe, grid: Grid) -> Float[np.ndarray, " dates"]:
    """The years from the first date, which is today."""
    elapsed = grid.times.values - grid.times.values[0]
    if recipe.maturity is not None:
        return recipe.maturity * elapsed / elapsed[-1]
    if not grid.times.are_years:
        raise ValueError(
            f"Its dates, {grid.date_labels[0]} to {grid.date_labels[-1]}, may be steps, days or "
            "years. For --rate, give the years from the first to the last with --maturity."
        )
    return elapsed


def _joined(columns: list[np.ndarray]) -> Real[np.ndarray, "paths dates *state"]:
    """One column is the state as it is. Several are laid side by side."""
    if len(columns) == 1:
        return columns[0]
    return np.concatenate([column.reshape(*column.shape[:2], -1) for column in columns], axis=2)
