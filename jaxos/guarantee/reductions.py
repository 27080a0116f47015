"""The paper's ways to bring other rewards into [0, 1]."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.aliases import KeyData, Tree
from jaxos.kinds.checking import check_concrete, check_problem
from jaxos.policy.threshold import deepest_level, first_memory
from jaxos.problem.problem import Partial, Problem
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath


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
    epsilon, mean = checks.probability("epsilon", epsilon), checks.positive("mean", mean)
    if checks.real("gamma0", gamma0) < 1:
        raise ValueError(f"gamma0 is E[M^2] / E[M]^2 and so at least 1, but got {gamma0}.")
    return Truncation(
        (27 / 2) ** 2 * gamma0**3 * mean / epsilon**2, 8 * epsilon**3 / (27**3 * gamma0**4)
    )


def absolute_truncation(epsilon: float, *, mean: float, second_moment: float) -> Truncation:
    """For an absolute error `epsilon`, from upper bounds on the first two moments of the path's largest reward.

    >>> jaxos.guarantee.absolute_truncation(0.1, mean=1, second_moment=2).level > 799
    True
    """
    epsilon = checks.probability("epsilon", epsilon)
    level = (
        4
        * checks.positive("mean", mean)
        * checks.positive("second_moment", second_moment)
        / epsilon**2
    )
    return Truncation(level, epsilon / (2 * level))


def max_call_gamma0(vol: float, dividend: float) -> float:
    """The max call corollary's bound on `gamma0`, for any number of assets and dates.

    It needs `dividend > 1.5 * vol**2`. The error that it gives is relative to the optimum plus the strike.

    >>> round(jaxos.guarantee.max_call_gamma0(vol=0.2, dividend=0.1))
    431431
    """
    vol, dividend = checks.positive("vol", vol), checks.real("dividend", dividend)
    if dividend <= 1.5 * vol**2:
        raise ValueError(
            f"The corollary needs dividend > 1.5 vol^2 = {1.5 * vol**2:g}, but dividend is {dividend:g}."
        )
    exponent = 2 * (dividend / vol + vol / 2) ** 2
    if exponent > 600:
        raise ValueError(
            f"With vol={vol:g} and dividend={dividend:g}, gamma0 is too large for a float."
        )
    return 1e4 * math.exp(exponent) * (1 + 20 * vol**2 / (dividend - 1.5 * vol**2))


def _cut(reward: Callable[..., Any], level: float, state: Tree, t: Array, params: Tree) -> Array:
    return jnp.minimum(reward(state, t, params), level) / level


def _for_rewards(name: str, problem: Problem) -> Problem:
    checked = check_concrete(name, "a problem made outside", problem).only(name, accruing=False)
    if problem.minimize:
        raise ValueError(f"{name} is for rewards. Negate the cost, and set minimize=False.")
    return checked.given


def truncate(problem: Problem, level: float) -> Problem:
    """The problem with the non-negative reward Z replaced by `min(Z, level) / level`.

    `level` times its optimum is a lower bound on the first one, and its rules serve the first problem.

    >>> unit = jaxos.guarantee.truncate(jaxos.models.binomial_put(), 40)
    >>> round(40 * jaxos.exact.expand(unit, depth=1).optimum, 3)
    4.47
    """
    problem = _for_rewards("truncate", problem)
    return dataclasses.replace(
        problem, reward=Partial(_cut, problem.reward, checks.positive("level", level))
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Lift:
    """Z_t - E[min Z | F_t] is minus the second level of the expansion of the cost Z."""

    cost: CheckedProblem
    inner: tuple[int]
    key: KeyData

    def _visit(self, memory: Tree, state: Tree, t: Array, problem: CheckedProblem) -> Tree:
        z, memory = deepest_level(
            problem, None, self.inner, jnp.asarray(self.key), memory, state, t
        )
        lifted = jnp.where(z == -jnp.inf, 0, jnp.maximum(-z, 0))
        return {"state": state, "lowest": -memory.maxima[0].clip(min=-1e30)[0, 0], "reward": lifted}

    def _memory(self, problem: CheckedProblem) -> Tree:
        return first_memory(problem, None, self.inner, jnp.asarray(self.key))

    def init(self, params: Tree) -> Tree:
        problem = self.cost.with_params(params)
        return self._visit(
            self._memory(problem), OnePath(problem.given).init(), jnp.int32(0), problem
        )

    def step(self, state: Tree, noise: Any, t: Array, params: Tree) -> Tree:
        problem = self.cost.with_params(params)
        memory = self._memory(problem)
        memory = memory._replace(maxima=(-state["lowest"].reshape(1, 1), memory.maxima[1]))
        return self._visit(
            memory, OnePath(problem.given).step(state["state"], noise, t), t, problem
        )

    def reward(self, state: Tree, t: Array, params: Tree) -> Array:
        return state["reward"]


@streams.key_first
def nonnegative(key: Any, problem: Problem, *, inner: int = 4096) -> Problem:
    """The problem with the reward Z_t - E[min_s Z_s | F_t], which is never negative and has the same best rule.

    Its optimum is the first one less E[min_s Z_s], which is L_1 of the first problem with `minimize=True`. The
    conditional mean is taken over `inner` paths drawn once from `key`, so this holds up to an error of the order
    of `1 / sqrt(inner)`. The new state has the old one as `"state"`.

    >>> lifted = jaxos.guarantee.nonnegative(jax.random.key(0), jaxos.models.fractional_brownian(0.3, steps=4))
    >>> bool(jaxos.simulate(jax.random.key(1), lifted, paths=10).rewards.min() >= 0)
    True
    """
    problem, words = (
        _for_rewards("nonnegative", problem),
        streams.derive(streams.key_data(key), "nonnegative"),
    )
    lift = _Lift(
        check_problem(dataclasses.replace(problem, minimize=True)),
        (checks.integer("inner", inner),),
        words,
    )
    return dataclasses.replace(
        problem, init=lift.init, step=lift.step, reward=lift.reward, features=None
    )
