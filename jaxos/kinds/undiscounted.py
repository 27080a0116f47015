"""Costs that are never negative, with no last date and no discount, as in Wald's test.

No path dies by chance, so the walk must end each life itself. What is still to come costs at least
0. So a life may be cut off at any stopping time, with nothing more to pay, and the best plan in
hindsight still bounds the cost from below. It is cut once the rule has stopped, and a plan that
goes on for nothing is no longer the best. A rule that has not stopped by a great age is made to.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxos.kinds import lifetimes
from jaxos.kinds.infinite_horizon import Fate, InfiniteHorizon
from jaxos.kinds.kind import Obstacle
from jaxos.kinds.walk import Ledger, Visit, Walk
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import AnyProblem

_MOST_LIFETIMES = 128


class Undiscounted(InfiniteHorizon):
    """It is for one stop. A lifetime is how long a path is worth following, with foresight."""

    @staticmethod
    def suits(given: AnyProblem) -> bool:
        return given.undiscounted

    def measured(self) -> CheckedProblem:
        return dataclasses.replace(self.problem, lifetime=lifetimes.of_costs(self.problem))

    def obstacle(self, meanwhile: Callable[[], object] = lambda: None) -> Obstacle | None:
        return None

    @property
    def _oldest(self) -> int:
        return round(_MOST_LIFETIMES * self.mean_dates)

    def check_followed(self, strayed: float) -> None:
        if strayed > 0:
            raise ValueError(
                f"On some paths, policy had not stopped after {self._oldest:,} steps. With no "
                "discount, its cost may be infinite. Give steps."
            )

    def _gives_up(self, walk: Walk, strayed: Bool[Array, ""]) -> Bool[Array, ""]:
        """A walk with no martingale bounds nothing. Its rule will be refused, and may be slow."""
        return strayed & (walk.martingale is None)

    def _fate(self, by_chance: Fate, ledger: Ledger, visit: Visit) -> Fate:
        running = visit.walk.dynamics.running(visit.now.state, visit.t, visit.reward.shape)
        best = ledger.credited(running).lapsed().score.best
        # Where no stop is allowed either, nothing bounds what the rule costs.
        too_old = visit.now.t >= self._oldest
        stop = jnp.where(too_old & ~visit.may_stop & ~ledger.over, jnp.nan, visit.reward)
        score = ledger.credited(stop).lapsed().score._replace(best=best, strayed=~ledger.over)
        alive = ~too_old & (~ledger.over | (best > ledger.score.best))
        return Fate(alive, score, stake=by_chance.stake + visit.now.t * running)
