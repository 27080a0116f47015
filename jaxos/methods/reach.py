"""For methods that choose their own states: making those, and finding how far integers reach."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date, KeyData, Tree
from jaxos.batching.compiling import ANY_KEY
from jaxos.kinds.infinite_horizon import BURN_IN
from jaxos.methods.method import Method, Unsuitable
from jaxos.methods.needs import BLOCK, PLAIN_BLOCKS
from jaxos.methods.state_summary import is_oracle
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import POINTS, InnerSampler, InnerSamples

SCOUTS = 128

_PATHS = PLAIN_BLOCKS * BLOCK
_MOST_NUMBERS = 2**26  # In the states of all those paths and dates.
_MOST_WORK = 2e10


def numbers(leaves: tuple[int, ...], state: Tree, batch: int) -> Float[Array, "numbers ..."]:
    """What those `leaves` of a state hold. Its last `batch` axes are kept."""
    chosen = [jax.tree.leaves(state)[i] for i in leaves]
    flat = [leaf.reshape(-1, *leaf.shape[leaf.ndim - batch :]) for leaf in chosen]
    return jnp.concatenate(flat, dtype=float)


def with_numbers(like: Tree, leaves: tuple[int, ...], rows: Float[Array, "numbers paths"]) -> Tree:
    """The inverse of `numbers`, for a batch whose other leaves are those of the one path `like`."""
    parts, structure = jax.tree.flatten(like)
    states = [jnp.broadcast_to(part[..., None], (*part.shape, rows.shape[1])) for part in parts]
    for i in leaves:
        own, rows = jnp.split(rows, [parts[i].size])
        states[i] = own.reshape(states[i].shape).astype(parts[i].dtype)
    return jax.tree.unflatten(structure, states)


def check_any_state(method: Method, problem: CheckedProblem) -> None:
    """Refuse a problem that cannot be stepped from states which `method` makes up."""
    if is_oracle(problem):
        raise Unsuitable(method, "its state is a whole path")
    if problem.facts.calls_host:  # A traced function would give NaN.
        raise Unsuitable(method, "a NumPy function may raise an error where no path goes")


def _keys(purpose: str, blocks: int) -> KeyData:
    return streams.block_keys(streams.derive(ANY_KEY, purpose), jnp.arange(blocks))


def plain_states(dynamics: Dynamics) -> Tree:
    """Of the same paths for any key, shaped `[dates, *one_path, blocks, BLOCK]`."""
    keys = _keys("reach", PLAIN_BLOCKS)

    def step(state: Tree, t: Date) -> Tree:
        return dynamics.step(state, dynamics.noise(keys, t, BLOCK), t)

    return dynamics.problem.horizon.training_states(dynamics, keys, BLOCK, step)


def scouted_states(leaves: tuple[int, ...], dynamics: Dynamics) -> Tree:
    """Like `plain_states`, for paths that find what those seldom reach.

    Each step of a *scout* takes one of its inner samples, however unlikely. Half of the scouts take
    any, and the others that which goes farthest in a direction of their own.
    """
    batch = (SCOUTS // BLOCK, BLOCK)
    keys = _keys("scouts", batch[0])
    sampler = InnerSampler(dynamics, InnerSamples.of(dynamics.problem, rounds=None))
    count = len(numbers(leaves, dynamics.start(()), 0))

    def lots(t: Date | int, count: int) -> Float[Array, "count blocks BLOCK"]:
        return streams.bits(keys, streams.DECISIONS, jnp.int32(t), count, BLOCK) * 2.0**-32

    # Most directions are nearly those of one axis, and their lengths differ widely.
    slopes = jnp.tan(jnp.pi * (lots(0, count) - 0.5)) ** 3
    directions = jnp.where(jnp.arange(BLOCK)[None, None] % 2 == 0, 100 * slopes, 0)

    def step(state: Tree, t: Date) -> Tree:
        reached, weights = sampler.round(sampler.shifts(keys, t), state, t, batch)
        shape = (*batch, weights.shape[-1])
        reached = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, leaf.shape[:-3] + shape), reached
        )
        moves = numbers(leaves, reached, 3) - numbers(leaves, state, 2)[..., None]
        scores = (directions[..., None] * moves).sum(axis=0) + jnp.moveaxis(lots(t, shape[2]), 0, 2)
        best = jnp.where(weights > 0, scores, -jnp.inf).argmax(axis=2, keepdims=True)

        def taken(leaf: Array) -> Array:
            return jnp.take_along_axis(leaf, jax.lax.broadcast_to_rank(best, leaf.ndim), -1)[..., 0]

        return jax.tree.map(taken, reached)

    return dynamics.problem.horizon.training_states(dynamics, keys, BLOCK, step)


def for_survey(problem: CheckedProblem) -> CheckedProblem | None:
    """`problem` with no traced leaf, if its paths can be followed at once and in about a second.

    They cannot if `jit` or `vmap` hides a value that they depend on.
    """
    leaves, structure = jax.tree.flatten(problem)
    known = [leaf.to_concrete_value() if checks.is_traced(leaf) else leaf for leaf in leaves]
    hidden = {i for i, leaf in enumerate(known) if leaf is None}
    recording = problem.whole.facts.recording
    assert recording is not None
    closed_over = [
        recording.programs[name].consts for name in ("init", "step", "noise", "discount")
    ]
    # With no last date, the discount says how long a path is.
    may_hide_life = hidden and not problem.horizon.fixed_length and callable(problem.given.discount)
    if hidden & problem.facts.dynamic_leaves or may_hide_life or checks.is_traced(closed_over):
        return None
    with jax.core.eval_context():
        known = [jnp.ones_like(leaves[i]) if i in hidden else x for i, x in enumerate(known)]
    problem = jax.tree.unflatten(structure, known)
    return problem if _is_short(problem) else None


def _is_short(problem: CheckedProblem) -> bool:
    facts = problem.facts
    steps = problem.steps or BURN_IN * problem.horizon.mean_dates
    work = steps * (_PATHS + SCOUTS * POINTS) * (facts.path_work + facts.noise_work)
    return work <= _MOST_WORK and problem.steps * _PATHS * facts.state_size <= _MOST_NUMBERS


@functools.partial(jax.jit, static_argnames="leaves")
def counts_of_values(problem: CheckedProblem, leaves: tuple[int, ...]) -> Float[Array, " numbers"]:
    """For each number in those `leaves`, the most values that plain paths span at one date."""
    sample = jax.vmap(lambda state: numbers(leaves, state, 2))(plain_states(Dynamics(problem)))
    return 1 + jnp.ptp(sample, axis=(2, 3)).max(axis=0)
