"""The checks on a history that a user gives `simulate` to replay."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import as_arrays


def check_history(
    problem: CheckedProblem, states: Tree, paths: int | None, steps: int | None
) -> tuple[Tree, int, int]:
    """The user's `states` in the problem's dtypes, with their paths and steps.

    Those must be `paths` and `steps`, where these are given.
    """
    like = problem.facts.state
    states = as_arrays("states", states, like)
    structure: object = jax.tree.structure(like)
    if structure != jax.tree.structure(states):
        raise ValueError(
            f"states must have the structure of the problem's state, {structure}, "
            f"but has {jax.tree.structure(states)}."
        )
    last_date = problem.given.steps
    if steps is not None:
        last_date = checks.integer("steps", steps, 1, last_date or streams.MAX_DATES)
    if paths is not None:
        paths = checks.integer("paths", paths)
    dates = None if last_date is None else last_date + 1

    leaves = jax.tree.leaves_with_path(states)
    for (place, leaf), one_state in zip(leaves, jax.tree.leaves(like), strict=True):
        name = f"states{jax.tree_util.keystr(place)}"
        _check_shape(name, leaf.shape, (paths, dates, *one_state.shape))
        paths, dates = leaf.shape[:2]  # The other leaves must agree.
        if not checks.is_traced(leaf):
            _check_numbers(name, np.asarray(leaf), one_state)
    assert paths is not None and dates is not None
    return jax.tree.map(lambda leaf, one: leaf.astype(one.dtype), states, like), paths, dates - 1


def _check_shape(name: str, shape: tuple[int, ...], wanted: tuple[int | None, ...]) -> None:
    """Where `wanted` is None, any size but 0 will do."""
    if len(shape) == len(wanted) and all(
        size > 0 if right is None else size == right
        for size, right in zip(shape, wanted, strict=True)
    ):
        return
    paths, dates, *one_state = wanted
    sizes = ", ".join(map(str, [paths or "paths", dates or "dates", *one_state]))
    raise ValueError(
        f"{name} must be shaped [{sizes}], with a row for each path and a column for each date "
        f"from 0, but has shape {shape}. One history needs an axis of size 1 in front, and a "
        "shorter one needs its last date as steps."
    )


def _check_numbers(name: str, leaf: np.ndarray, like: ShapeDtypeStruct) -> None:
    is_bad = ~np.isfinite(leaf)
    is_bad[:, 0] = np.isnan(leaf[:, 0])  # A running maximum may start at `-inf`.
    if is_bad.any():
        path, date, *_ = np.argwhere(is_bad)[0]
        raise ValueError(f"{name} holds NaN or infinity, first on path {path} at date {date}.")
    if not jnp.issubdtype(like.dtype, jnp.floating) and (leaf.astype(like.dtype) != leaf).any():
        raise ValueError(f"{name} holds numbers that are not {like.dtype}, as the state is.")
