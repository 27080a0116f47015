"""Inner samples: the states that a path could reach next, with weights that give an unbiased mean.

A `Choice` with few outcomes is enumerated. Any other noise gets a design: evenly spread words,
under a random shift that is independent of the path. Many samples are taken as several rounds of a
design, one after another, so that the memory stays that of one round. A design for one number can
be *crossed* with a `Choice`, such as the next regime: each of its samples meets every outcome.

`InnerSamples` is the plan, which kernels hold. `InnerSampler` carries it out while they are traced.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Num, UInt32

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.problem.laws import COUNT, NUMBER, OUTCOME
from jaxos.sampling import quantiles, sobol, spherical, strata, streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch, shared
from jaxos.tracing.source import Source, Weighted, numbers

# The samples in one round, unless a caller says otherwise.
POINTS = 32
MAX_SAMPLES = POINTS * sobol.MAX_ROUNDS
# `Choice` noise with no more outcomes is averaged exactly.
_MOST_ENUMERATED = 64
# A `Choice` with no more outcomes is crossed with the strata of a number beside it.
_MOST_CROSSED = 8
# With more steps than this, each is so short that the value is nearly linear in its noise. Then
# antithetic pairs pay, and one sphere of samples is enough. With fewer steps, twice as many
# different points did better than pairs, except beside jumps.
_SHORT_STEPS_ABOVE = 64
# The value at the last date has the reward's kinks, where earlier ones are smooth. On a Heston put
# with 64 dates, its inner means made nine tenths of the variance. So it gets more rounds: one for
# each so many dates, up to a limit.
_DATES_PER_LAST_ROUND = 4
_MOST_LAST_ROUNDS = 16
# With more words than this sharpened, the product of their weights would vary too much.
_MOST_SHARPENED = 3
# Bounds on the weight of one sharpened word, and on that of all the rare counts of a step.
_SHARPENED_WEIGHT = 3
_COUNTS_WEIGHT = 2
# A uniform number cannot be trusted to pick an outcome whose chance is smaller.
LEAST_CHANCE = 1e-6
# The operations to turn a point on a sphere into one word, from timings of a Heston put.
_SPHERICAL_WORK = 100
# The word that gives the median of any noise.
_MIDDLE_WORD = 2**31

Design: TypeAlias = sobol.Design | strata.Strata | spherical.Spherical

Shifts: TypeAlias = UInt32[Array, "shifts blocks 1"]
"""The random words that move a design. All paths of a block share them."""

Integrand: TypeAlias = Callable[[Tree, Batch], Array]
"""A function of a batch of states, and of that batch. The shape of its result ends in the batch."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InnerSamples:
    """How the mean over one step is taken.

    Attributes:
        design: The evenly spread words, or None where every outcome is enumerated.
        traced: The number of rounds on a CPU, where more of them then compile nothing. Else None.
        fixed: The number of rounds where it is static, and else 0. A GPU would wait for the host
            in a loop of traced length.
        crossed: Whether the design is for the number alone, and every outcome is enumerated.
        last_factor: The last date has this many times the `traced` rounds.
    """

    design: Design | None
    traced: Int[Array, ""] | np.int32 | None
    fixed: int = dataclasses.field(metadata={"static": True})
    crossed: bool = dataclasses.field(default=False, metadata={"static": True})
    last_factor: int = dataclasses.field(default=1, metadata={"static": True})

    @staticmethod
    def of(
        problem: CheckedProblem, rounds: int | None, points: int = POINTS, smooth: bool = False
    ) -> "InnerSamples":
        """`rounds` sets of `points` samples. None is a single set, with no loop.

        For a `smooth` function, they are exact for cubics where the noise allows that, and a rare
        outcome of a `Choice` is not left to chance.
        """
        if 0 < problem.facts.outcomes <= _MOST_ENUMERATED:
            return InnerSamples(design=None, traced=None, fixed=1)
        crossed = smooth and _can_be_crossed(problem)
        design: Design
        if crossed:
            design = _strata(problem, points // 2, rounds or 1)
        else:
            design = _design(problem, points, rounds or 1, smooth)
        if problem.for_accelerator or not rounds:
            return InnerSamples(design=design, traced=None, fixed=rounds or 1, crossed=crossed)
        # Strata are cut for one number of rounds, where Sobol points can go on.
        can_go_on = not isinstance(design, strata.Strata)
        return InnerSamples(
            design=design,
            traced=np.int32(rounds),
            fixed=0,
            crossed=crossed,
            last_factor=_last_factor(problem.steps) if smooth and can_go_on else 1,
        )

    @property
    def rounds(self) -> Int[Array, ""] | np.int32 | int:
        return self.fixed if self.traced is None else self.traced

    def rounds_at(self, t: Date, steps: int) -> Int[Array, ""] | np.int32 | int:
        """For the step to date `t`, where there are `steps` in all."""
        if self.last_factor == 1:
            return self.rounds
        at_last = jnp.minimum(self.rounds * self.last_factor, sobol.MAX_ROUNDS)
        return jnp.where(t == steps, at_last, self.rounds)

    def mean_factor(self, steps: int) -> float:
        """The mean rounds of a date, as a multiple of `rounds`."""
        return 1 + (self.last_factor - 1) / max(steps, 1)

    def with_static_rounds(self) -> "InnerSamples":
        """The same `rounds` at every date, in a loop whose length is known while tracing."""
        return InnerSamples(self.design, traced=None, fixed=int(self.rounds), crossed=self.crossed)

    def for_fitting(self) -> "InnerSamples":
        """Samples with no wild weights. They may be biased, which a bound could not allow."""
        if not isinstance(self.design, spherical.Spherical):
            return self
        centred = spherical.Centred(self.design.spheres, self.design.dimension)
        return dataclasses.replace(self, design=centred)

    def noise_work(self, problem: CheckedProblem) -> float:
        """The operations to draw one sample's noise, which the paths of a block share."""
        if isinstance(self.design, spherical.Spherical):
            return problem.facts.noise_work + _SPHERICAL_WORK * len(problem.facts.roles)
        return problem.facts.noise_work

    def lanes(self, problem: CheckedProblem) -> int:
        """The samples in one round."""
        if self.design is None:
            return problem.facts.outcomes
        return self.design.size * (problem.facts.choices if self.crossed else 1)


def _last_factor(steps: int) -> int:
    """A power of two, as Sobol points are evenly spread only in such numbers."""
    wanted = min(max(steps // _DATES_PER_LAST_ROUND, 1), _MOST_LAST_ROUNDS)
    return 2 ** math.floor(math.log2(wanted))


def _can_be_crossed(problem: CheckedProblem) -> bool:
    facts = problem.facts
    return sorted(facts.roles) == [NUMBER, OUTCOME] and 0 < facts.choices <= _MOST_CROSSED


def _suits_spheres(problem: CheckedProblem) -> bool:
    """Whether the spherical rule can take the noise of a step."""
    facts = problem.facts
    # That rule weights short steps heavily, which a jump near the middle would make noisy.
    has_wild_weights = len(facts.roles) < spherical.FINITE_VARIANCE_FROM
    may_jump = facts.thresholds or (facts.random_jumps and has_wild_weights)
    is_continuous = set(facts.roles) == {NUMBER} and not may_jump
    return is_continuous and len(facts.roles) in spherical.DIMENSIONS


def fewest_points(problem: CheckedProblem) -> int:
    """The samples in one round that make the mean of a smooth function nearly exact."""
    if _suits_spheres(problem):
        return POINTS // 4 if problem.steps > _SHORT_STEPS_ABOVE else POINTS // 2
    has_strata = problem.facts.roles == NUMBER or _can_be_crossed(problem)
    return POINTS // 2 if has_strata else POINTS


def _strata(problem: CheckedProblem, points: int, rounds: int) -> strata.Strata:
    plain = strata.graded(points, rounds)
    return strata.FarStrata(*plain) if problem.facts.random_jumps else plain


def _design(problem: CheckedProblem, points: int, rounds: int, smooth: bool) -> Design:
    roles = problem.facts.roles
    if roles == NUMBER:
        return _strata(problem, points, rounds)
    if smooth and _suits_spheres(problem):
        return spherical.spherical(len(roles), max(points, spherical.DIRECTIONS))
    if problem.steps > _SHORT_STEPS_ABOVE or {NUMBER, COUNT} <= set(roles):
        return sobol.antithetic(numbers(problem), points)
    return sobol.design(len(roles), points)


def _is_sharpened(problem: CheckedProblem) -> bool:
    """Whether the words are moved towards the ends of their range, and weighted down there.

    A step that compares its noise with a small chance has its jump near an end, where few plain
    samples fall. A single word needs no help, as its strata are finer in the tails already.
    """
    roles = problem.facts.roles
    has_few_numbers = 0 < roles.count(NUMBER) <= _MOST_SHARPENED
    return problem.facts.thresholds and len(roles) > 1 and has_few_numbers


def most_weight(problem: CheckedProblem) -> float:
    """A bound on how far an inner mean can lie from a value, in units of the range of values."""
    roles = problem.facts.roles
    weight = 1
    if _is_sharpened(problem):
        weight *= _SHARPENED_WEIGHT ** roles.count(NUMBER)
    if COUNT in roles:
        weight *= _COUNTS_WEIGHT
    # With uneven weights the mean is an anchor, which is one more value, plus weighted differences.
    return 1 if weight == 1 else weight + 1


class _Outcomes(NamedTuple):
    """Every outcome of a `Choice`. An axis of the batch has the size 1 if its paths are alike."""

    draws: Num[Array, "*batch outcomes"]  # What the noise must be to give each.
    chances: Float[Array, "*batch outcomes"]


class InnerSampler:
    """Takes `samples` for batches of states. Make it in a traced function, outside its loops."""

    def __init__(
        self, dynamics: Dynamics, samples: InnerSamples, stream: int = streams.SHIFTS
    ) -> None:
        problem = dynamics.problem
        self._dynamics = dynamics
        self._samples = samples
        self._stream = stream
        self._source = Source(dynamics, oversample_rare=True)
        self._is_number = numbers(problem)
        self._is_sharpened = _is_sharpened(problem) and not samples.crossed
        has_random_weights = self._is_sharpened or COUNT in problem.facts.roles
        has_random_weights |= isinstance(samples.design, spherical.Spherical)
        self._needs_anchor = has_random_weights and samples.design is not None

    def shifts(self, keys: KeyData, t: Date) -> Shifts | None:
        """What moves the design for date `t`, in all its rounds. None if there is no design."""
        design = self._samples.design
        if design is None:
            return None
        return streams.bits(keys, self._stream, t, design.shifts, 1)

    def round(
        self,
        shifts: Shifts | None,
        state: Tree,
        t: Date,
        batch: Batch,
        index: Int[Array, ""] | int = 0,
    ) -> Weighted:
        """One round of states `[*one_path, *batch, samples]` for date `t`, from `state` before it.

        The weights are their shares of the mean over all rounds.
        """
        design = self._samples.design
        if design is None or shifts is None:
            outcomes = self._every_outcome(state, batch)
            return Weighted(self._dynamics.step(branch(state), outcomes.draws, t), outcomes.chances)
        words, share = design.round(index, self._rounds(t), shifts)
        if self._samples.crossed:
            return self._crossed(words, share, state, t, batch)
        if self._is_sharpened:
            is_number = self._is_number[:, None, None]
            sharpened, weights = quantiles.sharpened(words)
            words = jnp.where(is_number, sharpened, words)
            share = share * jnp.where(is_number, weights, 1).prod(axis=0)
        reached = self._source.step(branch(state), words, t, len(batch))
        share = shared(jnp.broadcast_to(share, words.shape[1:]), len(batch))
        return Weighted(reached.state, reached.weight * share)

    def _every_outcome(self, state: Tree, batch: Batch) -> _Outcomes:
        dynamics = self._dynamics
        if dynamics.chances is None:
            chances = lax.broadcast_to_rank(dynamics.probabilities(), len(batch) + 1)
            return _Outcomes(shared(dynamics.outcomes()[None], len(batch)), chances)
        # A `Choice` that reads the state takes a uniform number. The middle of an outcome's share
        # of (0, 1) picks that outcome. One that cannot happen may lead to nonsense, so the
        # likeliest stands in for it.
        chances = jnp.moveaxis(dynamics.chances(state), 0, -1)
        middles = chances.cumsum(axis=-1) - chances / 2
        likeliest = jnp.take_along_axis(middles, chances.argmax(axis=-1, keepdims=True), -1)
        return _Outcomes(jnp.where(chances > LEAST_CHANCE, middles, likeliest), chances)

    def _crossed(
        self,
        words: UInt32[Array, "1 blocks size"],
        shares: Float[Array, "1 size"],
        state: Tree,
        t: Date,
        batch: Batch,
    ) -> Weighted:
        """The states for each of the number's `words` with the first outcome, then the next."""
        dynamics = self._dynamics
        law = dynamics.problem.law
        count = dynamics.problem.facts.choices
        outcomes = self._every_outcome(state, batch)
        draws, chances = (jnp.repeat(field, words.shape[-1], axis=-1) for field in outcomes)
        # The `Choice` is given the same words as the number, and its draw is then replaced.
        noise = shared(dynamics.draw(jnp.tile(words, (law.words, 1, count))), len(batch))
        reached = dynamics.step(branch(state), law.with_choice(noise, draws), t)
        return Weighted(reached, chances * shared(jnp.tile(shares, (1, count)), len(batch)))

    def mean(self, function: Integrand, keys: KeyData, state: Tree, t: Date, batch: Batch) -> Array:
        """The mean of `function` over the states that `state` can reach at date `t`."""
        shifts = self.shifts(keys, t)
        anchor = None
        if self._needs_anchor:
            anchor = function(self._anchor(keys, state, t, batch), (*batch, 1))

        def weighted_values(index: Int[Array, ""] | int) -> Array:
            reached, weights = self.round(shifts, state, t, batch, index)
            values = function(reached, (*batch, weights.shape[-1]))
            if anchor is not None:
                values = values - anchor
            return values * lax.broadcast_to_rank(weights, values.ndim)

        total = self._sum_over_rounds(weighted_values, t).sum(axis=-1)
        return total + (0 if anchor is None else anchor[..., 0])

    def mean_of_rows(
        self, function: Integrand, keys: KeyData, state: Tree, t: Date, batch: Batch
    ) -> Float[Array, "rows paths"]:
        """`mean`, for a `function` with many cheap rows, on a batch of one axis.

        The samples come before the paths, so that XLA fuses the sum with the function.
        """
        shifts = self.shifts(keys, t)
        paths = math.prod(batch)

        def one_round(index: Int[Array, ""] | int) -> Array:
            reached, weights = self.round(shifts, state, t, batch, index)
            if self._needs_anchor:  # It is one more sample, with the rest of the weight.
                rest = 1 / self._rounds(t) - weights.sum(axis=-1, keepdims=True)
                anchor = Weighted(self._anchor(keys, state, t, batch), rest)
                reached, weights = jax.tree.map(
                    lambda *parts: jnp.concatenate(parts, axis=-1),
                    Weighted(reached, weights),
                    anchor,
                )
            count = weights.shape[-1]

            def samples_first(leaf: Array) -> Array:
                own = leaf.shape[: -len(batch) - 1]
                leaf = jnp.broadcast_to(leaf, (*own, *batch, count))
                return leaf.reshape(*own, paths, count).mT.reshape(*own, -1)

            reached, weights = jax.tree.map(samples_first, (reached, weights))
            rows = function(reached, weights.shape) * weights[None]
            return functools.reduce(
                jnp.add, [rows[:, i * paths : (i + 1) * paths] for i in range(count)]
            )

        return self._sum_over_rounds(one_round, t)

    def _anchor(self, keys: KeyData, state: Tree, t: Date, batch: Batch) -> Tree:
        """The state after a step on the median noise, as a batch of one sample.

        Random weights sum to 1 only on average. If they weight differences from the anchor, their
        error scales those differences and not the whole value.
        """
        blocks = keys.shape[1]
        words = jnp.full((len(self._is_number), blocks, 1), _MIDDLE_WORD, jnp.uint32)
        return self._source.step(branch(state), words, t, len(batch)).state

    def _rounds(self, t: Date) -> Int[Array, ""] | np.int32 | int:
        return self._samples.rounds_at(t, self._dynamics.steps)

    def _sum_over_rounds(
        self, one_round: Callable[[Int[Array, ""] | int], Array], t: Date
    ) -> Array:
        if self._samples.fixed == 1:
            return one_round(0)
        # `jit` lets one trace serve both for the shape of the sum and for the loop.
        traced_once = jax.jit(one_round, inline=True)

        def add_round(index: Int[Array, ""], total: Array) -> Array:
            return total + traced_once(jnp.int32(index))

        zeros = jnp.zeros(traced_once.eval_shape(np.int32(0)).shape)
        return lax.fori_loop(0, self._rounds(t), add_round, zeros)
