"""The kernel of `exercise_profile` for a problem with several decisions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jaxos.aliases import KeyData, Statistic
from jaxos.batching.chunks import Sampler, path_means
from jaxos.fitting.result import FittedPolicy
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.reliability import Diagnostics
from jaxos.limits import Cost
from jaxos.policy.batched_rule import BatchedRule
from jaxos.policy.journal import journal_cost, journal_of
from jaxos.policy.rules import Rule, as_rule
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


class ModeStatistics(NamedTuple):
    """The fields of `ExerciseProfile`, by date. `actions` has a row for each change of mode."""

    stops: Statistic
    exposure: Statistic
    mode: Statistic
    cash: Statistic
    actions: Statistic
    diagnostics: Diagnostics = Diagnostics()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModeKernel:
    """Follows the rule of `values` on blocks of paths, and averages its journal."""

    problem: CheckedProblem
    values: ValueTable
    block: int = dataclasses.field(metadata={"static": True})

    @property
    def changes(self) -> Int[np.ndarray, " actions"]:
        """All that a move can add to the mode, in rising order."""
        moves = self.problem.moves
        assert moves is not None
        return np.unique(moves.shown[moves.targets] - moves.shown)

    @property
    def layout(self) -> ModeStatistics:
        by_date = np.zeros(self.problem.steps + 1)
        actions = np.zeros((len(self.changes), len(by_date)))
        return ModeStatistics(by_date, by_date, by_date, by_date, actions)

    def _rule(self) -> Rule:
        return as_rule(FittedPolicy(self.problem, self.values), self.problem)

    def cost(self) -> Cost:
        cost = journal_cost(self.problem, self._rule(), self.problem.steps + 1, self.block)
        counts = self.block * np.size(self.layout.actions)
        return cost._replace(work=cost.work + counts, memory=cost.memory + 4 * counts)

    def sampler(self) -> Sampler:
        dynamics = Dynamics(self.problem)
        rule = BatchedRule(dynamics, self._rule())
        changes = jnp.asarray(self.changes, float)[:, None, None, None]

        def sample(keys: KeyData) -> ModeStatistics:
            memory = rule.init(keys, self.block)
            entries, fault, diagnostics = journal_of(dynamics, rule, keys, self.block, memory)
            cash = faults.carry_nan(entries.cash + fault[None], entries.action).mean(axis=-1)
            later_cash = jnp.concatenate([cash[1:], jnp.zeros_like(cash[:1])])
            return ModeStatistics(
                stops=(entries.action != 0).mean(axis=-1, dtype=float),
                exposure=lax.cumsum(later_cash, reverse=True),
                mode=entries.mode.mean(axis=-1, dtype=float),
                cash=cash,
                actions=(entries.action[None] == changes).mean(axis=-1, dtype=float),
                diagnostics=path_means(diagnostics),
            )

        return sample
