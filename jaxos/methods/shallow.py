"""A network with one small hidden layer, trained by Levenberg-Marquardt steps.

With a few hundred weights, the Gauss-Newton system of all of them can be solved outright. A few
such steps fit more closely than hundreds of an optimizer's, and leave no noise to add up over the
dates. A value also costs a third of what it does with two layers, at every inner sample.

It has no pools, so without features it is slow to learn the best or the worst of many things.
"""

import dataclasses
import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Date, Tree
from jaxos.methods import state_summary
from jaxos.methods.descent import Descent
from jaxos.methods.linear_algebra import linear_combination, product, solve_positive
from jaxos.methods.method import Sizes, Unsuitable, found, having
from jaxos.methods.needs import Needs, Work
from jaxos.methods.network import Layers, Network, ramp_slope, row_of_ones, smooth_ramp, with_ridge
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


@dataclasses.dataclass(frozen=True, repr=False)
class Shallow(Network):
    """One small hidden layer with Levenberg-Marquardt steps, for one stop and up to 46 inputs.

    Attributes:
        hidden: The width of the layer, as a tuple of one number.
        updates: The steps for each date. A few are enough.
        paths, inner, bounds_inner: As in `Method`.

    >>> jaxos.methods.Shallow(hidden=(24,))
    Shallow(hidden=(24,))
    """

    hidden: tuple[int, ...] = (_UNITS,)
    optimizer: None = found(None)
    reads_moneyness: bool = found(False)  # It stands in for features, before the reward.

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.hidden) > 1:
            raise ValueError(f"Shallow has one layer, but hidden is {self.hidden}. Use Network.")

    def for_problem(self, problem: CheckedProblem) -> Self:
        if problem.decisions.outputs:
            raise Unsuitable(self, "it has several decisions")
        if state_summary.is_oracle(problem) or not problem.facts.state_size:
            raise Unsuitable(self, "its state is a whole path, or empty")
        reads_moneyness = problem.given.features is None
        inputs = state_summary.layout_of(problem).size + reads_moneyness + 1
        if inputs > _MOST_INPUTS:
            raise Unsuitable(self, f"it would have {inputs} inputs, and takes {_MOST_INPUTS}")
        return having(self, inputs=inputs, reads_moneyness=reads_moneyness)

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        summary, _ = super().read(path, state, t, reward)
        if self.reads_moneyness:
            summary = jnp.concatenate([summary, moneyness(path, state, t)[None]])
        return [summary, reward]

    def random_weights(self, rng: np.random.Generator) -> Float[np.ndarray, " size"]:
        weights = super().random_weights(rng)
        if self.reads_moneyness:
            (units,) = self.hidden
            hidden_layer = weights[: units * (self.inputs + 1)].reshape(units, -1)  # A view.
            *of_state, of_moneyness, _of_reward = range(self.inputs)
            hidden_layer[:, of_state] *= _STATE_WEIGHT
            hidden_layer[:, of_moneyness] *= _MONEYNESS_WEIGHT
        return weights

    def apply(self, layers: Layers, x: Float[Array, "inputs paths"]) -> Float[Array, " paths"]:
        """The last layer is written out, so that it and the activations are one kernel."""
        entering = lax.concatenate([x, row_of_ones(x)], 0)
        terms = [*map(smooth_ramp, product(layers.dense[0], entering)), *entering]
        return functools.reduce(jnp.add, map(jnp.multiply, layers.last, terms))

    def trained(
        self, weights: Float[Array, " size"], x: Array, y: Array, steps: Descent | None
    ) -> Float[Array, " size"]:
        """So many `steps`, and then one for the last layer alone, which is exact."""
        updates = 0 if steps is None else steps.updates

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

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        least = {"paths": 4096, "updates": 2, "inner": 64}
        more = {"paths": 4096, "updates": 6, "inner": 256}
        if problem.steps > _MANY_STEPS:
            least = {"paths": 2048, "updates": 1, "inner": 32}
            more = {"paths": 2048, "updates": 3, "inner": 128}
        return [least, more, more | {"paths": 4 * more["paths"]}]

    @property
    def work(self) -> Work:
        step = self.size**2 / 3
        usual = super().work
        return Work(usual.value, step, usual.widest, held=2 * self.size, update=step)

    def needs(self, problem: CheckedProblem) -> Needs:
        return super().needs(problem)._replace(extra_updates=_EXTRA_UPDATES)
