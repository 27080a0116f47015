"""What can be read off a jaxpr without running it: its cost, and what depends on what.

To learn what depends on what, `Flow` gives each input a set of labels. An equation passes all the
labels of its operands on to its results. So the labels at a result name the inputs that can reach
it. The answer errs on one side only: a label may arrive where the value has no effect.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxos.tracing import primitives
from jaxos.tracing.jaxprs import Atom, is_jit, shape_of, size_of

Labels: TypeAlias = frozenset[int]
NO_LABELS: Labels = frozenset()

# A guess at the iterations of a `while` loop, which cannot be read from its jaxpr.
_WHILE_ITERATIONS = 8


def inner(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The jaxprs that `equation` holds, such as the body of a loop or the branches of a `cond`."""
    for value in equation.params.values():
        items = value if isinstance(value, tuple) else (value,)
        for item in items:
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield getattr(item, "jaxpr", item)


def primitives_in(jaxpr: Jaxpr) -> set[str]:
    """The names of all the primitives in `jaxpr`, however deep."""
    names = set()
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        for body in inner(equation):
            names |= primitives_in(body)
    return names


def _largest_size(atoms: Sequence[Atom]) -> int:
    return max(map(size_of, atoms), default=1)


def _work(equation: JaxprEqn) -> float:
    """A rough count of the arithmetic operations in one equation."""
    name = equation.primitive.name
    if bodies := list(inner(equation)):
        iterations = _WHILE_ITERATIONS if name == "while" else equation.params.get("length", 1)
        return iterations * sum(_work(part) for body in bodies for part in body.eqns)
    if name in primitives.FREE:
        return 0
    if name == "dot_general":
        (contracted_axes, _), _ = equation.params["dimension_numbers"]
        left_shape = shape_of(equation.invars[0])
        terms = math.prod(left_shape[axis] for axis in contracted_axes)
        return _largest_size(equation.outvars) * terms / 2
    is_reduction = name.startswith(("reduce", "arg"))
    size = _largest_size(equation.invars if is_reduction else equation.outvars)
    return size * primitives.COSTS.get(name, 1)


def _is_inexact(atom: Atom) -> bool:
    dtype = getattr(atom.aval, "dtype", None)  # A token has none.
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact)


def _is_read(variable: Var, jaxpr: Jaxpr) -> bool:
    operands = [atom for equation in jaxpr.eqns for atom in equation.invars]
    return any(atom is variable for atom in [*operands, *jaxpr.outvars])


def _can_jump(equation: JaxprEqn, jaxpr: Jaxpr) -> bool:
    """Whether a small change in a float can change a result of this `equation` of `jaxpr` by much.

    The answer is yes unless the primitive is known to be continuous.
    """
    name = equation.primitive.name
    if name in primitives.TRUSTED:
        # Functions such as softplus compare inside, yet state their own derivative.
        return False
    if bodies := list(inner(equation)):
        return any(_can_jump(part, body) for body in bodies for part in body.eqns)
    if name in primitives.CONTINUOUS or not any(map(_is_inexact, equation.invars)):
        return False
    if name == "convert_element_type":
        return not _is_inexact(equation.outvars[0])
    if name == "sort":
        # Sorted values are continuous. What is carried along with them, as in `argsort`, is not.
        keys = equation.invars[: equation.params["num_keys"]]
        return len(equation.invars) > 1 and any(map(_is_inexact, keys))
    if name == "top_k":
        _, indices = equation.outvars
        return _is_read(indices, jaxpr)
    return True


def _multiplies_by_zero(equation: JaxprEqn) -> bool:
    literals = [atom for atom in equation.invars if isinstance(atom, Literal)]
    return equation.primitive.name == "mul" and any(not np.any(atom.val) for atom in literals)


class _Reached(NamedTuple):
    """An equation, the labels that reach it, and whether it can jump."""

    equation: JaxprEqn
    labels: Labels
    can_jump: bool


class Flow:
    """Follows labels from the inputs of `jaxpr` to its results. `inputs` has those of each input.

    Attributes:
        results: The labels that reach each result.
        jumps: The labels that reach an operation that can jump, such as a comparison or a rounding.
    """

    def __init__(self, jaxpr: Jaxpr, inputs: Sequence[Labels]) -> None:
        self.jumps = NO_LABELS
        self._reached: list[_Reached] = []
        self.results = self._follow(jaxpr, inputs)

    def _follow(self, jaxpr: Jaxpr, inputs: Sequence[Labels]) -> list[Labels]:
        known: dict[Var, Labels] = dict(zip(jaxpr.invars, inputs, strict=True))

        def labels_of(atom: Atom) -> Labels:
            return NO_LABELS if isinstance(atom, Literal) else known.get(atom, NO_LABELS)

        for equation in jaxpr.eqns:
            incoming = [labels_of(atom) for atom in equation.invars]
            outgoing = self._through(equation, jaxpr, incoming)
            known.update(zip(equation.outvars, outgoing, strict=True))
        return [labels_of(atom) for atom in jaxpr.outvars]

    def _through(
        self, equation: JaxprEqn, jaxpr: Jaxpr, incoming: Sequence[Labels]
    ) -> list[Labels]:
        """The labels of each result of `equation`. A loop or a `cond` counts as one operation."""
        if is_jit(equation):
            return self._follow(equation.params["jaxpr"].jaxpr, incoming)
        labels = NO_LABELS.union(*incoming)
        can_jump = _can_jump(equation, jaxpr)
        self._reached.append(_Reached(equation, labels, can_jump))
        if can_jump:
            self.jumps |= labels
        if _multiplies_by_zero(equation):
            return [NO_LABELS]
        return [labels] * len(equation.outvars)

    def _equations(self, label: int, without: int | None = None) -> list[_Reached]:
        return [one for one in self._reached if label in one.labels and without not in one.labels]

    def reaches_result(self, label: int) -> bool:
        return any(label in labels for labels in self.results)

    def work(self, label: int, without: int | None = None) -> float:
        """The operations that depend on `label`, and not on `without`."""
        return sum(_work(reached.equation) for reached in self._equations(label, without))

    def compares(self, label: int, without: int) -> bool:
        """Whether `label` reaches a comparison or the like, where `without` does not."""
        return any(
            reached.can_jump and reached.equation.primitive.name not in primitives.OPAQUE
            for reached in self._equations(label, without)
        )

    def widest(self, label: int) -> int:
        """The most numbers in any one value that depends on `label`."""
        sizes = [_largest_size(reached.equation.outvars) for reached in self._equations(label)]
        return max(sizes, default=1)
