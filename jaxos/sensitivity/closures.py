"""Turns the traced values that functions close over into arguments.

JAX lets a custom derivative see only its arguments. `jax.closure_convert` lifts closed-over values
out of one function, but here several functions must share one list of them.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxos import checks
from jaxos.aliases import AnyArray


@dataclasses.dataclass(frozen=True, eq=False)
class Lifted:
    """A traced function that takes the list of lifted values before its own arguments."""

    jaxpr: Jaxpr
    concrete: dict[int, AnyArray]  # Its constants that are not traced, by their index.
    places: dict[int, int]  # For each of the others, its index among the lifted values.
    result: PyTreeDef

    def __call__(self, lifted: Sequence[AnyArray], *arguments: PyTree) -> PyTree:
        constants = self.concrete | {index: lifted[place] for index, place in self.places.items()}
        in_order = [constants[index] for index in range(len(constants))]
        results = jax.core.eval_jaxpr(self.jaxpr, in_order, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.result, results)


class Lifter:
    """Collects in `values` what its functions close over, each value once."""

    def __init__(self) -> None:
        self.values: list[Array] = []

    def lift(self, function: Callable[..., PyTree], *examples: PyTree) -> Lifted:
        """`function`, for arguments shaped like `examples`."""
        closed, result = jax.make_jaxpr(function, return_shape=True)(*examples)
        concrete = {}
        places = {}
        for index, constant in enumerate(closed.consts):
            if checks.is_traced(constant):
                places[index] = self._place(constant)
            else:
                concrete[index] = constant
        return Lifted(closed.jaxpr, concrete, places, jax.tree.structure(result))

    def _place(self, tracer: Array) -> int:
        for place, known in enumerate(self.values):
            if known is tracer:
                return place
        self.values.append(tracer)
        return len(self.values) - 1
