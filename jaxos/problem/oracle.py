"""Problems given by the paper's oracle: a sampler of whole conditioned paths."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.problem.mistakes import blame, check_like, real_array
from jaxos.problem.noise import Keys
from jaxos.problem.problem import Partial, Problem
from jaxos.problem.ranges import GivenRanges


def _splice(past: Tree, future: Tree, t: Array) -> Tree:
    """Rows up to `t` from `past`, and the rest from `future`."""

    def spliced(a: Array, b: Array) -> Array:
        return jnp.where(lax.expand_dims(jnp.arange(len(a)) <= t, range(1, a.ndim)), a, b)

    return jax.tree.map(spliced, past, future)


def _seen(path: Tree, t: Array) -> Tree:
    return _splice(path, jax.tree.map(jnp.zeros_like, path), t)


@dataclasses.dataclass(frozen=True)
class OracleStep:
    """The `step` of a problem whose state is its path so far.

    Every function of such a problem hides the rows after `t` from the user's code. So where nothing else
    reads the state, it may hold a whole future from one call of `complete`, in place of one call per date.
    """

    sample: Callable[[Any, Any, Any, Any], Tree]

    def complete(self, path: Tree, key: Array, t: Array, params: Tree) -> Tree:
        with blame("sample"):
            drawn = self.sample(key, _seen(path, t), t, params)
        drawn = jax.tree.map(lambda leaf: real_array("sample", leaf), drawn)
        check_like("sample", drawn, path)
        return _splice(path, drawn, t)

    def __call__(self, path: Tree, key: Array, t: Array, params: Tree) -> Tree:
        return _seen(self.complete(path, key, t - 1, params), t)


def _first_path(steps: int, init: Tree, params: Tree) -> Tree:
    rows = jax.tree.map(
        lambda leaf: real_array("init", leaf), init(params) if callable(init) else init
    )
    return jax.tree.map(
        lambda row: jnp.zeros((steps + 1, *row.shape), row.dtype).at[0].set(row), rows
    )


def _of_seen(function: Callable[[Any, Any, Any], Any], path: Tree, t: Array, params: Tree) -> Any:
    return function(_seen(path, t), t, params)


def from_paths(
    sample: Callable[[Any, Any, Any, Any], Tree],
    reward: Callable[[Any, Any, Any], Any],
    steps: int,
    *,
    init: Tree,
    params: Tree = None,
    stop_at: Iterable[int] | None = None,
    minimize: bool = False,
    features: Callable[[Any, Any, Any], Any] | None = None,
    ranges: GivenRanges | None = None,
) -> Problem:
    """A `Problem` from the paper's oracle. Its state is the path so far, shaped `[steps + 1, ...]`.

    `sample(key, path, t, params)` returns a whole path conditioned on rows 0 to `t`, and `reward(path, t, params)`
    is the reward. They and `features` see zeros after row `t`, so none can look ahead. `init` is row 0, or a
    function of `params` that gives it. The other arguments are those of `Problem`.

    >>> def sample(key, path, t, params):
    ...     later = jnp.arange(4) > t
    ...     return jnp.where(later, path[t] + jnp.cumsum(later * jax.random.normal(key, (4,))), path)
    >>> walk = jaxos.from_paths(sample, lambda path, t, params: path[t], 3, init=0.0)
    """
    checks.function("sample", sample, "key, path, t, params")
    checks.function("reward", reward, "path, t, params")
    if features is not None:
        checks.function("features", features, "path, t, params")
    steps = checks.integer("steps", steps)
    if callable(init):
        checks.function("init", init, "params")
    return Problem(
        init=Partial(_first_path, steps, init)
        if callable(init)
        else _first_path(steps, init, params),
        step=OracleStep(sample),
        reward=Partial(_of_seen, reward),
        steps=steps,
        noise=Keys(),
        params=params,
        stop_at=stop_at,
        minimize=minimize,
        features=None if features is None else Partial(_of_seen, features),
        ranges=ranges,
    )
