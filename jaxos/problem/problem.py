"""`Problem`: the whole contract between a user and the library."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Iterable, Sized
from typing import Any, ClassVar, Self, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool

from jaxos import checks, limits
from jaxos.aliases import Date, Tree
from jaxos.problem.functions import FUNCTIONS, functions_of
from jaxos.problem.noise import Noise, Normal, check_noise, frozen
from jaxos.problem.ranges import GivenRanges, checked_ranges

StepFunction: TypeAlias = Callable[[Tree, Tree, Date, Tree], Tree]
"""`step(state, noise, t, params)`."""

StateFunction: TypeAlias = Callable[[Tree, Date, Tree], ArrayLike]
"""A function of `(state, t, params)`, such as `reward`, `running` or `features`."""

Discount: TypeAlias = float | Callable[..., ArrayLike]
"""The factor for each step: a number, or a function of `params` or of `(state, t, params)`."""

Check: TypeAlias = Callable[[Tree], None]
"""A function of `params` that raises a `ValueError` if they make no sense."""

_StaticFields: TypeAlias = tuple[tuple[str, Hashable], ...]


class Contract:
    """What every kind of problem shares. It is a pytree whose leaves are `params` and `init`."""

    ARGUMENTS: ClassVar[dict[str, str]] = {
        "step": "state, noise, t, params",
        **dict.fromkeys(FUNCTIONS, "state, t, params"),
    }
    """What a user's function takes, by its name."""

    FORBIDDING: ClassVar[dict[str, str]] = {}
    """The functions whose infinite loss rules a decision out, and what to say if it may not."""

    init: Tree
    step: StepFunction
    reward: Callable[..., ArrayLike]
    steps: int | None
    noise: Noise
    params: Tree
    minimize: bool
    features: StateFunction | None
    ranges: GivenRanges | None
    check: Check | None
    discount: Discount
    assume_finite: bool

    @property
    def state_discount(self) -> StateFunction | None:
        """The `discount`, if it reads the state."""
        return None

    @property
    def undiscounted(self) -> bool:
        """Whether it has costs with neither a last date nor a discount."""
        return False

    @property
    def dead_end(self) -> str | None:
        """What can spoil a result though no function has a fault, if the contract has a cause."""
        return None

    @property
    def never_negative(self) -> tuple[str, ...]:
        """The functions for which a negative number is a fault."""
        return ("reward", "running") if self.undiscounted else ("state_discount",)

    def _store(self, **fields: object) -> None:
        """Set fields of a frozen dataclass, while it is being built."""
        vars(self).update(fields)

    def _check_shared_fields(self) -> None:
        if callable(self.init):
            checks.function("init", self.init, "params")
        for name in ("step", "reward", *(function.name for function in functions_of(self))):
            checks.function(name, getattr(self, name), self.ARGUMENTS[name])
        if self.check is not None:
            checks.function("check", self.check, "params")
        check_noise(self.noise, has_actions="action" in self.ARGUMENTS["step"])
        self._store(minimize=checks.flag("minimize", self.minimize))
        self._store(ranges=checked_ranges(self.ranges))
        if self.steps is not None:
            self._store(steps=checks.integer("steps", self.steps))
        if not callable(self.discount) and not self.undiscounted:
            self._store(discount=checked_discount(self.discount, self.steps))
        elif callable(self.discount) and self.state_discount is None:
            checks.function("discount", self.discount, "params")
        self._store(assume_finite=checks.flag("assume_finite", self.assume_finite))

    def tree_flatten(self) -> tuple[tuple[Tree, Tree], _StaticFields]:
        static = vars(self) | {"noise": frozen(self.noise)}
        params = static.pop("params")
        # An `init` that is a function is static, like the other functions.
        state = None if callable(self.init) else static.pop("init")
        return (params, state), tuple(sorted(static.items()))

    @classmethod
    def tree_unflatten(cls, static: _StaticFields, children: tuple[Tree, Tree]) -> Self:
        params, state = children
        fields = {"params": params, "init": state, **dict(static)}
        fields["noise"] = jax.tree.unflatten(*fields["noise"])
        # JAX rebuilds pytrees around placeholders, which would fail the checks of `__init__`.
        problem = object.__new__(cls)
        vars(problem).update(fields)
        return problem


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Contract):
    """An optimal stopping problem: one step of a process, and a reward.

    Write the functions for one path, in `jax.numpy`. The date `t` is a traced integer. The state
    may hold the whole history, so nothing has to be Markov. A `Problem` is a pytree whose leaves
    are `params` and `init`; its functions are static, so reuse the same ones to reuse compiled
    code.

    The value of a state is `max(reward, running + discount * E[value of the next state])`.

    Attributes:
        init: The state at date 0, a pytree of float, int or bool arrays, or a function
            `params -> state`.
        step: `step(state, noise, t, params)` is the state at date `t`, for `t` from 1 to `steps`.
        reward: `reward(state, t, params)` is the scalar received on stopping at `t`. Either
            discount it yourself, or give `discount`. Where it is `-inf`, no stop is allowed.
        steps: The last date. Whoever has not stopped stops there. With None there is no last date:
            no function may then read `t`, and `discount` must lie below 1. Costs that are never
            negative need no discount.
        noise: What one step consumes: `Normal`, `Uniform`, `Choice`, `Poisson`, `Keys`, or a pytree
            of them.
        params: A pytree for every function. New values compile nothing, and derivatives are taken
            in it.
        stop_at: The dates that allow stopping, by default all from 0. The last date always does.
        minimize: Whether `reward` and `running` are costs. `inf` then takes the place of `-inf`.
            Results keep your sign.
        features: `features(state, t, params)` is a 1-D summary of the state for the fit. It decides
            how tight the bounds are, never whether they hold.
        discount: The factor for each step: a number, a function of `params`, or a function
            `discount(state, t, params)` for the step from date `t`.
        running: `running(state, t, params)` is the scalar received for going on from date `t`.
            Where it is `-inf`, the holder must stop.
        cancel: `cancel(state, t, params)` is what the holder gets if the other side stops at `t`,
            and `inf` where it may not. Before the last date, the value is then
            `max(reward, min(cancel, running + discount * E[value of the next state]))`.
        ranges: The closed range `(low, high)` in which an entry of `params` makes sense, by its
            name. Nested names are joined by dots. It limits the values that `greeks`, `implied` and
            `solve_many` move to. Names that are not in `params` are ignored.
        assume_finite: Whether to skip the test that refuses an infinite value, where there is no
            last date.
        paid: `paid(state, t, params)` is the part of `reward` that has changed hands by date `t`,
            for a reward that includes earlier cash such as coupons or fees. `exercise_profile`
            leaves it out of the exposure, as it does `running`. No value or rule depends on it.
        check: `check(params)` raises a `ValueError` if the entries do not go together, as for a
            floor above a cap. It gets NumPy arrays, once for a call or for each case of a book, and
            is never traced.

    >>> offers = jaxos.Problem(
    ...     init=0.0, step=lambda best, u, t, p: jnp.maximum(best, u),
    ...     reward=lambda best, t, p: best - p["fee"] * t,
    ...     steps=10, noise=jaxos.Uniform(), params={"fee": 0.02}, ranges={"fee": (0, 1)})
    """

    init: Tree
    step: StepFunction
    reward: StateFunction
    steps: int | None
    noise: Noise = dataclasses.field(default_factory=Normal)
    params: Tree = None
    stop_at: Iterable[int] | None = None
    minimize: bool = False
    features: StateFunction | None = None
    discount: Discount = 1
    running: StateFunction | None = None
    cancel: StateFunction | None = None
    _: dataclasses.KW_ONLY
    ranges: GivenRanges | None = None
    assume_finite: bool = False
    paid: StateFunction | None = None
    check: Check | None = None

    FORBIDDING = dict.fromkeys(
        ("reward", "running"),
        " An infinite loss rules out a stop or going on. But it may not rule out both, or a stop "
        "at the last date, and the expansion takes none.",
    )

    def __post_init__(self) -> None:
        self._check_shared_fields()
        if self.stop_at is not None:
            self._store(stop_at=_checked_stop_at(self.stop_at, self.steps))

    @property
    def state_discount(self) -> StateFunction | None:
        reads_state = callable(self.discount) and checks.required_arguments(self.discount) == 3
        return self.discount if reads_state else None  # type: ignore[return-value]

    @property
    def undiscounted(self) -> bool:
        is_one = isinstance(self.discount, numbers.Real) and self.discount == 1
        return is_one and self.steps is None and self.minimize and self.cancel is None


def _checked_stop_at(stop_at: Iterable[int], steps: int | None) -> tuple[int, ...]:
    if steps is None:
        raise ValueError("stop_at needs a last date. With steps=None, every date allows stopping.")
    if not isinstance(stop_at, Iterable):
        raise TypeError(f"stop_at must be a list of dates, but got {checks.describe(stop_at)}.")
    if isinstance(stop_at, Sized):
        limits.check_count(len(stop_at), "dates in stop_at", limits.MOST_LISTED_DATES)
    dates = {checks.integer("Each date in stop_at", t, least=0, most=steps) for t in stop_at}
    return tuple(sorted(dates))


def checked_discount(discount: object, steps: int | None) -> float:
    """The factor for one step of a problem whose last date is `steps`."""
    if checks.is_traced(discount):
        raise TypeError(
            "discount is traced. Put it in params, and give a function: discount=lambda params: ..."
        )
    number = checks.real("discount", discount)
    if steps is None and not 0 < number < 1:
        raise ValueError(
            f"With no last date, discount must lie strictly between 0 and 1, but got {number:g}. "
            "Only a Problem with minimize=True and no cancel can leave it out."
        )
    return checks.positive("discount", number)


@dataclasses.dataclass(frozen=True, init=False)
class Partial:
    """A function with its leading arguments fixed.

    Two closures or `functools.partial`s never compare equal. Two of these do, so problems that are
    built twice from the same parts share their compiled code.
    """

    function: Callable[..., Any]
    leading: tuple[Hashable, ...]

    def __init__(self, function: Callable[..., Any], *leading: object) -> None:
        vars(self).update(function=function, leading=leading)

    def __call__(self, *arguments: Tree) -> Tree:
        return self.function(*self.leading, *arguments)


def allowed_dates(problem: Contract) -> Bool[np.ndarray, " dates"]:
    """Whether each date from 0 to `steps` allows stopping.

    With no last date, date 0 stands for all.
    """
    dates = (problem.steps or 0) + 1
    if not isinstance(problem, Problem) or problem.stop_at is None:
        return np.ones(dates, bool)
    allowed = np.zeros(dates, bool)
    allowed[list(problem.stop_at)] = True
    allowed[-1] = True
    return allowed
