"""Where a problem enters the library: it is checked once, and carries from then on what was found."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxos import checks
from jaxos.limits import TooExpensive
from jaxos.problem.laws import Law, law_of
from jaxos.problem.problem import Problem, Tree, allowed_dates
from jaxos.sampling import streams
from jaxos.tracing.profile import Profile, profile


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Admitted:
    """A checked problem with arrays for leaves, and its facts. Inner code takes nothing else, and trusts it."""

    given: Problem
    facts: Profile = dataclasses.field(metadata={"static": True})

    @property
    def steps(self) -> int:
        return self.given.steps

    @property
    def params(self) -> Tree:
        return self.given.params

    @property
    def minimize(self) -> bool:
        return self.given.minimize

    @property
    def sign(self) -> int:
        """The library always maximises: this factor converts between its rewards and the user's."""
        return -1 if self.minimize else 1

    @property
    def allowed(self) -> np.ndarray:
        return allowed_dates(self.given)

    @property
    def law(self) -> Law:
        return law_of(self.given.noise)

    def with_params(self, params: Tree) -> "Admitted":
        """The same problem with other values in `params`."""
        return Admitted(dataclasses.replace(self.given, params=params), self.facts)


def leaf_names(problem: Problem) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(problem)]
    return [("params", "init")[path[0].key] + jax.tree_util.keystr(path[1:]) for path in paths]


def _leaf(name: str, value: Any) -> Any:
    """One leaf of a problem as an array of a definite dtype, so that `36.0` and `jnp.array(36.0)` compile once."""
    if checks.is_traced(value):
        return jax.lax.convert_element_type(value, value.dtype)
    array = np.asarray(value) if isinstance(value, bool | int | float | np.generic | np.ndarray | jax.Array) else None
    if array is None or not (array.dtype.kind in "iub" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must be a real number or an array of them, but is {checks.describe(value)}.")
    with np.errstate(over="ignore"):
        cast = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if np.isnan(cast).any():
        raise ValueError(f"{name} holds NaN.")
    if (cast != array).any() if array.dtype.kind in "iu" else (np.isinf(cast) != np.isinf(array)).any():
        raise ValueError(f"{name} is too large for {cast.dtype}. Rescale it, or switch on jax_enable_x64.")
    return cast


def admit(problem: Problem) -> Admitted:
    """A user's `problem`, checked. Its leaves may be traced."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxos.Problem, but got {checks.describe(problem)}.")
    if problem.steps > streams.MAX_DATES:
        raise TooExpensive(f"steps is {problem.steps:,}, and the most that can be simulated is {streams.MAX_DATES:,}.")
    leaves, structure = jax.tree.flatten(problem)
    problem = jax.tree.unflatten(structure, map(_leaf, leaf_names(problem), leaves))
    admitted = Admitted(problem, profile(problem))
    if not (checks.is_traced(problem) or admitted.facts.closes_over_tracers):
        with jax.ensure_compile_time_eval():
            admitted.law.check(problem.params)
    return admitted


def admit_concrete(call: str, instead: str, problem: Problem, *others: Any) -> Admitted:
    """`admit` for a call that loops on the host, and so cannot be traced."""
    admitted = admit(problem)
    if checks.is_traced((admitted, others)) or admitted.facts.closes_over_tracers:
        raise TypeError(f"{call} loops on the host, so it cannot run under jit, vmap or grad. Use {instead} there.")
    return admitted
