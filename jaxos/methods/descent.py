"""Stochastic gradient descent with any optax optimizer, inside one compiled loop.

optax is slow to import and a spline needs none of it, so it is imported where it is used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.tracing.checked import CheckedProblem

if TYPE_CHECKING:
    import optax

_WARM_UP = 0.1  # The share of the updates over which the steps grow. They then shrink to nothing.
_STRIDE = 16  # Minibatches start this much more than their size apart, so that each pass differs.

_MINIBATCH = 256
# An accelerator takes larger batches and fewer updates. These are guesses, which nobody has timed.
_ACCELERATOR_MINIBATCH = 4096
ACCELERATOR_FEWER_UPDATES = 4

PASSES = 6  # A gradient step costs this many evaluations for each path in it.
# The first date of a fresh fit has random weights. It gets this many more updates, within a range
# of multiples of the others' own.
_EXTRA_UPDATES = 600
_EXTRA_MULTIPLES = (2, 20)

# Factors for the paths and the updates, and the inner samples. The first two share their programs.
_LEVELS = ((1, 1, 32), (1, 3, 128), (4, 9, 64), (4, 27, 256), (8, 81, 512))


def usual_sizes(
    problem: CheckedProblem, more_paths: int = 1, more_updates: int = 1
) -> list[dict[str, int]]:
    """`Method.sizes` for a model that an optimizer trains."""
    # Over many dates the value moves little from one to the next, and the weights carry over.
    paths = 2048
    if problem.steps <= 256:
        paths = 8192 if problem.steps <= 64 else 4096
    updates = int(np.clip(1000 / max(problem.steps, 1) ** 0.5, 30, 300))
    return [
        {
            "paths": paths * more_paths * by_paths,
            "updates": updates * more_updates * by_updates,
            "inner": inner,
        }
        for by_paths, by_updates, inner in _LEVELS
    ]


def extra_updates(problem: CheckedProblem, updates: int | None) -> int:
    """`Needs.extra_updates` for such a model."""
    fewer = ACCELERATOR_FEWER_UPDATES if problem.for_accelerator else 1
    least, most = (multiple * (updates or 0) for multiple in _EXTRA_MULTIPLES)
    return min(max(_EXTRA_UPDATES // fewer, least), most)


def minibatch(problem: CheckedProblem) -> int:
    """The paths in one step of an optimizer."""
    return _ACCELERATOR_MINIBATCH if problem.for_accelerator else _MINIBATCH


@functools.cache
def default_optimizer() -> "optax.GradientTransformation":
    import optax

    return optax.adam(1e-2, b2=0.99)


def check_optimizer(optimizer: object) -> None:
    if not (optimizer is None or (hasattr(optimizer, "init") and hasattr(optimizer, "update"))):
        raise TypeError(
            "optimizer must be an optax optimizer, as optax.adam(0.01), "
            f"but got {checks.describe(optimizer)}."
        )


def _estimates_curvature(optimizer_state: Tree) -> bool:
    """Whether an optimizer needs the objective itself, as sophia does."""
    paths = (path for path, _ in jax.tree.leaves_with_path(optimizer_state))
    return any("hessian" in jax.tree_util.keystr(path) for path in paths)


class _Progress(NamedTuple):
    weights: Tree  # A flat array, or a fast and a slow one for `optax.lookahead`.
    optimizer_state: Tree


class Descent(NamedTuple):
    """A run of an optimizer, whose steps are ramped up and then down."""

    optimizer: "optax.GradientTransformation | None"
    batch: int
    updates: Int[Array, ""] | int

    def run(
        self, loss: Callable[..., Array], weights: Float[Array, " size"], *data: Array
    ) -> Float[Array, " size"]:
        """Lower `loss(weights, *minibatch)`. The last axis of `data` is in random order already."""
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer or default_optimizer())
        optimizer_state = optimizer.init(weights)
        looks_ahead = isinstance(optimizer_state, optax.LookaheadState)
        share_of_one_update = 1 / jnp.maximum(self.updates, 1)

        def update(i: Int[Array, ""], progress: _Progress) -> _Progress:
            weights, optimizer_state = progress
            minibatch = self._minibatch(i, data)

            def objective(weights: Array) -> Array:
                return loss(weights, *minibatch)

            value, grad = jax.value_and_grad(objective)(weights.fast if looks_ahead else weights)
            if _estimates_curvature(optimizer_state):
                extras = {"obj_fn": objective}
            else:  # Line searches need these, and other optimizers ignore them.
                extras = {"value": value, "grad": grad, "value_fn": objective}
            change, optimizer_state = optimizer.update(grad, optimizer_state, weights, **extras)
            rising = (i + 1) * round(1 / _WARM_UP)
            falling = (self.updates - i) * (1 / (1 - _WARM_UP))
            rate = jnp.minimum(rising, falling) * share_of_one_update
            weights = jax.tree.map(lambda w, d: w + rate.astype(d.dtype) * d, weights, change)
            return _Progress(weights, optimizer_state)

        start = optax.LookaheadParams(weights, weights) if looks_ahead else weights
        found = lax.fori_loop(0, self.updates, update, _Progress(start, optimizer_state)).weights
        return found.slow if looks_ahead else found

    def _minibatch(self, i: Int[Array, ""], data: Sequence[Array]) -> list[Array]:
        count = data[0].shape[-1]
        size = min(self.batch, count)
        first = lax.rem(jnp.int32(i) * (size + _STRIDE), np.int32(count - size + 1))
        return [
            lax.dynamic_slice_in_dim(rows, first, size, rows.ndim - 1, allow_negative_indices=False)
            for rows in data
        ]
