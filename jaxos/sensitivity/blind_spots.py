"""What a derivative along paths cannot see: a jump of a payment, and a rare outcome.

`optimum` takes differences in such inputs, and `value` and `terms` refuse them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos import calls, checks
from jaxos.aliases import KeyData, Tree
from jaxos.batching.compiling import ANY_KEY
from jaxos.problem.problem import Partial
from jaxos.problem.ranges import UNBOUNDED, Range, named_leaves, range_of
from jaxos.sampling import streams
from jaxos.sensitivity import jumps
from jaxos.sensitivity.closures import Inputs, Lifter, Vector, moving, pick, replaced
from jaxos.sensitivity.guards import nan_or_error
from jaxos.tracing.checked import CheckedProblem, leaf_names
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.graphs import Flow

# An outcome is rare if a whole path has no more chance of it than this. The 4,096 paths of `value`
# then draw it about 20 times, and a gradient of `optimum` has an error of several per cent.
RARE = 0.005
# The far tail of a law is rare too, but has less than this share in how an input moves the law.
_LEAST_SHARE = 0.1
_PATHS_FOR_CHANCES = 64  # On which chances that read the state are looked at.
_PATHS_FOR_JUMPS = (192, 4096)  # The least and the most.
_PATHS_PER_LINE = 128  # A search along one line then costs a tenth of the gradient that it guards.


def chances(problem: CheckedProblem, key: KeyData, below: float) -> Float[Array, " numbers"]:
    """The chances and rates of at most `below`, with 0 for the others.

    Chances that read the state are averaged over the states of a few paths.
    """
    law = problem.path().law
    if not law.conditional:
        return law.edge(problem.params, None, below)
    keys = streams.block_keys(key, jnp.arange(1))
    paths = Dynamics(problem).trajectories(keys, _PATHS_FOR_CHANCES, problem.steps)
    states = jax.tree.map(lambda leaf: lax.stop_gradient(leaf[..., 0, :]), paths)
    over_paths = jax.vmap(lambda state: law.edge(problem.params, state, below), -1)
    return jax.vmap(over_paths)(states).mean(axis=(0, 1))


def moves_rare_chances(
    chances_at: Callable[[Vector, float], Float[Array, " numbers"]], here: Vector, rare: float
) -> Bool[Array, " inputs"]:
    """Whether each input moves a chance of at most `rare`.

    The likelihood ratio learns of an outcome only by drawing it, so it misses that derivative.
    """

    def largest_slopes(below: Array) -> Float[Array, " inputs"]:
        slopes = jax.jacrev(chances_at)(here, below)
        return jnp.stack([jnp.abs(part).max(initial=0).astype(float) for part in slopes])

    never, seldom, at_all = lax.map(largest_slopes, jnp.array([0, rare, np.inf]))
    return (never > 0) | (seldom > jnp.maximum(rare, _LEAST_SHARE * at_all))


@dataclasses.dataclass(frozen=True)
class Lookout:
    """The static part of a search for blind spots. Its functions take the inputs first.

    Attributes:
        draws, payments: Those of `jumps`. There are no payments where they depend on what was done
            before, and every comparison then counts as a jump.
        chances: That of this module.
        paths: For a search for jumps.
        rare: The largest chance in one step that counts as rare.
        may_jump: The inputs that reach a comparison or the like, beside the noise.
        has_chances: Whether a function decides the law of the noise.
        names, ranges: Of each input.
    """

    draws: Callable[[Inputs, KeyData], Tree]
    payments: Callable[[Inputs, Tree], Float[Array, " dates"]] | None
    chances: Callable[[Inputs, KeyData, float], Float[Array, " numbers"]]
    paths: int
    rare: float
    may_jump: frozenset[int]
    has_chances: bool
    names: tuple[str, ...]
    ranges: tuple[Range, ...]

    def is_fixed(self, index: int) -> bool:
        return self.ranges[index].is_point

    def listed(self, inputs: tuple[int, ...]) -> str:
        return ", ".join(dict.fromkeys(self.names[index] for index in inputs))


def with_last_date(problem: CheckedProblem, steps: int) -> CheckedProblem:
    """Reverse mode needs a loop of known length, so a problem with no last date is given one."""
    return problem.horizon.ending_by(steps)


def _up_to(steps: int, function: Callable[..., Tree], problem: CheckedProblem, *rest: Tree) -> Tree:
    return function(with_last_date(problem, steps), *rest)


def lookout_for(lifter: Lifter, plain_paths: int, steps: int, mean_dates: float) -> Lookout:
    """For a derivative that costs as much as `plain_paths` of `steps`. Lift nothing after this."""
    problem = lifter.problem
    facts = problem.facts
    draws = lifter.lift(Partial(_up_to, steps, jumps.draws), ANY_KEY)
    noise = jax.eval_shape(draws, lifter.inputs, ANY_KEY) if facts.closes_over_tracers else None
    payments = None
    if not problem.decisions.moves_state:
        payments = lifter.lift(Partial(_up_to, steps, jumps.payments), noise)
    chances_of = lifter.lift(Partial(_up_to, steps, chances), ANY_KEY, 0.0)

    names = leaf_names(problem.given)
    closed_over = range(len(names), len(lifter.inputs))
    ranges = [range_of(problem.given, name) for name, _ in named_leaves(problem.params)]
    return Lookout(
        draws=draws,
        payments=payments,
        chances=chances_of,
        paths=int(np.clip(plain_paths // _PATHS_PER_LINE, *_PATHS_FOR_JUMPS)),
        rare=RARE / mean_dates,
        may_jump=facts.jumps.union(closed_over) if facts.random_jumps else frozenset(),
        has_chances=problem.law.can_be_invalid,
        names=(*names, *["a value that a function closes over"] * len(closed_over)),
        ranges=(*ranges, *[UNBOUNDED] * (len(lifter.inputs) - len(ranges))),
    )


class BlindSpots(NamedTuple):
    """The inputs whose derivative paths may miss a part of, and whether they do for each."""

    inputs: tuple[int, ...]
    missed: Bool[Array, " inputs"]

    def named(self, lookout: Lookout) -> str:
        """The start of an error, once `missed` is known."""
        inputs = tuple(np.array(self.inputs)[np.asarray(self.missed)])
        return (
            f"The derivative in {lookout.listed(inputs)} cannot be taken along paths: a payment "
            "jumps with it, or it moves the chance of an outcome that is seldom or never drawn."
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _jumps_with(
    lookout: Lookout, varied: tuple[int, ...], inputs: Inputs, key: KeyData
) -> Bool[Array, ""]:
    if (payments := lookout.payments) is None:
        return jnp.asarray(True)

    def payments_at(vector: Vector, noise: Tree) -> Float[Array, " dates"]:
        return payments(replaced(inputs, varied, vector), noise)

    noise_of = functools.partial(lookout.draws, inputs)
    key = streams.derive(key, "jumps")
    return jumps.moves_a_jump(noise_of, payments_at, pick(inputs, varied), key, lookout.paths)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _rare_with(
    lookout: Lookout, varied: tuple[int, ...], inputs: Inputs, key: KeyData
) -> Bool[Array, " varied"]:
    def chances_at(vector: Vector, below: float) -> Float[Array, " numbers"]:
        return lookout.chances(replaced(inputs, varied, vector), key, below)

    return moves_rare_chances(chances_at, pick(inputs, varied), lookout.rare)


def _reaching_chances(lookout: Lookout, inputs: Inputs) -> frozenset[int]:
    if not lookout.has_chances:
        return frozenset()
    jaxpr = jax.make_jaxpr(lambda inputs: lookout.chances(inputs, ANY_KEY, np.inf))(inputs).jaxpr
    (labels,) = Flow(jaxpr, [frozenset({index}) for index in range(len(inputs))]).results
    return labels


def find_blind_spots(
    lookout: Lookout, varied: tuple[int, ...], inputs: Inputs, key: KeyData
) -> BlindSpots:
    """Among the `varied` inputs. It runs nothing where the traced functions rule them out."""
    inputs = lax.stop_gradient(inputs)
    free = {index for index in varied if not lookout.is_fixed(index)}
    missed: dict[int, Array] = {}
    if compared := tuple(sorted(free & lookout.may_jump)):
        missed = dict.fromkeys(compared, _jumps_with(lookout, compared, inputs, key))
    if of_law := tuple(sorted(free & _reaching_chances(lookout, inputs))):
        for index, is_rare in zip(of_law, _rare_with(lookout, of_law, inputs, key), strict=True):
            missed[index] = is_rare | missed.get(index, False)
    if not checks.is_traced(missed):
        missed = {index: flag for index, flag in missed.items() if flag}
    return BlindSpots(tuple(missed), jnp.array(list(missed.values()), bool))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def zero_unless_blind(lookout: Lookout, inputs: Inputs, key: KeyData) -> Float[Array, ""]:
    """0, whose derivative is 0 too, except that it is refused where paths miss a part of one."""
    return jnp.zeros(())


@functools.partial(zero_unless_blind.defjvp, symbolic_zeros=True)
@calls.public  # JAX may call a rule after the public call has returned.
def _refuse_blind(
    lookout: Lookout, primals: tuple[Inputs, KeyData], tangents: tuple[Inputs, KeyData]
) -> tuple[Array, Array]:
    inputs, key = primals
    directions, _ = tangents
    varied = moving(directions)
    spots = find_blind_spots(lookout, varied, inputs, key)
    slopes: dict[int, Array | float] = {
        index: np.nan for index in varied if lookout.is_fixed(index)
    }
    if spots.inputs:
        way_out = "Use jaxos.optimum or jaxos.greeks, which take differences."
        nans = nan_or_error(spots.missed, lambda: f"{spots.named(lookout)} {way_out}")
        slopes |= dict(zip(spots.inputs, nans, strict=True))
    products = [(slope * directions[index]).sum().astype(float) for index, slope in slopes.items()]
    return jnp.zeros(()), sum(products, jnp.zeros(()))
