"""The method for a state that is always the same."""

import dataclasses
import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.aliases import Date, Key, Tree
from jaxos.methods.method import LEAST_PATHS, Method, Predict, Regression, Sizes
from jaxos.methods.needs import Needs, Work
from jaxos.problem.laws import NUMBER
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS
from jaxos.tracing.path import OnePath


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Mean(Method):
    """One number for each date and level, whatever the state is.

    That is exact for a `Control` with nothing in its state but the entries on its grid.

    >>> jaxos.methods.Mean(inner=128)
    Mean(inner=128)
    """

    def initial(self, key: Key) -> Tree:
        return jnp.zeros(1)

    def regress(self, weights: Tree, data: Regression) -> Tree:
        return weights  # The centre is the mean already.

    def function(self, weights: Tree) -> Predict:
        return lambda inputs: jnp.zeros((*self.outputs, inputs.shape[1]))

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        return jnp.zeros(1)

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        return [{"paths": LEAST_PATHS, "inner": inner} for inner in (32, 128, 512)]

    def needs(self, problem: CheckedProblem) -> Needs:
        """On a single random number, inner means are nearly exact with half as many samples."""
        return Needs(points=POINTS // 2 if problem.facts.roles == NUMBER else POINTS)

    @property
    def work(self) -> Work:
        return Work(value=1, regression=math.prod(self.outputs), widest=math.prod(self.outputs))
