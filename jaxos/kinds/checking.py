"""Where a problem enters the library. Every public call passes through here."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxos import checks, limits
from jaxos.aliases import AnyArray, Tree
from jaxos.kinds.forbidden import holds_infinity, may_be_infinite
from jaxos.kinds.registry import classify
from jaxos.problem import host
from jaxos.problem.conditioning import check_conditioning
from jaxos.problem.control import Control
from jaxos.problem.oracle import OracleStep
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem, leaf_names
from jaxos.tracing.facts import Facts, profile
from jaxos.tracing.path import AnyProblem
from jaxos.tracing.splitting import exogenous_facts, split_of

_MOST_RANDOM_NUMBERS = 2**16  # In one step. Each has its own tables of Sobol points.


def _is_real(value: object) -> bool:
    if not isinstance(value, bool | int | float | np.generic | np.ndarray | jax.Array):
        return False
    dtype = np.asarray(value).dtype
    return dtype.kind in "iub" or jnp.issubdtype(dtype, jnp.floating)


def _checked_leaf(name: str, value: Tree) -> AnyArray:
    """A leaf as an array of a definite dtype, so that `36.0` and `jnp.array(36.0)` compile once."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} is a random key, which would give every path the same draws. Take randomness "
            "from step's noise argument, as with noise=jaxos.Keys(). For fixed random numbers, "
            "draw them outside."
        )
    if checks.is_traced(value):
        return jax.lax.convert_element_type(value, value.dtype)  # This drops a weak type.
    if not _is_real(value):
        raise TypeError(
            f"{name} must be a real number or an array of them, but is {checks.describe(value)}."
        )
    array = np.asarray(value)
    with np.errstate(over="ignore"):
        cast = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if np.isnan(cast).any():
        raise ValueError(f"{name} holds NaN.")
    overflowed = cast != array if array.dtype.kind in "iu" else np.isinf(cast) != np.isinf(array)
    if overflowed.any():
        raise ValueError(
            f"{name} is too large for {cast.dtype}. Rescale it, or switch on jax_enable_x64."
        )
    return cast


def _may_forbid(problem: AnyProblem, facts: Facts) -> bool:
    assert facts.recording is not None
    programs = facts.recording.programs
    return any(
        holds_infinity(problem.params) or may_be_infinite(programs[name])
        for name in programs.keys() & problem.FORBIDDING
    )


def _is_concrete(problem: CheckedProblem) -> bool:
    return not (checks.is_traced(problem) or problem.facts.closes_over_tracers)


def _check_randomness(problem: CheckedProblem) -> None:
    """Refuse noise that has no law at date 0, and an oracle that ignores the path so far."""
    step = problem.given.step
    # This runs at once, even under a user's `jit`. JAX 0.7.2 cannot trace a loop under
    # `ensure_compile_time_eval`.
    with jax.core.eval_context():
        # With actions, the chances count only where a plan can be.
        needs_start = (problem.law.conditional and not problem.split) or isinstance(
            step, OracleStep
        )
        start = problem.path().init() if needs_start else None
        problem.law.check(problem.params, start)
        if isinstance(step, OracleStep):
            check_conditioning(step, start, problem.params, problem.steps)


def check_problem(problem: AnyProblem) -> CheckedProblem:
    """A user's `problem`, checked and measured. Its leaves may be traced."""
    if not isinstance(problem, AnyProblem):
        raise TypeError(
            "problem must be a jaxos.Problem, Switching or Control, "
            f"but got {checks.describe(problem)}."
        )
    limits.check_count(problem.steps or 0, "steps", streams.MAX_DATES)
    numbers = sum(math.prod(getattr(part, "shape", ())) for part in jax.tree.leaves(problem.noise))
    limits.check_count(numbers, "random numbers in one step", _MOST_RANDOM_NUMBERS)
    host.forget_error()
    leaves, structure = jax.tree.flatten(problem)
    problem = jax.tree.unflatten(structure, map(_checked_leaf, leaf_names(problem), leaves))
    facts = profile(problem)
    checked = CheckedProblem(
        problem, facts, classify(problem), may_forbid=_may_forbid(problem, facts)
    )
    if isinstance(problem, Control):
        split = split_of(problem, facts)
        exogenous = exogenous_facts(facts, split)
        checked = dataclasses.replace(checked, facts=exogenous, split=split, whole_facts=facts)
    checked.horizon.check()
    checked.decisions.check()
    if _is_concrete(checked):
        _ = checked.discount  # It refuses one that is out of range.
        _check_randomness(checked)
        with jax.core.eval_context():
            return checked.horizon.measured()
    return checked


def check_params(problem: AnyProblem) -> None:
    """Run the problem's own `check`, unless its `params` are traced."""
    if problem.check is not None and not checks.is_traced(problem.params):
        problem.check(problem.params)


def check_concrete(
    call: str,
    instead: str,
    problem: AnyProblem,
    *others: object,
    needs_finite: bool = True,
) -> CheckedProblem:
    """`check_problem` for a `call` that loops on the host, so that no argument may be traced.

    It refuses a problem whose value may be infinite. A call that reports the kind's `obstacle` in
    its result, or that estimates nothing, turns that off with `needs_finite`.
    """
    checked = check_problem(problem)
    if checks.is_traced(others) or not _is_concrete(checked):
        raise TypeError(
            f"{call} loops on the host, so it cannot run under jit, vmap or grad. "
            f"Use {instead} there."
        )
    check_params(checked.given)
    checked.horizon.check_concrete()
    checked.decisions.check_concrete()
    if needs_finite and (obstacle := checked.horizon.obstacle()):
        raise ValueError(f"{call} cannot take this problem. {obstacle.reason}")
    return checked
