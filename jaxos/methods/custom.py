"""A user's own model of the continuation value, trained by optax."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxos import checks
from jaxos.aliases import AnyArray, Date, Key, Tree
from jaxos.batching.compiling import ANY_KEY
from jaxos.methods import descent
from jaxos.methods.method import (
    Method,
    Predict,
    Regression,
    Sizes,
    first_weights,
    found,
    having,
    packing,
)
from jaxos.methods.needs import Needs, Work
from jaxos.methods.packing import Packing
from jaxos.methods.scaling import units
from jaxos.problem.mistakes import blame
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath

if TYPE_CHECKING:
    import optax

_Rows = Float[Array, "outputs paths"]


class _Weights(NamedTuple):
    """A prediction is `level + scale * apply(model, state, t)`."""

    model: Tree
    level: Float[AnyArray, " outputs"]
    scale: Float[AnyArray, " outputs"]


def _best_line(outputs: _Rows, targets: _Rows) -> tuple[Array, Array]:
    """The level and the scale that take each row of `outputs` nearest to its targets."""
    of_outputs = units(outputs)
    standardised = (outputs - of_outputs.centre[:, None]) * of_outputs.gain[:, None]
    variance = (standardised**2).mean(axis=1)
    slope = (standardised * targets).mean(axis=1) / jnp.where(variance > 0, variance, 1)
    scale = slope * of_outputs.gain
    return targets.mean(axis=1) - scale * of_outputs.centre, scale


@dataclasses.dataclass(frozen=True, repr=False)
class Custom(Method):
    """Your own model, such as an Equinox or a Flax module. Each date gets its own weights.

    A level and a scale are fitted on top of the model, so the units of its output do not matter.
    The state comes as it is, so bring large numbers near 1 inside `apply`. To `load` its fit, give
    the same `method` again.

    Attributes:
        init: `init(key)` gives a pytree of weights. Its leaves that are not floats stay fixed.
        apply: `apply(weights, state, t)` gives one path's continuation value, without `running`.
            With modes, it gives an array with one for each.
        optimizer: Any optax optimizer, by default Adam. It sees the weights as one flat array.
        updates: The optimizer's steps for each date.
        paths, inner, bounds_inner: As in `Method`.

    >>> line = jaxos.methods.Custom(lambda key: 1.0, lambda slope, state, t: slope * state)
    >>> learned = jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4), method=line)
    >>> round(learned.continuation(0.1, 3), 2)
    0.5
    """

    init: Callable[[Key], Tree]
    apply: Callable[[Tree, Tree, Date], ArrayLike]
    optimizer: "optax.GradientTransformation | None" = None
    updates: int | None = dataclasses.field(default=None, kw_only=True)
    state_leaves: tuple[jax.ShapeDtypeStruct, ...] = found(())
    state_structure: jax.tree_util.PyTreeDef | None = found(None)  # noqa: RUF009

    def __post_init__(self) -> None:
        super().__post_init__()
        descent.check_optimizer(self.optimizer)
        checks.function("init", self.init, "key")
        checks.function("apply", self.apply, "weights, state, t")

    def for_problem(self, problem: CheckedProblem) -> Self:
        leaves, structure = jax.tree.flatten(problem.facts.state)
        bound = having(
            super().for_problem(problem), state_leaves=tuple(leaves), state_structure=structure
        )
        apply = functools.partial(self.apply, first_weights(bound, ANY_KEY).model)
        with blame("apply(weights, state, t)"):
            value = jax.eval_shape(lambda *at: jnp.asarray(apply(*at)), problem.facts.state, 0)
        if value.size != math.prod(bound.outputs):
            raise ValueError(
                f"apply must give one path's value, of shape {bound.outputs}, "
                f"but gave shape {value.shape}."
            )
        return bound

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        """The date and the whole state. With no last date, the date is always 1."""
        return [jnp.ravel(leaf).astype(float) for leaf in (t, *jax.tree.leaves(state))]

    def _outputs(self, model: Tree, inputs: Float[Array, "inputs paths"]) -> _Rows:
        def of_one_path(numbers: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
            t, *flat = lax.split(numbers, [1, *(leaf.size for leaf in self.state_leaves)])
            leaves = [
                part.reshape(leaf.shape).astype(leaf.dtype)
                for part, leaf in zip(flat, self.state_leaves, strict=True)
            ]
            state = jax.tree.unflatten(self.state_structure, leaves)
            value = jnp.ravel(self.apply(model, state, t[0].astype(jnp.int32))).astype(float)
            return jnp.where(t > 0, value, 0)  # At date 0 it is not given the true state.

        return jax.vmap(of_one_path, in_axes=1, out_axes=1)(inputs)

    def initial(self, key: Key) -> _Weights:
        zeros = np.zeros(math.prod(self.outputs))
        return _Weights(self.init(key), level=zeros, scale=zeros)

    def function(self, weights: _Weights) -> Predict:
        def predict(inputs: Float[Array, "inputs paths"]) -> Float[Array, "*outputs paths"]:
            scale = weights.scale[:, None]
            varying = jnp.where(scale == 0, 0, scale * self._outputs(weights.model, inputs))
            return (varying + weights.level[:, None]).reshape(*self.outputs, -1)

        return predict

    def regress(self, weights: _Weights, data: Regression) -> _Weights:
        model = weights.model
        flat = Packing(model)

        def loss(row: Float[Array, " size"], inputs: Array, targets: _Rows) -> Float[Array, ""]:
            outputs = self._outputs(flat.unpack(row), inputs)
            _, scale = _best_line(lax.stop_gradient(outputs), targets)
            # A model that starts as a constant has no best scale, and still needs a gradient.
            residuals = targets - jnp.where(scale == 0, 1, scale)[:, None] * outputs
            return residuals.var(axis=1).mean()

        if data.descent is not None:
            standardised = data.targets * units(data.targets).gain[:, None]
            row = data.descent.run(loss, jnp.asarray(flat.pack(model)), data.inputs, standardised)
            is_after_date_0 = data.inputs[0, 0] > 0
            model = flat.unpack(jnp.where(is_after_date_0, row, flat.pack(model)))
        return _Weights(model, *_best_line(self._outputs(model, data.inputs), data.targets))

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        return descent.usual_sizes(problem)

    @property
    def work(self) -> Work:
        size = packing(self).size
        value = 6 * self.inputs + size
        widest = self.inputs + 2 * math.isqrt(size)
        return Work(value, value, widest, update=descent.PASSES * value, minibatched=True)

    def needs(self, problem: CheckedProblem) -> Needs:
        return Needs(extra_updates=descent.extra_updates(problem, self.updates))
