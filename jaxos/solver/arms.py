"""A bandit's arm as a stopping problem: each pull costs a charge, and retiring pays nothing."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxos.aliases import AnyArray, Date, Tree
from jaxos.kinds.checking import check_problem
from jaxos.problem.functions import functions_of
from jaxos.problem.noise import Choice, Noise, Poisson, count_arguments
from jaxos.problem.problem import Partial, Problem
from jaxos.tracing.checked import CheckedProblem


class ChargedParams(NamedTuple):
    """The `params` of a charged arm. The charge is among them, so a new one compiles nothing."""

    own: Tree
    charge: Float[AnyArray, ""] | float


def charged_arm(checked: CheckedProblem) -> CheckedProblem:
    """An arm with a charge of 0, and a first pull that is forced."""
    arm = checked.given
    assert isinstance(arm, Problem)
    names = ("init", "step", "discount", *(row.name for row in functions_of(arm)))
    charged = dataclasses.replace(
        dataclasses.replace(arm, **{name: _on_own_params(getattr(arm, name)) for name in names}),
        noise=jax.tree.map(_noise_on_own_params, arm.noise),
        reward=_retire,
        running=Partial(_pull_less_charge, arm.running),
        params=ChargedParams(own=arm.params, charge=0.0),
        ranges=None,
    )
    return dataclasses.replace(check_problem(charged), forced=True)


def with_charge(arm: CheckedProblem, charge: float) -> CheckedProblem:
    """A charged `arm` at another charge."""
    params = arm.params
    if not abs(charge) <= float(np.finfo(params.charge.dtype).max):
        raise ValueError(
            f"The search for the index reached a charge of {charge:g} for each pull, which is no "
            f"finite {params.charge.dtype}. running must be finite from the first state on."
        )
    return arm.with_params(params._replace(charge=np.asarray(charge, params.charge.dtype)))


def _retire(state: Tree, t: Date, params: ChargedParams) -> float:
    return 0.0


def _pull_less_charge(
    running: Callable[[Tree, Date, Tree], Float[Array, ""]],
    state: Tree,
    t: Date,
    params: ChargedParams,
) -> Float[Array, ""]:
    return running(state, t, params.own) - params.charge


def _on_own_params(field: Tree) -> Tree:
    """A field of the arm. If it is a function, it is made to take `ChargedParams`."""
    return Partial(_call_with_own_params, field) if callable(field) else field


def _call_with_own_params(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    *leading, params = arguments
    return function(*leading, params.own)


@dataclasses.dataclass(frozen=True)
class _ChancesOfState:
    """The same for chances that read the state, which `Choice` knows by their two arguments."""

    chances: Callable[[Tree, Tree], ArrayLike]

    def __call__(self, state: Tree, params: ChargedParams) -> ArrayLike:
        return self.chances(state, params.own)


def _noise_on_own_params(noise: Noise) -> Noise:
    if isinstance(noise, Poisson):
        return Poisson(_on_own_params(noise.rate), noise.shape)
    if not isinstance(noise, Choice):
        return noise
    if callable(noise.probabilities) and count_arguments(noise.probabilities) > 1:
        return Choice(_ChancesOfState(noise.probabilities))
    return Choice(_on_own_params(noise.probabilities))
