"""Where a problem enters the library."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxos import checks
from jaxos.limits import TooExpensive
from jaxos.problem.problem import Problem, checked_discount
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem, leaf_names
from jaxos.tracing.facts import profile


def _leaf(name: str, value: Any) -> Any:
    """One leaf of a problem as an array of a definite dtype, so that `36.0` and `jnp.array(36.0)` compile once."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} is a random key, which would give every path the same draws. Take randomness from step's "
            "noise argument, as with noise=jaxos.Keys(). For fixed random numbers, draw them outside."
        )
    if checks.is_traced(value):
        return jax.lax.convert_element_type(value, value.dtype)
    array = (
        np.asarray(value)
        if isinstance(value, bool | int | float | np.generic | np.ndarray | jax.Array)
        else None
    )
    if array is None or not (
        array.dtype.kind in "iub" or jnp.issubdtype(array.dtype, jnp.floating)
    ):
        raise TypeError(
            f"{name} must be a real number or an array of them, but is {checks.describe(value)}."
        )
    with np.errstate(over="ignore"):
        cast = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if np.isnan(cast).any():
        raise ValueError(f"{name} holds NaN.")
    if (
        (cast != array).any()
        if array.dtype.kind in "iu"
        else (np.isinf(cast) != np.isinf(array)).any()
    ):
        raise ValueError(
            f"{name} is too large for {cast.dtype}. Rescale it, or switch on jax_enable_x64."
        )
    return cast


def check_problem(problem: Problem | Switching) -> CheckedProblem:
    """A user's `problem`, checked. Its leaves may be traced."""
    if not isinstance(problem, Problem | Switching):
        raise TypeError(
            f"problem must be a jaxos.Problem or Switching, but got {checks.describe(problem)}."
        )
    if (problem.steps or 0) > streams.MAX_DATES:
        raise TooExpensive(
            f"steps is {problem.steps:,}, and the most that can be simulated is {streams.MAX_DATES:,}."
        )
    leaves, structure = jax.tree.flatten(problem)
    problem = jax.tree.unflatten(structure, map(_leaf, leaf_names(problem), leaves))
    checked = CheckedProblem(problem, profile(problem))
    if checked.infinite_horizon and checked.facts.reads_date:
        raise ValueError(
            f"{checked.facts.reads_date[0]} reads t, but with steps=None one rule serves all dates. "
            "Keep an age in the state, and leave discounting to discount=."
        )
    if not (checks.is_traced(problem) or checked.facts.closes_over_tracers):
        checked_discount(checked.discount, problem.steps)
        with jax.ensure_compile_time_eval():
            checked.law.check(problem.params)
    return checked


def check_concrete(
    call: str, instead: str, problem: Problem | Switching, *others: Any
) -> CheckedProblem:
    """`admit` for a call that loops on the host, and so cannot be traced."""
    checked = check_problem(problem)
    if checks.is_traced((checked, others)) or checked.facts.closes_over_tracers:
        raise TypeError(
            f"{call} loops on the host, so it cannot run under jit, vmap or grad. Use {instead} there."
        )
    return checked
