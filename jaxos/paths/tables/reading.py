"""Makes states, rewards and martingales from the columns of a file, as a `Recipe` says."""

import math
import zipfile
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxos.paths.tables import names
from jaxos.paths.tables.grid import Grid
from jaxos.paths.tables.opening import MAX_BYTES, open_layout
from jaxos.paths.tables.recipe import Recipe, Spelling


class Paths(NamedTuple):
    states: Real[np.ndarray, "paths dates *state"]
    rewards: Real[np.ndarray, "paths dates"]
    martingales: dict[str, Real[np.ndarray, "paths dates ..."]]
    path_labels: Sequence[str]
    date_labels: Sequence[str]
    description: str  # How the file was understood, for the report.


class _Roles(NamedTuple):
    """The columns of a file, by their indices."""

    paying: int  # The reward, or what the put or the call is on.
    state: list[int]
    martingales: list[int]
    discount: list[int]  # One or none.


def read(file: str, recipe: Recipe, spelling: Spelling, max_bytes: float = MAX_BYTES) -> Paths:
    """The paths in `file`. Every error in it is a ValueError that starts with its name."""
    _check_recipe(recipe)
    try:
        layout = open_layout(file, recipe, spelling, max_bytes)
        roles = _find_roles(recipe, layout.names)
        needed = {roles.paying, *roles.state, *roles.martingales, *roles.discount}
        return _apply(recipe, roles, layout.names, layout.read(sorted(needed)))
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{file}: {error}") from error


def _check_recipe(recipe: Recipe) -> None:
    if sum(1 for given in (recipe.reward, recipe.put, recipe.call) if given is not None) > 1:
        raise ValueError("Give only one of --reward, --put and --call.")
    if recipe.on is not None and recipe.put is None and recipe.call is None:
        raise ValueError("--on needs --put or --call.")
    if recipe.rate is not None and recipe.discount is not None:
        raise ValueError("Give only one of --rate and --discount.")
    if recipe.maturity is not None and (recipe.rate is None or not recipe.maturity > 0):
        raise ValueError("--maturity must be positive, and is only for --rate.")
    for name in ("put", "call", "rate", "maturity"):
        value = getattr(recipe, name)
        if value is not None and not math.isfinite(value):
            raise ValueError(f"--{name} must be finite, but got {value}.")


def _find_roles(recipe: Recipe, columns: list[str]) -> _Roles:
    """No column reaches the rule unasked, since one that looks ahead would spoil the bounds.

    The exception is an archive with the names of the arguments of `solve_paths`.
    """

    def named(name: str) -> list[int]:
        return [i for i, column in enumerate(columns) if column == name]

    def find_all(flag: str, wanted: Sequence[str]) -> list[int]:
        return list(dict.fromkeys(names.find(flag, name, columns) for name in wanted))

    discount = [] if recipe.discount is None else find_all("--discount", [recipe.discount])
    paying = _find_paying(recipe, columns, discount)
    if recipe.martingale is None:
        martingales = named("martingales")
    else:
        martingales = find_all("--martingale", recipe.martingale) or [paying]
    if recipe.state is not None:
        state = find_all("--state", recipe.state)
    else:
        state = named("states") or list(dict.fromkeys([paying, *martingales, *discount]))
    return _Roles(paying=paying, state=state, martingales=martingales, discount=discount)


def _find_paying(recipe: Recipe, columns: list[str], discount: list[int]) -> int:
    is_option = recipe.put is not None or recipe.call is not None
    flag, wanted = ("--on", recipe.on) if is_option else ("--reward", recipe.reward)
    if wanted is not None:
        return names.find(flag, wanted, columns)
    candidates = [i for i, name in enumerate(columns) if name and i not in discount]
    if len(candidates) == 1:
        return candidates[0]
    usual = {"states"} if is_option else {"reward", "rewards"}
    found = names.find_usual(flag, usual, columns)
    if found is None:
        needs = "the option's column with --on" if is_option else "--reward, --put or --call"
        raise ValueError(f"Give {needs}. Its columns are: {names.listed(columns) or 'none'}.")
    return found


def _apply(recipe: Recipe, roles: _Roles, columns: list[str], grid: Grid) -> Paths:
    if len(grid.date_labels) < 2:
        raise ValueError("It has only one date, so there is nothing to decide.")

    def one_number(column: int) -> Real[np.ndarray, "paths dates"]:
        values = grid.columns[column]
        if math.prod(values.shape[2:]) != 1:
            raise ValueError(
                f"{columns[column]} must be one number for each path and date, "
                f"but has shape {values.shape}."
            )
        return values.reshape(values.shape[:2])

    rewards, payoff = _payoff(recipe, one_number(roles.paying), columns[roles.paying])
    martingales = {columns[i]: grid.columns[i] for i in roles.martingales}
    factors = None
    discounting = "not discounted"
    if roles.discount:
        [column] = roles.discount
        factors = _checked_factors(one_number(column), columns[column], grid)
        discounting = f"discounted by {columns[column]}"
    elif recipe.rate is not None:
        years = _years(recipe, grid)
        factors = np.exp(-recipe.rate * years)[None]
        discounting = f"discounted at {100 * recipe.rate:g}% over {years[-1]:.4g} years"
    if factors is not None:
        rewards = rewards * factors
        martingales = {name: (values.T * factors.T).T for name, values in martingales.items()}

    description = (
        f"{payoff}, {discounting}, from date {grid.date_labels[0]} to {grid.date_labels[-1]}. "
        f"The rule sees {names.listed([columns[i] for i in roles.state])}"
    )
    return Paths(
        states=_joined([grid.columns[i] for i in roles.state]),
        rewards=rewards,
        martingales=martingales,
        path_labels=grid.path_labels,
        date_labels=grid.date_labels,
        description=description,
    )


def _payoff(recipe: Recipe, values: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    """The reward before discounting, and how the report words it."""
    if recipe.put is not None:
        return np.maximum(recipe.put - values, 0), f"a put at {recipe.put:g} on {name}"
    if recipe.call is not None:
        return np.maximum(values - recipe.call, 0), f"a call at {recipe.call:g} on {name}"
    return values, f"the reward in {name}"


def _checked_factors(factors: np.ndarray, name: str, grid: Grid) -> np.ndarray:
    if factors.min() <= 0:
        path, date = map(int, np.unravel_index(factors.argmin(), factors.shape))
        raise ValueError(
            f"A discount factor must be positive, but {name} is {factors.min():g} "
            f"on path {grid.path_labels[path]} at date {grid.date_labels[date]}."
        )
    return factors


def _years(recipe: Recipe, grid: Grid) -> Float[np.ndarray, " dates"]:
    """The years from the first date, which is today."""
    elapsed = grid.times - grid.times[0]
    if recipe.maturity is not None:
        return recipe.maturity * elapsed / elapsed[-1]
    if not grid.are_years:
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
