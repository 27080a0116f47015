"""The learned value function: its weights for every date, and its values on batches of states."""

import dataclasses
import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import AnyArray, Date, Tree
from jaxos.fitting.approximator import Approximator, Fitted
from jaxos.kinds.registry import kind_of
from jaxos.kinds.walk import Backup
from jaxos.tracing.batched import Batched
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ValueTable:
    """For each date, the fitted mean of the next date's value, in the rewards that are maximised.

    Attributes:
        table: For each date, the approximator's row and then the centre of each output. One array
            keeps the compiled programs small.
        floor: The least reward at the last date, where many paths get exactly that. Else -inf.
        limits: The range that continuation values are clipped to.
    """

    table: Float[AnyArray, "dates numbers"]
    floor: Float[AnyArray, ""]
    limits: Float[AnyArray, "2"]
    approximator: Approximator = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, approximator: Approximator, steps: int) -> Self:
        """The value function that is 0 everywhere."""
        dtype = jnp.result_type(float)
        numbers = approximator.row_size + math.prod(approximator.outputs)
        return cls(
            table=np.zeros((steps + 1, numbers), dtype),
            floor=np.array(-np.inf, dtype),
            limits=np.array([-np.inf, np.inf], dtype),
            approximator=approximator,
        )

    @property
    def first_centre(self) -> Float[AnyArray, ""]:
        """The centre of the last output at date 0. For one stop, it is near the optimal value."""
        return self.table[0, -1]

    def row(self, t: Date | int) -> Fitted:
        """The approximator's row for date `t`, and the centre that its outputs leave out."""
        outputs = self.approximator.outputs
        numbers = lax.dynamic_index_in_dim(
            self.table, t, keepdims=False, allow_negative_indices=False
        )
        row, centre = lax.split(numbers, (self.approximator.row_size, math.prod(outputs)))
        return Fitted(row, centre.reshape(outputs))


class Inputs:
    """What `approximator` reads of states. Make it inside a traced function, outside its loops."""

    def __init__(self, dynamics: Dynamics, approximator: Approximator) -> None:
        self._kind = kind_of(dynamics.problem)
        self._approximator = approximator
        observe = functools.partial(approximator.observe, dynamics.path)
        self._observe = Batched(observe, dynamics.path.state, DATE, stacks=True)

    def __call__(self, state: Tree, t: Date, reward: Array) -> Float[Array, "inputs paths"]:
        observed = self._observe(state, t)
        rows = self._approximator.input_rows(observed, self._kind.reward_feature(reward))
        if self._kind.stationary:
            return rows
        # All paths are alike at date 0, and their state may be infinite, as a running maximum is.
        return jnp.where(t > 0, rows, 0)


class ValueFunction:
    """`values` on batches of states. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, values: ValueTable) -> None:
        self.dynamics = dynamics
        self.values = values
        self.inputs = Inputs(dynamics, values.approximator)

    def at(self, t: Date) -> "ValueAtDate":
        return ValueAtDate(self, t)


class ValueAtDate:
    """The value function at one date: the `FittedDate` that a kind's Bellman step reads."""

    def __init__(self, function: ValueFunction, t: Date) -> None:
        values = function.values
        self._kind = kind_of(function.dynamics.problem)
        self._inputs = function.inputs
        self.dynamics = function.dynamics
        self.t = t
        self.floor = values.floor
        self.limits = values.limits
        self.row, self.centre = values.row(0 if self._kind.stationary else t)
        self._predict = values.approximator.function(self.row)

    def predict(self, state: Tree, reward: Array) -> Float[Array, "*outputs paths"]:
        return self._predict(self._inputs(state, self.t, reward))

    def continuation(self, state: Tree, reward: Array) -> Array:
        """The value of going on, less `centre`."""
        return self._kind.continuation(self, state, reward)

    def __call__(self, state: Tree, reward: Array) -> Backup:
        """The value less `centre`, and the choice that earns it."""
        return self._kind.bellman(self, state, reward)
