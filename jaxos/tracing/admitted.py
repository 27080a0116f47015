"""Where a problem enters the library: it is checked once, and carries from then on what was found."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxos import checks
from jaxos.limits import TooExpensive
from jaxos.problem.laws import Law, law_of
from jaxos.problem.mistakes import blame
from jaxos.problem.moves import Moves
from jaxos.problem.problem import Problem, Tree, allowed_dates, checked_discount
from jaxos.problem.switching import Switching, moves_of
from jaxos.sampling import streams
from jaxos.tracing.profile import Profile, profile


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Admitted:
    """A checked problem with arrays for leaves, and its facts. Inner code takes nothing else, and trusts it."""

    given: Any  # A `Problem` or a `Switching`.
    facts: Profile = dataclasses.field(metadata={"static": True})
    platform: str = dataclasses.field(default="cpu", metadata={"static": True})  # Of the devices that it is sized for.
    forced: bool = dataclasses.field(default=False, metadata={"static": True})  # With no last date: no stop at date 0.

    @property
    def steps(self) -> int:
        """The last date. With none, date 0 stands for all."""
        return self.given.steps or 0

    @property
    def endless(self) -> bool:
        return self.given.steps is None

    @property
    def moves(self) -> Moves | None:
        """None for a problem of stopping."""
        return moves_of(self.given) if isinstance(self.given, Switching) else None

    @property
    def accrues(self) -> bool:
        """Whether there is a running reward or a discount."""
        return self.given.running is not None or self.given.discount != 1

    @property
    def wide(self) -> bool:
        """Whether it is sized for an accelerator, which wants large batches and loops of a known length."""
        return self.platform != "cpu"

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

    @property
    def discount(self) -> float:
        """For concrete `params`."""
        given = self.given.discount
        with jax.ensure_compile_time_eval(), blame("discount"):
            return checked_discount(np.asarray(given(self.params)) if callable(given) else given, self.given.steps)

    @property
    def dates(self) -> float:
        """How many a path visits, on average."""
        return 1 / (1 - self.discount) if self.endless else self.steps + 1

    def with_params(self, params: Tree) -> "Admitted":
        """The same problem with other values in `params`."""
        return dataclasses.replace(self, given=dataclasses.replace(self.given, params=params))

    def on(self, platform: str) -> "Admitted":
        return dataclasses.replace(self, platform=platform)

    def only(self, call: str, *, switching: bool = False, endless: bool = False, accruing: bool = True) -> "Admitted":
        """This problem, unless it is of a kind that `call` does not take."""
        if self.moves is not None and not switching:
            raise TypeError(f"{call} is for one stop, and this problem has several decisions. Use jaxos.solve.")
        if self.endless and not endless:
            raise ValueError(
                f"{call} needs a last date, and this problem has steps=None. Use jaxos.solve, or give steps."
            )
        if self.accrues and not accruing:
            raise ValueError(
                f"{call} takes neither running nor discount. Use jaxos.solve, or keep the total so far in the state "
                "and discount inside reward."
            )
        return self


def leaf_names(problem: Any) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(problem)]
    return [("params", "init")[path[0].key] + jax.tree_util.keystr(path[1:]) for path in paths]


def _leaf(name: str, value: Any) -> Any:
    """One leaf of a problem as an array of a definite dtype, so that `36.0` and `jnp.array(36.0)` compile once."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} is a random key, which would give every path the same draws. Take randomness from step's "
            "noise argument, as with noise=jaxos.Keys(). For fixed random numbers, draw them outside."
        )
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


def admit(problem: Problem | Switching) -> Admitted:
    """A user's `problem`, checked. Its leaves may be traced."""
    if not isinstance(problem, Problem | Switching):
        raise TypeError(f"problem must be a jaxos.Problem or Switching, but got {checks.describe(problem)}.")
    if (problem.steps or 0) > streams.MAX_DATES:
        raise TooExpensive(f"steps is {problem.steps:,}, and the most that can be simulated is {streams.MAX_DATES:,}.")
    leaves, structure = jax.tree.flatten(problem)
    problem = jax.tree.unflatten(structure, map(_leaf, leaf_names(problem), leaves))
    admitted = Admitted(problem, profile(problem))
    if admitted.endless and admitted.facts.reads_date:
        raise ValueError(
            f"{admitted.facts.reads_date[0]} reads t, but with steps=None one rule serves all dates. "
            "Keep an age in the state, and leave discounting to discount=."
        )
    if not (checks.is_traced(problem) or admitted.facts.closes_over_tracers):
        checked_discount(admitted.discount, problem.steps)
        with jax.ensure_compile_time_eval():
            admitted.law.check(problem.params)
    return admitted


def admit_concrete(call: str, instead: str, problem: Problem | Switching, *others: Any) -> Admitted:
    """`admit` for a call that loops on the host, and so cannot be traced."""
    admitted = admit(problem)
    if checks.is_traced((admitted, others)) or admitted.facts.closes_over_tracers:
        raise TypeError(f"{call} loops on the host, so it cannot run under jit, vmap or grad. Use {instead} there.")
    return admitted
