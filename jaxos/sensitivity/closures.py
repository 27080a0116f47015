"""Turns all that a function of a problem depends on into one list of arguments.

JAX lets a custom derivative see only its arguments, and a problem's functions may close over traced
values. `jax.closure_convert` lifts those out of one function, but here several functions must share
one list of them.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxos import checks
from jaxos.aliases import AnyArray
from jaxos.problem.problem import Partial
from jaxos.tracing.checked import CheckedProblem

Inputs = list[AnyArray]
"""All that a result depends on: the leaves of the problem, then values that it closes over."""

Vector = list[Array]
"""An array for each of the inputs that are being differentiated."""


def pick(inputs: Inputs, varied: Sequence[int]) -> Vector:
    return [jnp.asarray(inputs[index]) for index in varied]


def replaced(inputs: Inputs, varied: Sequence[int], vector: Vector) -> Inputs:
    new = dict(zip(varied, vector, strict=True))
    return [new.get(index, old) for index, old in enumerate(inputs)]


def moving(tangents: Inputs) -> tuple[int, ...]:
    """The indices of the inputs that JAX is differentiating in."""
    return tuple(
        index
        for index, part in enumerate(tangents)
        if not isinstance(part, SymbolicZero) and jax.typeof(part).dtype != jax.dtypes.float0
    )


def _of_leaves(
    function: Callable[..., PyTree], structure: PyTreeDef, leaves: Inputs, *arguments: PyTree
) -> PyTree:
    return function(jax.tree.unflatten(structure, leaves), *arguments)


@dataclasses.dataclass(frozen=True, eq=False)
class _Lifted:
    """A traced function of the inputs, and then of its own arguments."""

    jaxpr: Jaxpr
    leaves: int  # Of the problem.
    concrete: dict[int, AnyArray]  # Its constants that are not traced, by their index.
    places: dict[int, int]  # For each of the others, its index among the inputs.
    result: PyTreeDef

    def __call__(self, inputs: Inputs, *arguments: PyTree) -> PyTree:
        constants = self.concrete | {index: inputs[place] for index, place in self.places.items()}
        in_order = [constants[index] for index in range(len(constants))]
        operands = jax.tree.leaves((inputs[: self.leaves], arguments))
        return jax.tree.unflatten(self.result, jax.core.eval_jaxpr(self.jaxpr, in_order, *operands))


class Lifter:
    """Collects in `inputs` the leaves of `problem` and what it closes over, each value once."""

    def __init__(self, problem: CheckedProblem) -> None:
        self.problem = problem
        self._leaves, self._structure = jax.tree.flatten(problem)
        self.inputs: Inputs = list(self._leaves)

    def lift(self, function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
        """`function(problem, *arguments)` with the inputs in the problem's place.

        `examples` have the shapes of the arguments.
        """
        of_leaves = Partial(_of_leaves, function, self._structure)
        if not self.problem.facts.closes_over_tracers:
            return of_leaves
        # It is traced now, as those values may be gone by the time a derivative is asked for.
        closed, result = jax.make_jaxpr(of_leaves, return_shape=True)(self._leaves, *examples)
        concrete = {}
        places = {}
        for index, constant in enumerate(closed.consts):
            if checks.is_traced(constant):
                places[index] = self._place(constant)
            else:
                concrete[index] = constant
        structure = jax.tree.structure(result)
        return _Lifted(closed.jaxpr, len(self._leaves), concrete, places, structure)

    def _place(self, tracer: Array) -> int:
        for place in range(len(self._leaves), len(self.inputs)):
            if self.inputs[place] is tracer:
                return place
        self.inputs.append(tracer)
        return len(self.inputs) - 1
