"""Whether two runs are for the same problem, on any platform and with any version of JAX.

Checkpoints hold what these functions give, so a change to any of them refuses released files.
"""

import hashlib
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Traced
from jaxtyping import Array, Float

from jaxos import format1
from jaxos.aliases import Date, Tree
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, OnePath

_DIGEST_DIGITS = 20
_PROBED_PATHS = 32
_PROBED_DATES = 64  # For a problem with no last date.
# Platforms round differently, and a path near a threshold may then go another way. So probes are
# alike if all but a share of the paths agree to a relative tolerance.
_PROBE_TOLERANCE = 1e-3
_SHARE_THAT_MAY_DIFFER = 0.1
_ADDRESS_OR_SOURCE_LINE = re.compile(r"0x[0-9a-f]+| at \S+:\d+")


def digest(*trees: object) -> str:
    """A short hash of the leaves of `trees`."""
    hasher = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(trees)):
        hasher.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return hasher.hexdigest()[:_DIGEST_DIGITS]


class Written(NamedTuple):
    """Digests of what the user wrote."""

    constants: str  # The numbers in the functions, the dates and the moves. JAX changes none.
    program: str  # The traced functions. It holds for one version of JAX.


def written(problem: CheckedProblem) -> Written:
    traced = _trace_one_step(problem, with_running=True)
    noise_names = [type(noise).__name__ for noise in jax.tree.leaves(problem.given.noise)]
    constants = digest(
        _numbers_in(traced),
        noise_names,
        problem.allowed,
        problem.minimize,
        problem.infinite_horizon,
        _move_tables(problem),
    )
    program = digest(
        _ADDRESS_OR_SOURCE_LINE.sub("", str(traced.jaxpr)),
        traced.lower(lowering_platforms=("cpu",)).as_text(),
    )
    return Written(constants=constants, program=program)


def first_version(problem: CheckedProblem) -> str:
    """What format 1 knows a problem by. It holds for one platform and one version of JAX."""
    with format1.tracing():
        text = _trace_one_step(problem, problem.has_running_or_discount).lower().as_text()
    return digest(text, type(problem.given.noise).__name__, problem.allowed, problem.minimize)


def _trace_one_step(problem: CheckedProblem, with_running: bool) -> Traced:
    """Each of the user's functions, called once.

    The noise is an argument, so a release that draws it faster still takes the checkpoint.
    """

    # This function's name, its arguments and the nesting of its results are in the traced text.
    def one_step(problem: Problem | Switching, state: Tree, noise: Tree, t: Date) -> Tree:
        path = OnePath(problem)
        chances = path.law.constants(path.params)
        results = (
            path.init(),
            path.step(state, noise, t),
            path.reward(state, t),
            path.features(state, t),
            chances,
        )
        if problem.cancel is not None:
            return results, path.running(state, t), path.discount(), path.cancel(state, t)
        if with_running:
            return results, path.running(state, t), path.discount()
        return results

    path = OnePath(problem.given)
    return jax.jit(one_step, keep_unused=True).trace(problem.given, path.state, path.noise, DATE)


def _numbers_in(traced: Traced) -> Float[np.ndarray, " numbers"]:
    """The scalar literals of a program, in order, but for the 0 and 1 that JAX adds as it likes."""
    numbers = {
        float(operand.val)
        for equation in traced.jaxpr.jaxpr.eqns
        for operand in equation.invars
        if hasattr(operand, "val") and np.ndim(operand.val) == 0
    }
    # NumPy puts NaN last. Python's sort would leave it wherever the set's order had it.
    return np.sort(np.array(list(numbers - {0, 1}), np.float32))


def _move_tables(problem: CheckedProblem) -> tuple[object, ...]:
    moves = problem.moves
    if moves is None:
        return ()
    return moves.labels, moves.start, moves.targets, moves.viable, moves.allowed


class _Probing(NamedTuple):
    state: Tree
    totals: Float[Array, "sums paths"]


@jax.jit
def probes(problem: CheckedProblem) -> Float[Array, "sums paths"]:
    """What the problem's functions give along a few fixed paths.

    There is a sum of magnitudes for each leaf of the state, and for the reward, the running reward
    and the features.
    """
    dynamics = Dynamics(problem)
    batch = (1, _PROBED_PATHS)
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(1))
    features = dynamics.path.features
    for _ in batch:
        features = jax.vmap(features, in_axes=(-1, None), out_axes=-1)

    def add_date(carry: _Probing, t: Date) -> tuple[_Probing, None]:
        state = dynamics.step(carry.state, dynamics.noise(keys, t, _PROBED_PATHS), t)
        reward = dynamics.reward(state, t, batch)
        running = jnp.broadcast_to(dynamics.running(state, t, batch), batch)
        if problem.given.cancel is not None:  # It shares a sum, as released files have no other.
            running += dynamics.cancel(state, t, batch).amount
        leaves = jax.tree.leaves((state, reward, running, features(state, t)))
        totals = carry.totals + jnp.stack([_magnitude(leaf) for leaf in leaves])
        return _Probing(state=state, totals=totals), None

    start = dynamics.start(batch)
    sums = len(jax.tree.leaves(start)) + len(("reward", "running", "features"))
    first = _Probing(state=start, totals=jnp.zeros((sums, _PROBED_PATHS)))
    dates = jnp.arange(1, (problem.steps or _PROBED_DATES) + 1, dtype=jnp.int32)
    last, _ = lax.scan(add_date, first, dates)
    return last.totals


def _magnitude(leaf: Float[Array, "... paths"]) -> Float[Array, " paths"]:
    """The sum of each path's finite absolute values."""
    sizes = jnp.abs(leaf.astype(float)).reshape(leaf.size // _PROBED_PATHS, _PROBED_PATHS)
    return jnp.nan_to_num(sizes, posinf=0).sum(axis=0)


def alike(old: Float[np.ndarray, "sums paths"], new: Float[np.ndarray, "sums paths"]) -> bool:
    """Whether two sets of `probes` differ by no more than rounding can explain."""
    if old.shape != new.shape:
        return False
    differs = ~np.isclose(old, new, rtol=_PROBE_TOLERANCE, atol=0)
    return bool(differs.mean(axis=1).max() <= _SHARE_THAT_MAY_DIFFER)
