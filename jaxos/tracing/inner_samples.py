"""One-step samples: the states that a path could reach next, with weights that make their mean unbiased.

They are evenly spread points under a random shift that is independent of the path, or else every outcome of a `Choice`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.aliases import KeyData, Tree
from jaxos.problem.laws import COUNT, NUMBER
from jaxos.sampling import quantiles, sobol, strata, streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch, shared
from jaxos.tracing.source import Source

POINTS = 32
MAX_SAMPLES = POINTS * sobol.MAX_ROUNDS
_ENUMERATED = 64  # `Choice` noise with no more outcomes is averaged exactly.
# Over a short step the value is nearly linear in the noise, and mirror images cancel that. With fewer dates than this,
# twice as many different points did better.
_SHORT_STEPS = 64
_SHARPENED = 3  # With more words, the product of their weights would vary too much.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InnerSamples:
    """How one-step means are taken."""

    design: sobol.Design | strata.Strata | None  # None where every outcome is enumerated.
    traced: Any  # The rounds of the design on a CPU, so that more of them compile nothing.
    fixed: int = dataclasses.field(
        metadata={"static": True}
    )  # Else those. A GPU would wait on a traced count.

    @staticmethod
    def of(problem: CheckedProblem, rounds: int | None, points: int = POINTS) -> "InnerSamples":
        """`rounds` sets of `points`. None is a single set, with no loop."""
        roles = problem.facts.roles
        if 0 < problem.facts.outcomes <= _ENUMERATED:
            return InnerSamples(None, None, 1)
        flipped = np.array([role == NUMBER for role in roles])
        design: sobol.Design | strata.Strata
        if roles == NUMBER:
            design = strata.graded(points, rounds or 1)
        elif problem.steps > _SHORT_STEPS:
            design = sobol.antithetic(flipped, points)
        else:
            design = sobol.design(len(roles), points)
        return (
            InnerSamples(design, None, rounds or 1)
            if problem.for_accelerator or not rounds
            else InnerSamples(design, np.int32(rounds), 0)
        )

    @property
    def rounds(self) -> Any:
        return self.fixed or self.traced

    def lanes(self, problem: CheckedProblem) -> int:
        """The samples in one round."""
        return problem.facts.outcomes if self.design is None else self.design.size


def _sharp(problem: CheckedProblem) -> bool:
    """A jump that a step decides by comparing its noise with a small chance lies at the end of a word's range."""
    roles = problem.facts.roles
    return problem.facts.thresholds and len(roles) > 1 and 0 < roles.count(NUMBER) <= _SHARPENED


def most_weight(problem: CheckedProblem) -> float:
    """A bound on how far a one-step mean can lie from a value, in units of the range of the values."""
    roles = problem.facts.roles
    most = 3 ** (roles.count(NUMBER) * _sharp(problem)) * 2 ** (COUNT in roles)
    return 1 if most == 1 else most + 1


class InnerSampler:
    """`samples` for batches of states. Make it inside a traced function, and outside its loops."""

    def __init__(
        self, dynamics: Dynamics, samples: InnerSamples, stream: int = streams.SHIFTS
    ) -> None:
        roles = dynamics.problem.facts.roles
        self._dynamics, self._samples, self._stream = dynamics, samples, stream
        self._source, self._numbers = (
            Source(dynamics, tilt=True),
            np.array([role == NUMBER for role in roles]),
        )
        self._sharp = _sharp(dynamics.problem)
        self._uneven = self._sharp or COUNT in roles

    def _outcomes(self, state: Tree, t: Array, batch: tuple[int, ...]) -> tuple[Tree, Array]:
        dynamics = self._dynamics
        if dynamics.chances is None:
            weights = lax.broadcast_to_rank(dynamics.probabilities(), len(batch) + 1)
            return dynamics.step(
                branch(state), shared(dynamics.outcomes()[None], len(batch)), t
            ), weights
        chances = jnp.moveaxis(dynamics.chances(state), 0, -1)
        middles = chances.cumsum(axis=-1) - chances / 2
        likeliest = jnp.take_along_axis(middles, chances.argmax(axis=-1, keepdims=True), -1)
        return dynamics.step(
            branch(state), jnp.where(chances > 1e-6, middles, likeliest), t
        ), chances

    def shifts(self, keys: KeyData, t: Array) -> Array | None:
        """What moves the design for date `t`. All its rounds share that."""
        design = self._samples.design
        return design and streams.bits(keys, self._stream, t, design.shifts, 1)

    def round(
        self, shifts: Any, state: Tree, t: Array, batch: tuple[int, ...], r: Any = 0
    ) -> tuple[Tree, Array]:
        """States `[*one_path, *batch, n]` for date `t`, from `state` one date earlier, and their shares of a mean."""
        design = self._samples.design
        if design is None:
            return self._outcomes(state, t, batch)
        words, share = design.round(r, self._samples.rounds, shifts)
        if self._sharp:
            pulled, weights = quantiles.sharpened(words)
            numbers = self._numbers[:, None, None]
            words, share = (
                jnp.where(numbers, pulled, words),
                share * jnp.where(numbers, weights, 1).prod(axis=0),
            )
        reached, weight = self._source.step(branch(state), words, t, len(batch))
        return reached, weight * shared(jnp.broadcast_to(share, words.shape[1:]), len(batch))

    def mean(
        self,
        function: Callable[[Tree, tuple[int, ...]], Array],
        keys: KeyData,
        state: Tree,
        t: Array,
        batch: tuple[int, ...],
    ) -> Array:
        """The mean of `function(next state, its batch)`, whose result ends in that batch."""
        anchor, shifts = None, self.shifts(keys, t)
        if (
            self._uneven and self._samples.design is not None
        ):  # Weights that miss 1 then only scale differences.
            middle = jnp.full((len(self._numbers), keys.shape[1], 1), 2**31, jnp.uint32)
            anchor = function(
                self._source.step(branch(state), middle, t, len(batch))[0], (*batch, 1)
            )

        def one_round(r: Any) -> Array:
            reached, weights = self.round(shifts, state, t, batch, r)
            found = function(reached, (*batch, weights.shape[-1]))
            return (found if anchor is None else found - anchor) * lax.broadcast_to_rank(
                weights, found.ndim
            )

        if self._samples.fixed == 1:
            total = one_round(0)
        else:
            once = jax.jit(one_round, inline=True)  # Traced once, for its shape and for the loop.
            total = jnp.zeros(once.eval_shape(np.int32(0)).shape)
            total = lax.fori_loop(
                0, self._samples.rounds, lambda r, total: total + once(jnp.int32(r)), total
            )
        return total.sum(axis=-1) + (0 if anchor is None else anchor[..., 0])
