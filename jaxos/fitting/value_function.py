"""The learned value function: its weights for every date, and its values on batches of states."""

import copy
import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import AnyArray, Date, Tree
from jaxos.kinds.walk import Backup
from jaxos.methods.method import Method, packing, shape_of
from jaxos.tracing.batched import Batched
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE


class Line(NamedTuple):
    """One date of a table. It predicts `centre + method.function(weights)(inputs)`."""

    weights: Tree
    centre: Float[Array, "*outputs"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ValueTable:
    """For each date, the fitted mean of the next date's value, in the rewards that are maximised.

    Attributes:
        table: For each date, the method's packed weights and then the centre of each output.
        floor: The least reward at the last date, where many paths get exactly that. Else -inf.
        limits: The range that continuation values are clipped to.
        method: Without its sizes, so that fits of any size share their compiled programs.
    """

    table: Float[AnyArray, "dates numbers"]
    floor: Float[AnyArray, ""]
    limits: Float[AnyArray, "2"]
    method: Method = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, method: Method, steps: int) -> Self:
        """The value function that is 0 everywhere."""
        dtype = jnp.result_type(float)
        method = shape_of(method)
        numbers = packing(method).size + math.prod(method.outputs)
        return cls(
            table=np.zeros((steps + 1, numbers), dtype),
            floor=np.array(-np.inf, dtype),
            limits=np.array([-np.inf, np.inf], dtype),
            method=method,
        )

    @property
    def first_centre(self) -> Float[AnyArray, ""]:
        """The centre of the last output at date 0. For one stop, it is near the optimal value."""
        return self.table[0, -1]

    def line(self, t: AnyArray | int) -> Line:
        outputs = self.method.outputs
        flat = packing(self.method)
        numbers = lax.dynamic_index_in_dim(
            self.table, t, keepdims=False, allow_negative_indices=False
        )
        row, centre = lax.split(numbers, (flat.size, math.prod(outputs)))
        return Line(flat.unpack(row), centre.reshape(outputs))


class Inputs:
    """What `method` reads of states. Make it inside a traced function, outside its loops."""

    def __init__(self, dynamics: Dynamics, method: Method) -> None:
        self._problem = dynamics.problem
        read = functools.partial(method.read, dynamics.path)
        self._read = Batched(read, dynamics.path.state, DATE, 0.0, stacks=True)

    def __call__(self, state: Tree, t: Date, reward: Array) -> Float[Array, "inputs paths"]:
        t = self._problem.horizon.clock(t)
        feature = self._problem.decisions.reward_feature(reward)
        parts = jax.tree.leaves(self._read(state, t, feature))
        rows = jnp.concatenate(
            [part.reshape(part.size // feature.size, feature.size) for part in parts], dtype=float
        )
        # All paths are alike at date 0, and their state may be infinite, as a running maximum is.
        return jnp.where(t > 0, rows, 0)


class ValueFunction:
    """`values` on batches of states. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, values: ValueTable) -> None:
        self.dynamics = dynamics
        self.values = values
        self.inputs = Inputs(dynamics, values.method)

    def at(self, t: Date) -> "ValueAtDate":
        return ValueAtDate(self, t)


class ValueAtDate:
    """The value function at one date: the `FittedDate` that a kind's Bellman step reads."""

    def __init__(self, function: ValueFunction, t: Date) -> None:
        values = function.values
        self._decisions = function.dynamics.problem.decisions
        self._function = function
        self.dynamics = function.dynamics
        self.t = t
        self.floor = values.floor
        self.limits = values.limits
        self.weights, self.centre = values.line(self.dynamics.problem.horizon.row(t))
        self._predict = values.method.function(self.weights)

    @property
    def following(self) -> "ValueAtDate":
        return self._function.at(self.t + 1)

    def predict(self, state: Tree, reward: Array) -> Float[Array, "*outputs paths"]:
        inputs = self._function.inputs(state, self.t, reward)
        values = self._predict(inputs)
        wanted = (*self.centre.shape, inputs.shape[1])
        if values.shape[-1:] != wanted[-1:] or values.size != math.prod(wanted):
            raise TypeError(
                f"A method's function must give the shape {wanted}, which is [*outputs, paths], "
                f"but gave {values.shape}."
            )
        return values

    def predicting(
        self, values: Float[Array, "*outputs paths"], centre: Array | None = None
    ) -> Self:
        """This date, with `values` around `centre` in place of the method's, for one batch."""
        changed = copy.copy(self)
        changed.centre = self.centre if centre is None else centre
        changed._predict = lambda inputs: values  # noqa: SLF001
        return changed

    def continuation(self, state: Tree, reward: Array) -> Array:
        """The value of going on, less `centre`."""
        return self._decisions.continuation(self, state, reward)

    def __call__(self, state: Tree, reward: Array) -> Backup:
        """The value less `centre`, and the choice that earns it."""
        return self._decisions.bellman(self, state, reward)
