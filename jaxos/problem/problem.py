"""`Problem`: the whole contract between a user and the library."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.problem.noise import Noise, Normal, check_noise, frozen


class Contract:
    """What every kind of problem shares. It is a pytree whose leaves are `params` and `init`."""

    def _check_process(self: Any) -> None:
        if callable(self.init):
            checks.function("init", self.init, "params")
        checks.function("step", self.step, "state, noise, t, params")
        if self.features is not None:
            checks.function("features", self.features, "state, t, params")
        check_noise(self.noise)
        vars(self)["minimize"] = checks.flag("minimize", self.minimize)

    def tree_flatten(self) -> tuple[tuple[Tree, Tree], tuple[Any, ...]]:
        static = vars(self) | {"noise": frozen(vars(self)["noise"])}
        params, state = (
            static.pop("params"),
            None if callable(static["init"]) else static.pop("init"),
        )
        return (params, state), tuple(sorted(static.items()))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Tree, Tree]) -> Any:
        problem = object.__new__(
            cls
        )  # JAX rebuilds pytrees around placeholders, which would fail the checks.
        fields = {"params": leaves[0], "init": leaves[1], **dict(static)}
        vars(problem).update(fields, noise=jax.tree.unflatten(*fields["noise"]))
        return problem


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Contract):
    """An optimal stopping problem: one step of a process, and a reward.

    Write the functions for one path, in `jax.numpy`. The date `t` is a traced integer. The state may hold
    the whole history, so nothing has to be Markov. A `Problem` is a pytree whose leaves are `params` and
    `init`; its functions are static, so reuse the same ones to reuse compiled code.

    The value of a state is `max(reward, running + discount * E[value of the next state])`.

    Attributes:
        init: The state at date 0, a pytree of float, int or bool arrays, or a function `params -> state`.
        step: `step(state, noise, t, params)` is the state at date `t`, for `t` from 1 to `steps`.
        reward: `reward(state, t, params)` is the scalar received on stopping at `t`. Either discount it yourself,
            or give `discount`.
        steps: The last date. Whoever has not stopped stops there. With None there is no last date: `discount` must
            then lie below 1, and no function may read `t`.
        noise: What one step consumes: `Normal`, `Uniform`, `Choice`, `Poisson`, `Keys`, or a pytree of them.
        params: A pytree for every function. New values compile nothing, and derivatives are taken in it.
        stop_at: The dates that allow stopping, by default all from 0. The last date always does.
        minimize: Whether `reward` and `running` are costs. Results keep your sign.
        features: `features(state, t, params)` is a 1-D summary of the state for the fit. It decides how
            tight the bounds are, never whether they hold.
        discount: The factor for each step: a number, or a function of `params`.
        running: `running(state, t, params)` is the scalar received for going on from date `t`.

    >>> offers = jaxos.Problem(
    ...     init=0.0, step=lambda best, u, t, p: jnp.maximum(best, u),
    ...     reward=lambda best, t, p: best - p["fee"] * t,
    ...     steps=10, noise=jaxos.Uniform(), params={"fee": 0.02})
    """

    init: Tree
    step: Callable[[Any, Any, Any, Any], Tree]
    reward: Callable[[Any, Any, Any], Any]
    steps: int | None
    noise: Noise = dataclasses.field(default_factory=Normal)
    params: Tree = None
    stop_at: Iterable[int] | None = None
    minimize: bool = False
    features: Callable[[Any, Any, Any], Any] | None = None
    discount: float | Callable[[Any], Any] = 1
    running: Callable[[Any, Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        self._check_process()
        checks.function("reward", self.reward, "state, t, params")
        if self.running is not None:
            checks.function("running", self.running, "state, t, params")
        if self.steps is not None:
            vars(self)["steps"] = checks.integer("steps", self.steps)
        if callable(self.discount):
            checks.function("discount", self.discount, "params")
        else:
            vars(self)["discount"] = checked_discount(self.discount, self.steps)
        if self.stop_at is not None:
            if self.steps is None:
                raise ValueError(
                    "stop_at needs a last date. With steps=None, every date allows stopping."
                )
            if not isinstance(self.stop_at, Iterable):
                raise TypeError(
                    f"stop_at must be a list of dates, but got {checks.describe(self.stop_at)}."
                )
            dates = {checks.integer("Each date in stop_at", t, 0, self.steps) for t in self.stop_at}
            vars(self)["stop_at"] = tuple(sorted(dates))


def checked_discount(discount: Any, steps: int | None) -> float:
    if checks.is_traced(discount):
        raise TypeError(
            "discount is traced. Put it in params, and give a function: discount=lambda params: ..."
        )
    number = checks.real("discount", discount)
    if steps is None and not 0 < number < 1:
        raise ValueError(
            f"With no last date, discount must lie strictly between 0 and 1, but got {number:g}."
        )
    return checks.positive("discount", number)


@dataclasses.dataclass(frozen=True, init=False)
class Partial:
    """A function with its leading arguments fixed. Unlike closures, equal ones share compiled code."""

    function: Callable[..., Any]
    leading: tuple[Any, ...]

    def __init__(self, function: Callable[..., Any], *leading: Any) -> None:
        vars(self).update(function=function, leading=leading)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.leading, *arguments)


def allowed_dates(problem: Any) -> np.ndarray:
    """Whether each date from 0 to `steps` allows stopping. With no last date, date 0 stands for all."""
    allowed = np.full((problem.steps or 0) + 1, problem.stop_at is None)
    allowed[[*(problem.stop_at or ()), -1]] = True
    return allowed
