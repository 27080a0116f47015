"""Small tools to read a jaxpr, and to evaluate it one equation at a time."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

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


def read(atom: Atom, environment: Environment) -> AnyArray:
    """The value of `atom` as an array. A jaxpr may hold a constant as a Python number."""
    value = atom.val if isinstance(atom, Literal) else environment[atom]
    if isinstance(value, jax.Array):
        return value
    return np.asarray(value, dtype_of(atom))


def environment_of(closed: ClosedJaxpr, operands: Sequence[AnyArray]) -> Environment:
    """What is known before the first equation of `closed` runs: its constants and its inputs."""
    variables = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    return dict(zip(variables, [*closed.consts, *operands], strict=True))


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
