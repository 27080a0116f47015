"""Problems given by the paper's oracle: a sampler of whole conditioned paths.

The state of such a problem is a path: a pytree whose leaves have a row for each date.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxos import calls, checks
from jaxos.aliases import Date, Tree
from jaxos.problem.mistakes import call_user, check_like, real_array
from jaxos.problem.noise import Keys
from jaxos.problem.problem import Partial, Problem, StateFunction
from jaxos.problem.ranges import GivenRanges

PathSampler: TypeAlias = Callable[[Array, Tree, Date, Tree], Tree]
"""`sample(key, path, t, params)`."""


def _splice(past: Tree, future: Tree, t: Date) -> Tree:
    """Rows up to `t` from `past`, and the rest from `future`."""

    def splice_leaf(past_rows: Array, future_rows: Array) -> Array:
        is_past = jnp.arange(len(past_rows)) <= t
        return jnp.where(lax.expand_dims(is_past, range(1, past_rows.ndim)), past_rows, future_rows)

    return jax.tree.map(splice_leaf, past, future)


def _hide_future(path: Tree, t: Date) -> Tree:
    """`path` with zeros after row `t`."""
    return _splice(path, jax.tree.map(jnp.zeros_like, path), t)


@dataclasses.dataclass(frozen=True)
class OracleStep:
    """The `step` of a problem whose state is its path so far.

    Every function of such a problem hides the rows after `t` from the user's code. So where nothing
    else reads the state, it may hold a whole future from one call of `complete`, in place of one
    call for each date.
    """

    sample: PathSampler

    def complete(self, path: Tree, key: Array, t: Date, params: Tree) -> Tree:
        """`path` up to row `t`, and a draw of all its later rows."""
        drawn = call_user("sample", self.sample, key, _hide_future(path, t), t, params)
        drawn = jax.tree.map(lambda leaf: real_array("sample", leaf), drawn)
        check_like("sample", drawn, path)
        return _splice(path, drawn, t)

    def __call__(self, path: Tree, key: Array, t: Date, params: Tree) -> Tree:
        return _hide_future(self.complete(path, key, t - 1, params), t)


def _first_path(steps: int, init: Tree, params: Tree) -> Tree:
    """The path at date 0: `init` in row 0, and then zeros."""

    def padded(row: Array) -> Array:
        return jnp.zeros((steps + 1, *row.shape), row.dtype).at[0].set(row)

    first = init(params) if callable(init) else init
    rows = jax.tree.map(lambda leaf: real_array("init", leaf), first)
    return jax.tree.map(padded, rows)


def _without_future(function: StateFunction, path: Tree, t: Date, params: Tree) -> ArrayLike:
    return function(_hide_future(path, t), t, params)


@calls.public
def from_paths(
    sample: PathSampler,
    reward: StateFunction,
    steps: int,
    *,
    init: Tree,
    params: Tree = None,
    stop_at: Iterable[int] | None = None,
    minimize: bool = False,
    features: StateFunction | None = None,
    ranges: GivenRanges | None = None,
) -> Problem:
    """A `Problem` from the paper's oracle. Its state is the path so far, shaped `[steps + 1, ...]`.

    `sample(key, path, t, params)` returns a whole path conditioned on rows 0 to `t`, and
    `reward(path, t, params)` is the reward. They and `features` see zeros after row `t`, so none
    can look ahead. `init` is row 0, or a function of `params` that gives it. The other arguments
    are those of `Problem`.

    >>> def sample(key, path, t, params):
    ...     later = jnp.arange(4) > t
    ...     moves = later * jax.random.normal(key, (4,))
    ...     return jnp.where(later, path[t] + jnp.cumsum(moves), path)
    >>> walk = jaxos.from_paths(sample, lambda path, t, params: path[t], 3, init=0.0)
    """
    checks.function("sample", sample, "key, path, t, params")
    checks.function("reward", reward, "path, t, params")
    if features is not None:
        checks.function("features", features, "path, t, params")
        features = Partial(_without_future, features)
    steps = checks.integer("steps", steps)
    if callable(init):
        checks.function("init", init, "params")
        first_path = Partial(_first_path, steps, init)
    else:
        first_path = _first_path(steps, init, params)
    return Problem(
        init=first_path,
        step=OracleStep(sample),
        reward=Partial(_without_future, reward),
        steps=steps,
        noise=Keys(),
        params=params,
        stop_at=stop_at,
        minimize=minimize,
        features=features,
        ranges=ranges,
    )
