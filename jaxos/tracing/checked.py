"""A problem that has been checked, with the facts that were found on the way."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxos.aliases import Tree
from jaxos.problem.laws import Law, law_of
from jaxos.problem.mistakes import blame
from jaxos.problem.problem import allowed_dates, checked_discount
from jaxos.tracing.facts import Facts
from jaxos.tracing.path import AnyProblem, OnePath
from jaxos.tracing.recording import path_as_recorded
from jaxos.tracing.turns import Split

if TYPE_CHECKING:
    from jaxos.kinds.horizon import Horizon
    from jaxos.kinds.kind import Decisions


class Kind(NamedTuple):
    """The two classes that a problem is of."""

    horizon: "type[Horizon]"
    decisions: "type[Decisions]"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CheckedProblem:
    """What `check_problem` makes of a user's problem. Inner code takes nothing else, and trusts it.

    It is a pytree with the leaves of `given`. The other fields are static, so JAX compiles again
    when one of them changes.

    Attributes:
        given: The user's problem, with arrays for leaves.
        facts: What tracing it showed.
        kind: The classes of its `horizon` and its `decisions`.
        platform: That of the devices which the work is sized for.
        forced: With no last date, whether stopping at date 0 is ruled out.
        may_forbid: Whether an infinite loss may rule out a move, a stop or going on.
        lifetime: With no last date, how long paths matter, if no one discount says so.
        split: For a `Control`, how its state falls apart. `facts` and `path` are then those of the
            exogenous part,
        whole_facts: and these are those of the `whole`.
    """

    given: AnyProblem
    facts: Facts = dataclasses.field(metadata={"static": True})
    kind: Kind = dataclasses.field(metadata={"static": True})
    platform: str = dataclasses.field(default="cpu", metadata={"static": True})
    forced: bool = dataclasses.field(default=False, metadata={"static": True})
    may_forbid: bool = dataclasses.field(default=False, metadata={"static": True})
    lifetime: float | None = dataclasses.field(default=None, metadata={"static": True})
    split: Split | None = dataclasses.field(default=None, metadata={"static": True})
    whole_facts: Facts | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def whole(self) -> "CheckedProblem":
        """The process with all of its state, for a `Dynamics`."""
        return dataclasses.replace(self, facts=self.whole_facts or self.facts, split=None)

    @property
    def given_state(self) -> Tree:
        """The shapes and dtypes of the state, as the user's functions get it."""
        return self.whole_facts.state.state if self.whole_facts else self.facts.state

    @property
    def horizon(self) -> "Horizon":
        """How long it lasts."""
        return self.kind.horizon(self)

    @property
    def decisions(self) -> "Decisions":
        """What is decided in it."""
        return self.kind.decisions(self)

    @property
    def steps(self) -> int:
        """The last date. With none, date 0 stands for all."""
        return self.given.steps or 0

    @property
    def has_running_or_discount(self) -> bool:
        return self.given.running is not None or self.given.discount != 1

    @property
    def for_accelerator(self) -> bool:
        """An accelerator wants large batches, and loops of a known length."""
        return self.platform != "cpu"

    @property
    def params(self) -> Tree:
        return self.given.params

    @property
    def minimize(self) -> bool:
        return self.given.minimize

    @property
    def sign(self) -> int:
        """The factor between the user's rewards and the library's, which it always maximises."""
        return -1 if self.minimize else 1

    @property
    def allowed(self) -> Bool[np.ndarray, " dates"]:
        """Whether each date allows stopping."""
        return allowed_dates(self.given)

    @property
    def law(self) -> Law:
        return law_of(self.given.noise)

    @property
    def discount(self) -> float:
        """The factor for one step. It is 1 if it reads the state. `params` must be concrete."""
        discount = self.given.discount
        if self.given.state_discount or self.given.undiscounted:
            return 1.0
        with jax.ensure_compile_time_eval(), blame("discount"):
            factor = np.asarray(discount(self.params)) if callable(discount) else discount
            return checked_discount(factor, self.given.steps)

    def path(self) -> OnePath:
        """The functions for one path, which mean what they did when the problem was checked."""
        return self.decisions.fitted_part(path_as_recorded(self.given, self.facts.recording))

    def with_params(self, params: Tree) -> "CheckedProblem":
        """The same problem with other values in `params`."""
        return dataclasses.replace(self, given=dataclasses.replace(self.given, params=params))

    def without_forbidding(self) -> "CheckedProblem":
        """The same problem for the expansion, in which any infinite payment is a fault."""
        return dataclasses.replace(self, may_forbid=False)

    def on(self, platform: str) -> "CheckedProblem":
        """The same problem, sized for `platform`. If it calls the host, a GPU gains it little."""
        if platform == "gpu" and self.facts.calls_host:  # A TPU would still round in its own way.
            platform = "cpu"
        return dataclasses.replace(self, platform=platform)


def leaf_names(problem: AnyProblem) -> list[str]:
    """What a user would call each leaf of `problem`, such as `params['strike']`."""
    fields = {"params": problem.params, "init": None if callable(problem.init) else problem.init}
    return [
        field + jax.tree_util.keystr(path)
        for field, tree in fields.items()
        for path, _ in jax.tree.leaves_with_path(tree)
    ]
