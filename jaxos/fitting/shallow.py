"""A network with one small hidden layer, trained by Levenberg-Marquardt steps.

With a few hundred weights, the Gauss-Newton system of all of them can be solved outright. A few
such steps fit more closely than hundreds of an optimizer's, and leave no noise to add up over the
dates. A value also costs a third of what it does with two layers, at every inner sample.

It has no pools, so without features it is slow to learn the best or the worst of many things.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Date, Tree
from jaxos.fitting import state_summary
from jaxos.fitting.approximator import Approximator, Effort
from jaxos.fitting.descent import Descent
from jaxos.fitting.linear_algebra import linear_combination, product, solve_positive
from jaxos.fitting.network import Network, ramp_slope, with_ridge
from jaxos.kinds.registry import kind_of
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.moneyness import moneyness
from jaxos.tracing.path import OnePath

# These were tuned on max calls, basket puts, quickest detection and a swaption on 40 forwards.
_UNITS = 16
_MOST_INPUTS = 48  # The work of a step grows with the square of this.
_DAMPING = 0.03  # Of the hidden weights, as a multiple of the mean squared residual.
_EXTRA_UPDATES = 8
_MANY_STEPS = 128  # With more, the weights carry over so well that one update for a date will do.

# The units start as functions of the moneyness. With equal weights on the state's own numbers, the
# gap of a put on 7 assets was ten times as large.
_STATE_WEIGHT = 0.1
_MONEYNESS_WEIGHT = 3


@dataclasses.dataclass(frozen=True)
class Shallow(Network):
    """Its inputs and its rows are a `Network`'s. The moneyness, if any, comes before the reward."""

    reads_moneyness: bool = False

    name: ClassVar[str] = "shallow"
    trains_by_descent: ClassVar[bool] = False
    needs_pilot: ClassVar[bool] = True

    @classmethod
    def for_problem(  # type: ignore[override]
        cls, problem: CheckedProblem, hidden: tuple[int, ...] = (_UNITS,)
    ) -> "Shallow | None":
        layout = state_summary.layout_of(problem)
        has_features = problem.given.features is not None
        takes_extremes = bool({"reduce_max", "reduce_min"} & problem.facts.operations)
        needs_pools = layout.pooled and (has_features or takes_extremes)
        if needs_pools or kind_of(problem).outputs or state_summary.is_oracle(problem):
            return None
        inputs = layout.size + 1  # The reward is the last.
        if not has_features:
            inputs += 1  # The moneyness stands in for them.
        if inputs > _MOST_INPUTS or not problem.facts.state_size:
            return None
        return cls(inputs, pooled=0, hidden=hidden, reads_moneyness=not has_features)

    def observe(self, path: OnePath, state: Tree, t: Date) -> Float[Array, " summary"]:
        summary = super().observe(path, state, t)
        if not self.reads_moneyness:
            return summary
        return jnp.concatenate([summary, moneyness(path, state, t)[None]])

    def initial(self, rng: np.random.Generator) -> Float[np.ndarray, " size"]:
        weights = super().initial(rng)
        if self.reads_moneyness:
            (units,) = self.hidden
            hidden_layer = weights[: units * (self.inputs + 1)].reshape(units, -1)  # A view.
            *of_state, of_moneyness, _of_reward = range(self.inputs)
            hidden_layer[:, of_state] *= _STATE_WEIGHT
            hidden_layer[:, of_moneyness] *= _MONEYNESS_WEIGHT
        return weights

    def trained(
        self, weights: Float[Array, " size"], x: Array, y: Array, descent: Descent | None
    ) -> Float[Array, " size"]:
        """The steps of `descent`, and then one for the last layer alone, which is exact."""
        updates = 0 if descent is None else descent.updates

        def update(i: Int[Array, ""], weights: Float[Array, " size"]) -> Float[Array, " size"]:
            return weights + self._step(weights, x, y, moves_hidden=i < updates)

        return lax.fori_loop(0, updates + 1, update, weights)

    def _step(
        self,
        weights: Float[Array, " size"],
        x: Float[Array, "inputs paths"],
        y: Float[Array, " paths"],
        moves_hidden: Bool[Array, ""],
    ) -> Float[Array, " size"]:
        """The change of `weights` that is best if the output is linear in them.

        The damping grows with the residuals, so a step that overshoots makes the next one shorter.
        """
        (units,) = self.hidden
        paths = len(y)
        layers = self.unpack(weights)
        basis = self.terms_at(layers, x)
        residuals = y - linear_combination(layers.last, basis)

        activations, entering = jnp.split(basis, [units])
        slopes = jnp.where(moves_hidden, layers.last[:units, None] * ramp_slope(activations), 0)
        by_hidden_weights = (slopes[:, None] * entering[None]).reshape(-1, paths)
        jacobian = jnp.concatenate([by_hidden_weights, basis])

        # One product gives the Gram matrix, the gradient and the loss.
        rows = jnp.concatenate([jacobian, residuals[None]])
        moments = product(rows, rows.T) / paths
        gram = moments[:-1, :-1]
        gradient = moments[:-1, -1:]
        loss = moments[-1, -1]

        is_hidden = np.arange(self.size) < len(by_hidden_weights)
        damping = jnp.where(is_hidden[:, None], _DAMPING * loss, 0) * jnp.eye(self.size)
        change = solve_positive(with_ridge(gram) + damping, gradient)
        return change[:, 0]

    # Its cost and its levels of effort.

    def extra_updates(self, problem: CheckedProblem, effort: Effort) -> int:
        return _EXTRA_UPDATES

    def update_work(self, problem: CheckedProblem, paths: int) -> float:
        return paths * self.regression_work

    @property
    def regression_work(self) -> float:
        return self.size**2 / 3

    @property
    def held_in_regression(self) -> int:
        return 2 * self.size

    def efforts(self, problem: CheckedProblem) -> list[Effort]:
        if problem.steps > _MANY_STEPS:
            return [Effort(2048, updates=1, rounds=1), Effort(2048, updates=3, rounds=4)]
        return [Effort(4096, updates=2, rounds=2), Effort(4096, updates=6, rounds=8)]

    def attempts(self, problem: CheckedProblem, first: bool) -> list[tuple[Approximator, Effort]]:
        least, most = self.efforts(problem)
        attempts: list[tuple[Approximator, Effort]] = [(self, least)] if first else []
        attempts.append((self, most))
        if kind_of(problem).stationary:
            # The search goes straight on to the deep network, which costs little when one fit
            # serves every date. On a Bernoulli arm at a discount of 0.99, that cut the gap to a
            # fifth, and a wider shallow network did not cut it at all.
            return attempts
        wider = dataclasses.replace(self, hidden=(2 * _UNITS,))
        return [*attempts, (wider, most._replace(paths=4 * most.paths))]
