"""Calls a user's function so that no traced program shares a NumPy array with it.

JAX makes a float32 copy of a float64 array that a function reads. For as long as any program holds
that copy, JAX hands it out again, even after the array has changed. Programs stay in JAX's caches,
so a strike that was changed in place would give the old price. Here the function is traced apart,
and only a snapshot with copies of its own enters the caller's program. JAX's copy dies at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxos import checks
from jaxos.aliases import Tree


def call(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`. Leaves of the result that are not traced come back as they are."""
    structure = jax.tree.structure(None)
    untraced: list[Tree] = []  # The result's leaves, with None for each traced one.

    def traced_leaves(*given: Tree) -> list[jax.Array]:
        nonlocal structure, untraced
        leaves, structure = jax.tree.flatten(function(*given))
        untraced = [None if checks.is_traced(leaf) else _copy(leaf) for leaf in leaves]
        return [leaf for leaf in leaves if checks.is_traced(leaf)]

    program = _snapshot(jax.make_jaxpr(traced_leaves)(*arguments))
    results = iter(jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(arguments)))
    leaves = [next(results) if leaf is None else leaf for leaf in untraced]
    return jax.tree.unflatten(structure, leaves)


def _copy(constant: Tree) -> Tree:
    """Only NumPy's arrays can change, and the wrappers that JAX puts round them."""
    can_change = hasattr(constant, "__array__") and not isinstance(constant, jax.Array | np.generic)
    return np.array(constant) if can_change else constant


def _snapshot(value: Any) -> Any:
    """A jaxpr, or any parameter of an equation, with copies of all the arrays in it."""
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_of_jaxpr(value.jaxpr), [_copy(constant) for constant in value.consts])
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value)
    if type(value) is tuple:  # The branches of a `cond`.
        return tuple(map(_snapshot, value))
    return value


def _of_jaxpr(jaxpr: Jaxpr) -> Jaxpr:
    equations = [_of_equation(equation) for equation in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, outvars=[_of_atom(atom) for atom in jaxpr.outvars])


def _of_equation(equation: JaxprEqn) -> JaxprEqn:
    operands = [_of_atom(atom) for atom in equation.invars]
    if equation.primitive.name == "jit" and not equation.params["jaxpr"].consts:
        # Most of `jax.numpy` is such a call. JAX lowers each once, if it stays the same object.
        return equation.replace(invars=operands)
    params = {name: _snapshot(value) for name, value in equation.params.items()}
    return equation.replace(invars=operands, params=params)


def _of_atom(atom: Var | Literal) -> Var | Literal:
    return Literal(_copy(atom.val), atom.aval) if isinstance(atom, Literal) else atom
