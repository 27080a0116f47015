"""One pass from the last date to the first, which fits the rule and gives both bounds.

The lower bound is what a rule earns, and the upper is the best date in hindsight. From both it
subtracts the gains of a hedge in the declared martingales, which have mean zero. A poor rule or
hedge only loosens them. The fits run in the working precision, but the bounds are summed from the
user's own numbers in float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxos.aliases import AnyArray
from jaxos.batching.progress import Progress
from jaxos.paths import basis, regression
from jaxos.paths.basis import Basis, Units
from jaxos.paths.folds import FOLDS, Folds
from jaxos.paths.policy import DateRule, Rule, stack_dates
from jaxos.paths.sample import Sample


class Outcomes(NamedTuple):
    """For each judged path, in the rewards that the library maximises."""

    earned: Float[np.ndarray, " judged"]  # By the rule, less the hedge.
    best: Float[np.ndarray, " judged"]  # In hindsight, less the hedge.
    hedge_gains: Float[np.ndarray, "martingales judged"]  # Over all dates.

    def of_draws(self, members: int) -> "Outcomes":
        """The means of so many paths in a row, which make one independent draw."""
        draws = len(self.earned) // members
        return Outcomes(*(part.reshape(*part.shape[:-1], draws, members).mean(-1) for part in self))


class BackwardPass:
    """What is known of each path from some date on. It starts at the last date."""

    def __init__(
        self, sample: Sample, folds: Folds, allowed: Bool[np.ndarray, " dates"], sign: int
    ) -> None:
        self._sample = sample
        self._folds = folds
        self._allowed = allowed
        self._sign = sign
        self._basis = Basis.drawn(sample.columns)
        self._dtype = jnp.result_type(float)

        some_rewards = sign * sample.rewards[folds.first].astype(np.float64)
        self._centre = float(some_rewards.mean())
        self._scale = float(some_rewards.std()) or abs(self._centre) or 1.0

        last = self._rewards(sample.dates - 1)[folds.path]
        self._earned = last
        self._best = last
        self._hedge_gains = np.zeros((len(sample.martingales), *last.shape))
        self._targets = np.repeat(self._standard(last)[:, None], FOLDS, axis=1)
        self._floor = self._least_seen(last)

    def run(self, progress: bool) -> tuple[Rule, Outcomes]:
        steps = self._sample.dates - 1
        bar = Progress("dates", 0, steps, progress)
        rules = []
        try:
            for t in reversed(range(steps)):
                rules.append(self._step_back_to(t))
                bar.reach(len(rules))
        finally:
            bar.close()
        rule = Rule(
            basis=self._basis,
            dates=stack_dates(rules[::-1]),
            allowed=self._allowed,
            state_shape=self._sample.states.shape[2:],
            sign=self._sign,
        )
        is_judged = self._folds.is_judged
        outcomes = Outcomes(
            earned=self._earned[is_judged],
            best=self._best[is_judged],
            hedge_gains=self._hedge_gains[:, is_judged],
        )
        return rule, outcomes

    def _step_back_to(self, t: int) -> DateRule:
        """Take in date `t`, and return the policy's rule for it."""
        folds = self._folds
        rewards = self._rewards(t)
        states = self._sample.states[:, t].reshape(len(rewards), -1).astype(np.float64)
        inputs = basis.inputs(states, rewards)
        moves = self._sample.moves(t)
        units = Units.of(inputs[:, folds.first])
        move_gains = basis.reciprocal(np.sqrt(np.square(moves[:, folds.first]).mean(axis=1)))
        moves = (moves * move_gains[:, None])[:, folds.path]
        payable = rewards[folds.path] if self._allowed[t] else np.full(folds.path.shape, -np.inf)

        blocks = regression.Blocks(
            inputs=self._blocks_first(units.standardise(inputs)[:, folds.path]),
            moves=self._blocks_first(moves),
            rewards=self._standard(payable),
            targets=self._targets,
            is_taken=folds.is_taken,
            fold=folds.fold,
        )
        fits = regression.fit(self._basis, blocks, folds, self._standard(self._floor))
        decided = regression.decide(self._basis, blocks, fits, self._sample.dates - 1)

        gains = self._scale * np.asarray(decided.ratios, np.float64).swapaxes(0, 1) * moves
        hedge = gains.sum(axis=0)
        self._hedge_gains += gains
        self._earned = np.where(np.asarray(decided.stops), payable, self._earned - hedge)
        self._best = np.maximum(payable, self._best - hedge)
        self._targets = np.asarray(decided.values)
        rule = DateRule(
            units=units,
            mean=self._centre + self._scale * fits.mean[-1],
            coefficients=self._scale * fits.coefficients[-1, : self._basis.terms],
            floor=self._floor[-1],
        )
        self._floor = np.maximum(self._floor, self._least_seen(payable))
        return rule

    def _rewards(self, t: int) -> Float[np.ndarray, " paths"]:
        return self._sign * self._sample.rewards[:, t].astype(np.float64)

    def _standard(self, rewards: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # The regression names an overflow.
            return ((rewards - self._centre) / self._scale).astype(self._dtype)

    def _blocks_first(self, rows: Float[AnyArray, "rows blocks size"]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(rows.swapaxes(0, 1), self._dtype)

    def _least_seen(self, rewards: Float[np.ndarray, "blocks size"]) -> Float[np.ndarray, " fits"]:
        of_blocks = rewards.min(axis=1, where=self._folds.is_taken, initial=np.inf)
        return self._folds.for_each_fit(np.minimum, of_blocks)
