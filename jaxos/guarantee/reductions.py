"""The paper's ways to bring other rewards into [0, 1]."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxos import calls, checks
from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.expansion.reward_process import Paths
from jaxos.guarantee.ranges import check_plain
from jaxos.kinds.checking import check_problem
from jaxos.policy.threshold import NestedRule
from jaxos.problem.problem import Partial, Problem
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath

_LARGEST_EXPONENT = 600  # A float overflows a little past exp(709).
_NO_REWARD_YET = 1e30  # Stands for the minimum of no rewards, since a state must be finite.


@dataclasses.dataclass(frozen=True)
class Truncation:
    """Where to cut rewards off, and the accuracy that the problem from `truncate` then needs.

    >>> jaxos.guarantee.absolute_truncation(0.5, mean=1, second_moment=2)
    Truncation(level=32.0, epsilon=0.0078125)
    """

    level: float
    epsilon: float


def relative_truncation(epsilon: float, *, mean: float, gamma0: float) -> Truncation:
    """For a relative error `epsilon` (Theorems 5 and 6).

    `mean` is that of the path's largest reward M, and `gamma0` is E[M^2] / E[M]^2.

    >>> jaxos.guarantee.relative_truncation(0.5, mean=1, gamma0=2).level
    5832.0
    """
    epsilon = checks.probability("epsilon", epsilon)
    mean = checks.positive("mean", mean)
    if checks.real("gamma0", gamma0) < 1:
        raise ValueError(f"gamma0 is E[M^2] / E[M]^2 and so at least 1, but got {gamma0}.")
    return Truncation(
        level=(27 / 2) ** 2 * gamma0**3 * mean / epsilon**2,
        epsilon=8 * epsilon**3 / (27**3 * gamma0**4),
    )


def absolute_truncation(epsilon: float, *, mean: float, second_moment: float) -> Truncation:
    """For an absolute error `epsilon`.

    `mean` and `second_moment` are upper bounds on those of the path's largest reward.

    >>> jaxos.guarantee.absolute_truncation(0.1, mean=1, second_moment=2).level > 799
    True
    """
    epsilon = checks.probability("epsilon", epsilon)
    mean = checks.positive("mean", mean)
    second_moment = checks.positive("second_moment", second_moment)
    level = 4 * mean * second_moment / epsilon**2
    return Truncation(level=level, epsilon=epsilon / (2 * level))


def max_call_gamma0(vol: float, dividend: float) -> float:
    """The max call corollary's bound on `gamma0`, for any number of assets and dates.

    It needs `dividend > 1.5 * vol**2`. The error that it gives is relative to the optimum plus the
    strike.

    >>> round(jaxos.guarantee.max_call_gamma0(vol=0.2, dividend=0.1))
    431431
    """
    vol = checks.positive("vol", vol)
    dividend = checks.real("dividend", dividend)
    least_dividend = 1.5 * vol**2
    if dividend <= least_dividend:
        raise ValueError(
            f"The corollary needs dividend > 1.5 vol^2 = {least_dividend:g}, "
            f"but dividend is {dividend:g}."
        )
    exponent = 2 * (dividend / vol + vol / 2) ** 2
    if exponent > _LARGEST_EXPONENT:
        raise ValueError(
            f"With vol={vol:g} and dividend={dividend:g}, gamma0 is too large for a float."
        )
    return 1e4 * math.exp(exponent) * (1 + 20 * vol**2 / (dividend - least_dividend))


def _check_maximizing(call: str, problem: Problem) -> Problem:
    checked = check_plain(call, "a problem made outside", problem)
    if problem.minimize:
        raise ValueError(f"{call} is for rewards. Negate the cost, and set minimize=False.")
    assert isinstance(checked.given, Problem)
    return checked.given


def _truncated_reward(
    reward: Callable[[Tree, Date, Tree], ArrayLike],
    level: float,
    state: Tree,
    t: Date,
    params: Tree,
) -> Float[Array, ""]:
    return jnp.minimum(reward(state, t, params), level) / level


@calls.public
def truncate(problem: Problem, level: float) -> Problem:
    """The problem with the non-negative reward Z replaced by `min(Z, level) / level`.

    `level` times its optimum is a lower bound on the first one, and its rules serve the first
    problem.

    >>> unit = jaxos.guarantee.truncate(jaxos.models.binomial_put(), 40)
    >>> round(40 * jaxos.exact.expand(unit, depth=1).optimum, 3)
    4.47
    """
    problem = _check_maximizing("truncate", problem)
    reward = Partial(_truncated_reward, problem.reward, checks.positive("level", level))
    return dataclasses.replace(problem, reward=reward, paid=None)


@dataclasses.dataclass(frozen=True, eq=False)
class _Nonnegative:
    """The functions of the problem that `nonnegative` makes.

    Read Z as a cost, so that the library expands -Z. The second level of that expansion is
    -Z_t + E[min_s Z_s | F_t], which is minus the new reward. The new state holds the old `"state"`,
    the `"lowest"` Z so far, and the new `"reward"`.
    """

    as_cost: CheckedProblem
    inner: tuple[int]
    key: KeyData

    def init(self, params: Tree) -> Tree:
        rule = self._rule(params)
        _, memory = rule.remember(self.key)
        return self._visit(rule, memory, OnePath(rule.problem.given).init(), jnp.int32(0))

    def step(self, state: Tree, noise: Tree, t: Date, params: Tree) -> Tree:
        rule = self._rule(params)
        _, memory = rule.remember(self.key)
        _, second_maximum = memory.maxima
        first_maximum = -state["lowest"].reshape(1, 1)  # One block of one path.
        memory = memory._replace(maxima=(first_maximum, second_maximum))
        moved = OnePath(rule.problem.given).step(state["state"], noise, t)
        return self._visit(rule, memory, moved, t)

    def reward(self, state: Tree, t: Date, params: Tree) -> Float[Array, ""]:
        return state["reward"]

    def _rule(self, params: Tree) -> NestedRule:
        """For the old problem, checked again in case its functions have changed."""
        problem = check_problem(self.as_cost.with_params(params).given)
        return NestedRule(problem, control_variate=None, threshold=0, inner=self.inner)

    def _visit(self, rule: NestedRule, memory: Paths, state: Tree, t: Date) -> Tree:
        second_level, memory = rule.deepest(jnp.asarray(self.key), memory, state, t)
        first_maximum, _ = memory.maxima
        cannot_stop = second_level == -jnp.inf
        return {
            "state": state,
            "lowest": -first_maximum.clip(min=-_NO_REWARD_YET)[0, 0],
            "reward": jnp.where(cannot_stop, 0, jnp.maximum(-second_level, 0)),
        }


@streams.key_first
def nonnegative(key: Key, problem: Problem, *, inner: int = 4096) -> Problem:
    """The problem with the reward Z_t - E[min_s Z_s | F_t], which is never negative.

    It has the same best rule. Its optimum is the first one less E[min_s Z_s], which is L_1 of the
    first problem with `minimize=True`. The conditional mean is taken over `inner` paths drawn once
    from `key`, so this holds up to an error of the order of `1 / sqrt(inner)`. The new state has
    the old one as `"state"`.

    >>> signed = jaxos.models.fractional_brownian(0.3, steps=4)
    >>> lifted = jaxos.guarantee.nonnegative(jax.random.key(0), signed)
    >>> bool(jaxos.simulate(jax.random.key(1), lifted, paths=10).rewards.min() >= 0)
    True
    """
    problem = _check_maximizing("nonnegative", problem)
    lifted = _Nonnegative(
        as_cost=check_problem(dataclasses.replace(problem, minimize=True)),
        inner=(checks.integer("inner", inner),),
        key=streams.derive(streams.key_data(key), "nonnegative"),
    )
    return dataclasses.replace(
        problem, init=lifted.init, step=lifted.step, reward=lifted.reward, features=None, paid=None
    )
