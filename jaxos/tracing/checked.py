"""Where a problem enters the library: it is checked once, and carries from then on what was found."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxos.aliases import Tree
from jaxos.problem.laws import Law, law_of
from jaxos.problem.mistakes import blame
from jaxos.problem.moves import Moves
from jaxos.problem.problem import allowed_dates, checked_discount
from jaxos.problem.switching import Switching, moves_of
from jaxos.tracing.facts import Facts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CheckedProblem:
    """A checked problem with arrays for leaves, and its facts. Inner code takes nothing else, and trusts it."""

    given: Any  # A `Problem` or a `Switching`.
    facts: Facts = dataclasses.field(metadata={"static": True})
    platform: str = dataclasses.field(
        default="cpu", metadata={"static": True}
    )  # Of the devices that it is sized for.
    forced: bool = dataclasses.field(
        default=False, metadata={"static": True}
    )  # With no last date: no stop at date 0.

    @property
    def steps(self) -> int:
        """The last date. With none, date 0 stands for all."""
        return self.given.steps or 0

    @property
    def infinite_horizon(self) -> bool:
        return self.given.steps is None

    @property
    def moves(self) -> Moves | None:
        """None for a problem of stopping."""
        return moves_of(self.given) if isinstance(self.given, Switching) else None

    @property
    def has_running_or_discount(self) -> bool:
        """Whether there is a running reward or a discount."""
        return self.given.running is not None or self.given.discount != 1

    @property
    def for_accelerator(self) -> bool:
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
            return checked_discount(
                np.asarray(given(self.params)) if callable(given) else given, self.given.steps
            )

    @property
    def dates(self) -> float:
        """How many a path visits, on average."""
        return 1 / (1 - self.discount) if self.infinite_horizon else self.steps + 1

    def with_params(self, params: Tree) -> "CheckedProblem":
        """The same problem with other values in `params`."""
        return dataclasses.replace(self, given=dataclasses.replace(self.given, params=params))

    def on(self, platform: str) -> "CheckedProblem":
        return dataclasses.replace(self, platform=platform)

    def only(
        self, call: str, *, switching: bool = False, endless: bool = False, accruing: bool = True
    ) -> "CheckedProblem":
        """This problem, unless it is of a kind that `call` does not take."""
        if self.moves is not None and not switching:
            raise TypeError(
                f"{call} is for one stop, and this problem has several decisions. Use jaxos.solve."
            )
        if self.infinite_horizon and not endless:
            raise ValueError(
                f"{call} needs a last date, and this problem has steps=None. Use jaxos.solve, or give steps."
            )
        if self.has_running_or_discount and not accruing:
            raise ValueError(
                f"{call} takes neither running nor discount. Use jaxos.solve, or keep the total so far in the state "
                "and discount inside reward."
            )
        return self


def leaf_names(problem: Any) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(problem)]
    return [("params", "init")[path[0].key] + jax.tree_util.keystr(path[1:]) for path in paths]
