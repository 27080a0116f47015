"""Digests of what a user wrote, which checkpoints hold. A change here refuses released ones."""

import jax
import numpy as np
from jax.stages import Traced
from jaxtyping import Float

from jaxos import format1
from jaxos.aliases import Date, Tree
from jaxos.batching import identity
from jaxos.problem.functions import functions_of
from jaxos.problem.problem import Partial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import DATE, AnyProblem
from jaxos.tracing.turns import path_of

_FIRST = ("reward", "running")  # The payments of release 1, whose places in the text are fixed.


def digest_of_format_1(problem: CheckedProblem) -> str:
    """That format has no probes. Its digest holds for one platform and one version of JAX."""
    with format1.tracing():
        text = _trace_one_step(problem, problem.has_running_or_discount).lower().as_text()
    noise = type(problem.given.noise).__name__
    return identity.digest(text, noise, problem.allowed, problem.minimize)


def has_constants(problem: CheckedProblem, digest: str) -> bool:
    """Whether `digest` can be that of the `constants` of `problem`.

    It tells a change that is too small for the probes. But the numbers that are written in a ready
    model change between releases, so that passes any.
    """
    return _is_ready_model(problem) or digest == constants(problem)


def _is_ready_model(problem: CheckedProblem) -> bool:
    step = problem.given.step
    function = step.function if isinstance(step, Partial) else step
    return getattr(function, "__module__", "").startswith("jaxos.models.")


def constants(problem: CheckedProblem) -> str:
    """Of the numbers in the functions, the dates and the moves. JAX's version changes none."""
    return identity.digest(
        _numbers_in(_trace_one_step(problem, with_running=True)),
        identity.noise_names(problem),
        problem.allowed,
        problem.minimize,
        problem.given.steps is None,
        problem.decisions.tables["moves"],
    )


def _trace_one_step(problem: CheckedProblem, with_running: bool) -> Traced:
    """Each of the user's functions, called once."""

    # This function's name, its arguments and the nesting of its results are in the traced text.
    def one_step(problem: AnyProblem, state: Tree, noise: Tree, t: Date) -> Tree:
        path = path_of(problem)
        chances = path.law.constants(path.params)
        results = (
            path.init(),
            path.step(state, noise, t),
            path.reward(state, t),
            path.features(state, t),
            chances,
        )
        if not with_running:
            return results
        later = [row.name for row in functions_of(problem) if row.pays and row.name not in _FIRST]
        others = [getattr(path, name)(state, t) for name in later]
        return results, path.running(state, t), path.discount(), *others

    path = path_of(problem.given)
    return jax.jit(one_step, keep_unused=True).trace(problem.given, path.state, path.noise, DATE)


def _numbers_in(traced: Traced) -> Float[np.ndarray, " numbers"]:
    """The scalar literals of a program, in order, but for the 0 and 1 that JAX adds as it likes."""
    numbers = {
        float(operand.val)
        for equation in traced.jaxpr.jaxpr.eqns
        for operand in equation.invars
        if hasattr(operand, "val") and np.ndim(operand.val) == 0
    }
    # NumPy puts NaN last. Python's sort would leave it wherever the set's order had it.
    return np.sort(np.array(list(numbers - {0, 1}), np.float32))
