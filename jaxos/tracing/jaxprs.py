"""Small tools to read a jaxpr, and to evaluate it one equation at a time."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxos.aliases import AnyArray

Atom: TypeAlias = Var | Literal
"""An operand of an equation: a variable, or a number that is written in place."""

Environment: TypeAlias = dict[Var, AnyArray]
"""The value of each variable that has been evaluated so far."""

Shape: TypeAlias = tuple[int, ...]
_Value = TypeVar("_Value")


def _array_type(atom: Atom) -> Any:
    """JAX declares the type of an atom as any abstract value. Here it is always an array."""
    return atom.aval


def shape_of(atom: Atom) -> Shape:
    """The shape that `atom` was traced with, which is its shape on one path."""
    return _array_type(atom).shape


def dtype_of(atom: Atom) -> np.dtype:
    return _array_type(atom).dtype


def size_of(atom: Atom) -> int:
    return math.prod(shape_of(atom))


def variables_among(atoms: Iterable[Atom]) -> list[Var]:
    """The variables among `atoms`, each once, in order."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _as_array(atom: Atom, value: Any) -> AnyArray:
    """A jaxpr may hold a constant as a Python number."""
    return value if isinstance(value, jax.Array) else np.asarray(value, dtype_of(atom))


def read(atom: Atom, environment: Environment) -> AnyArray:
    """The value of `atom` as an array."""
    return _as_array(atom, atom.val if isinstance(atom, Literal) else environment[atom])


def is_jit(equation: JaxprEqn) -> bool:
    """Whether `equation` calls `params["jaxpr"]`, as most functions of `jax.numpy` do."""
    return equation.primitive.name in ("jit", "pjit")


def as_function(jaxpr: Jaxpr, equation: JaxprEqn) -> Callable[..., list[Array]]:
    """One `equation` of `jaxpr` as a function of the values of `variables_among(equation.invars)`.

    It goes through `eval_jaxpr`, which can bind any primitive, even one with a custom derivative.
    """
    single = jaxpr.replace(
        constvars=[],
        invars=variables_among(equation.invars),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    return functools.partial(jax.core.eval_jaxpr, single, [])


def results_of(jaxpr: Jaxpr, equation: JaxprEqn, operands: Sequence[AnyArray]) -> list[Array]:
    """The results of one `equation` of `jaxpr`. `operands` has a value for each of its atoms."""
    pairs = zip(equation.invars, operands, strict=True)
    variables = {atom: operand for atom, operand in pairs if isinstance(atom, Var)}
    return as_function(jaxpr, equation)(*variables.values())


def interpret(
    closed: ClosedJaxpr,
    inputs: Sequence[_Value],
    constant: Callable[[AnyArray], _Value],
    apply: Callable[[Jaxpr, JaxprEqn, list[_Value]], Sequence[_Value]],
) -> list[_Value]:
    """Runs `closed` on another kind of value than arrays, such as intervals.

    `constant` makes such a value of an array, and `apply` gives the results of one equation.
    """
    jaxpr = closed.jaxpr
    constants = map(constant, map(_as_array, jaxpr.constvars, closed.consts))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def value_of(atom: Atom) -> _Value:
        return constant(read(atom, {})) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = apply(jaxpr, equation, [value_of(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [value_of(atom) for atom in jaxpr.outvars]


def is_key(array: AnyArray | jax.ShapeDtypeStruct) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
