"""`Problem`: the whole contract between a user and the library."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxos import checks
from jaxos.problem.noise import Noise, Normal

Tree = Any
_STATIC = ("step", "reward", "steps", "noise", "stop_at", "minimize", "features")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An optimal stopping problem: one step of a process, and a reward.

    Write the functions for one path, in `jax.numpy`. The date `t` is a traced integer. The state may hold
    the whole history, so nothing has to be Markov. A `Problem` is a pytree whose leaves are `params` and
    `init`; its functions are static, so reuse the same ones to reuse compiled code.

    Attributes:
        init: The state at date 0, a pytree of float, int or bool arrays, or a function `params -> state`.
        step: `step(state, noise, t, params)` is the state at date `t`, for `t` from 1 to `steps`.
        reward: `reward(state, t, params)` is the scalar received on stopping at `t`, already discounted.
        steps: The last date. Whoever has not stopped stops there.
        noise: What one step consumes: `Normal`, `Uniform`, `Choice` or `Keys`.
        params: A pytree for every function. New values compile nothing, and derivatives are taken in it.
        stop_at: The dates that allow stopping, by default all from 0. The last date always does.
        minimize: Whether `reward` is a cost. Results keep your sign.
        features: `features(state, t, params)` is a 1-D summary of the state for the fit. It decides how
            tight the bounds are, never whether they hold.

    >>> offers = jaxos.Problem(
    ...     init=0.0, step=lambda best, u, t, p: jnp.maximum(best, u),
    ...     reward=lambda best, t, p: best - p["fee"] * t,
    ...     steps=10, noise=jaxos.Uniform(), params={"fee": 0.02})
    """

    init: Tree
    step: Callable[[Any, Any, Any, Any], Tree]
    reward: Callable[[Any, Any, Any], Any]
    steps: int
    noise: Noise = dataclasses.field(default_factory=Normal)
    params: Tree = None
    stop_at: Iterable[int] | None = None
    minimize: bool = False
    features: Callable[[Any, Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        if callable(self.init):
            checks.function("init", self.init, "params")
        checks.function("step", self.step, "state, noise, t, params")
        checks.function("reward", self.reward, "state, t, params")
        if self.features is not None:
            checks.function("features", self.features, "state, t, params")
        if not isinstance(self.noise, Noise):
            raise TypeError(
                "noise must be jaxos.Normal(shape), Uniform(shape), Choice(probabilities) or Keys(), "
                f"but got {checks.describe(self.noise)}."
            )
        object.__setattr__(self, "steps", checks.integer("steps", self.steps))
        object.__setattr__(self, "minimize", checks.flag("minimize", self.minimize))
        if self.stop_at is not None:
            if not isinstance(self.stop_at, Iterable):
                raise TypeError(f"stop_at must be a list of dates, but got {checks.describe(self.stop_at)}.")
            dates = {checks.integer("Each date in stop_at", t, 0, self.steps) for t in self.stop_at}
            object.__setattr__(self, "stop_at", tuple(sorted(dates)))

    def tree_flatten(self) -> tuple[tuple[Tree, Tree], tuple[Any, ...]]:
        function, state = (self.init, None) if callable(self.init) else (None, self.init)
        return (self.params, state), (function, *(getattr(self, name) for name in _STATIC))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Tree, Tree]) -> "Problem":
        problem = object.__new__(cls)  # JAX rebuilds pytrees around placeholders, which would fail the checks.
        init = leaves[1] if static[0] is None else static[0]
        vars(problem).update(zip(_STATIC, static[1:], strict=True), params=leaves[0], init=init)
        return problem


@dataclasses.dataclass(frozen=True, init=False)
class Bound:
    """A function with its leading arguments fixed. Unlike closures, equal ones share compiled code."""

    function: Callable[..., Any]
    leading: tuple[Any, ...]

    def __init__(self, function: Callable[..., Any], *leading: Any) -> None:
        vars(self).update(function=function, leading=leading)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.leading, *arguments)


def allowed_dates(problem: Problem) -> np.ndarray:
    """Whether each date from 0 to `steps` allows stopping."""
    allowed = np.full(problem.steps + 1, problem.stop_at is None)
    allowed[[*(problem.stop_at or ()), problem.steps]] = True
    return allowed
