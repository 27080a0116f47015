"""The functions of a state and its reward that the regressions are linear in.

They are the terms of untrained networks. Stored paths give one noisy target for each state, which
supports little more than a linear fit, and fixed terms let the fits of all folds share one pass.
Saved rules depend on the inputs and on the order of the terms.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos.aliases import AnyArray
from jaxos.methods.method import having
from jaxos.methods.network import Network

# The sizes were tuned on the 12-date put, alone and with 20 useless columns, and on the 5-asset
# max call. There, a network of its own for the extremes made the rule earn about 0.1% more.
_HIDDEN_FOR_FEW_COLUMNS = 32
_HIDDEN_FOR_MANY_COLUMNS = 16
_HIDDEN_FOR_EXTREMES = 24
_FEW_COLUMNS = 2
_LARGEST = 3  # The extremes are this many largest columns, and the smallest.

# In deviations. Units come from few paths, and a far outlier must not get a huge hedge.
_FARTHEST = 16


class Units(NamedTuple):
    """What standardises some numbers. One that does not vary has a gain of 0."""

    centre: Float[AnyArray, "..."]
    gain: Float[AnyArray, "..."]

    @staticmethod
    def of(rows: Float[AnyArray, "rows paths"]) -> "Units":
        offsets = rows - rows[:, :1]  # A constant row then has a deviation of exactly 0.
        return Units(
            centre=rows[:, :1] + offsets.mean(axis=1, keepdims=True),
            gain=reciprocal(offsets.std(axis=1, keepdims=True)),
        )

    def standardise(self, rows: Float[AnyArray, "rows paths"]) -> Float[AnyArray, "rows paths"]:
        return ((rows - self.centre) * self.gain).clip(-_FARTHEST, _FARTHEST)


def reciprocal(scales: AnyArray) -> np.ndarray:
    """`1 / scales`, and 0 for a scale of 0."""
    return 1 / np.where(scales > 0, scales, np.inf)


def inputs(
    states: Float[AnyArray, "paths columns"], rewards: Float[AnyArray, " paths"]
) -> Float[AnyArray, "inputs paths"]:
    """The columns, then their extremes if they are many, and last the reward."""
    xp = states.__array_namespace__()
    parts = [states.T]
    if states.shape[1] > _FEW_COLUMNS:
        ordered = xp.sort(states, axis=1).T
        parts += [ordered[:1], ordered[-_LARGEST:]]
    return xp.concatenate([*parts, rewards[None]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Basis:
    """The terms for states of that many `columns`."""

    weights: tuple[Float[AnyArray, " weights"], ...]  # Of each network.
    columns: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def drawn(columns: int) -> "Basis":
        rng = np.random.default_rng(0)  # Any draw would serve, so the user's key is left out of it.
        weights = [network.random_weights(rng) for network in networks(columns)]
        return Basis(tuple(part.astype(np.float32) for part in weights), columns)

    @property
    def terms(self) -> int:
        return sum(network.terms for network in networks(self.columns))

    def __call__(self, x: Float[AnyArray, "inputs paths"]) -> Float[Array, "terms paths"]:
        """The terms at standardised `inputs`. The constant and the reward are the first two."""
        x = jnp.asarray(x)
        if self.columns <= _FEW_COLUMNS:
            views = [x]
        else:
            views = [jnp.concatenate([x[: self.columns], x[-1:]]), x[self.columns :]]
        terms = [
            network.terms_at(network.unpack(jnp.asarray(weights, x.dtype)), view)
            for network, weights, view in zip(
                networks(self.columns), self.weights, views, strict=True
            )
        ]
        return jnp.concatenate(terms)[::-1]


def networks(columns: int) -> tuple[Network, ...]:
    """One on the columns and the reward. For many columns, another on the extremes and reward."""
    if columns <= _FEW_COLUMNS:
        return (having(Network((_HIDDEN_FOR_FEW_COLUMNS,)), inputs=columns + 1, pooled=0),)
    return (
        having(Network((_HIDDEN_FOR_MANY_COLUMNS,)), inputs=columns + 1, pooled=columns),
        having(Network((_HIDDEN_FOR_EXTREMES,)), inputs=_LARGEST + 2, pooled=0),
    )
