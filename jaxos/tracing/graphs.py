"""What can be read off a traced function without running it: its cost, and what depends on what."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend import core

Sources = frozenset[int]
NOTHING: Sources = frozenset()

_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type", "dynamic_slice"}
# Costs relative to an addition, from timings of vectorised CPU code. They only have to rank choices.
_COSTLY = {
    "exp": 6,
    "log": 8,
    "log1p": 8,
    "pow": 30,
    "erf": 12,
    "erfc": 20,
    "tanh": 8,
    "sqrt": 3,
    "div": 2,
}
_COSTLY |= {
    "gather": 10,
    "scatter": 20,
    "sort": 60,
    "erf_inv": 25,
    "random_bits": 200,
    "random_split": 200,
}
_LOOP_TURNS = 8
_JUMPS = {
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "sign",
    "floor",
    "ceil",
    "round",
    "rem",
    "argmax",
    "argmin",
}


def inner(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
                yield getattr(item, "jaxpr", item)


def primitives(jaxpr: Any) -> set[str]:
    """The names of all the operations in `jaxpr`, however deep."""
    return {
        name for e in jaxpr.eqns for name in {e.primitive.name}.union(*map(primitives, inner(e)))
    }


def _size(variables: Sequence[Any]) -> int:
    return max((math.prod(v.aval.shape) for v in variables), default=1)


def operations(equation: Any) -> float:
    """A rough count of the arithmetic in one equation."""
    name = equation.primitive.name
    if nested := list(inner(equation)):
        turns = equation.params.get("length", _LOOP_TURNS if name == "while" else 1)
        return turns * sum(operations(e) for jaxpr in nested for e in jaxpr.eqns)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return (
            _size(equation.outvars)
            * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            / 2
        )
    read = equation.invars if name.startswith(("reduce", "arg")) else equation.outvars
    return 0 if name in _FREE else _size(read) * _COSTLY.get(name, 1)


def _can_jump(equation: Any) -> bool:
    name, floats = (
        equation.primitive.name,
        [str(v.aval.dtype).startswith(("float", "bfloat")) for v in equation.invars],
    )
    if name == "convert_element_type":
        return floats[0] and np.dtype(equation.params["new_dtype"]).kind in "iub"
    # Functions such as softplus compare inside, yet state their own derivative.
    trusted = name.startswith("custom_")
    inside = not trusted and any(_can_jump(e) for jaxpr in inner(equation) for e in jaxpr.eqns)
    return inside or (name in _JUMPS and any(floats))


class Flow:
    """Follows labels from the inputs of `jaxpr` to its results.

    Attributes:
        results: The labels that reach each result.
        jumps: The labels that reach an operation that can jump, such as a comparison or a rounding.
        equations: Each equation, with the labels that reach it.
    """

    results: list[Sources]

    def __init__(self, jaxpr: Any, inputs: Sequence[Sources]) -> None:
        labels = dict(zip(jaxpr.invars, inputs, strict=True))
        self.jumps = NOTHING
        self.equations: list[tuple[Any, Sources]] = []

        def read(variable: Any) -> Sources:
            return NOTHING if isinstance(variable, core.Literal) else labels.get(variable, NOTHING)

        for equation in jaxpr.eqns:
            incoming = [read(v) for v in equation.invars]
            if equation.primitive.name in ("jit", "pjit"):
                called = Flow(equation.params["jaxpr"].jaxpr, incoming)
                self.jumps |= called.jumps
                self.equations += called.equations
                labels.update(zip(equation.outvars, called.results, strict=True))
                continue
            reached = NOTHING.union(*incoming)
            self.equations.append((equation, reached))
            if _can_jump(equation):
                self.jumps |= reached
            times_zero = equation.primitive.name == "mul" and any(
                isinstance(v, core.Literal) and not np.any(v.val) for v in equation.invars
            )
            labels.update(dict.fromkeys(equation.outvars, NOTHING if times_zero else reached))
        self.results = [read(v) for v in jaxpr.outvars]

    def work(self, label: int, without: int | None = None) -> float:
        """The operations that depend on `label`, and not on `without`."""
        return sum(
            operations(e)
            for e, labels in self.equations
            if label in labels and without not in labels
        )

    def compares(self, label: int, without: int) -> bool:
        """Whether `label` reaches an operation that can jump, where `without` does not."""
        return any(
            label in labels and without not in labels and _can_jump(e)
            for e, labels in self.equations
        )

    def widest(self, label: int) -> int:
        """The most numbers in any one value that depends on `label`."""
        return max((_size(e.outvars) for e, labels in self.equations if label in labels), default=1)
