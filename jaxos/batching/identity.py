"""Whether two runs are for the same problem, on any platform and with any version of JAX."""

import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import Tree
from jaxos.problem.mistakes import FIRST_FORMAT
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, OnePath

_PROBES, _PROBED_DATES = 32, 64
_CLOSE, _MOST_APART = (
    1e-3,
    0.1,
)  # Platforms round differently, and a path near a threshold may then go another way.


def digest(*trees: Tree) -> str:
    """A short hash of the leaves of `trees`."""
    hasher = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(trees)):
        hasher.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return hasher.hexdigest()[:20]


def _traced(problem: CheckedProblem, everything: bool) -> Any:
    """How the noise is drawn stays out of it, so that a release which draws it faster still takes the checkpoint."""

    def one_step(problem: Any, state: Tree, noise: Any, t: Any) -> Tree:
        path = OnePath(problem)
        chances = path.law.constants(path.params)
        found = (
            path.init(),
            path.step(state, noise, t),
            path.reward(state, t),
            path.features(state, t),
            chances,
        )
        return (found, path.running(state, t), path.discount()) if everything else found

    path = OnePath(problem.given)
    return jax.jit(one_step, keep_unused=True).trace(problem.given, path.state, path.noise, DATE)


def first_version(problem: CheckedProblem) -> str:
    """What format 1 knows a problem by. It holds for one platform and one version of JAX."""
    token = FIRST_FORMAT.set(True)
    try:
        text = _traced(problem, problem.has_running_or_discount).lower().as_text()
    finally:
        FIRST_FORMAT.reset(token)
    return digest(text, type(problem.given.noise).__name__, problem.allowed, problem.minimize)


def written(problem: CheckedProblem) -> tuple[str, str]:
    """Hashes of all that the user wrote which no version of JAX changes, and of the traced program."""
    traced, moves = _traced(problem, True), problem.moves
    closed = traced.jaxpr
    literals = [np.asarray(v.val) for e in closed.jaxpr.eqns for v in e.invars if hasattr(v, "val")]
    numbers = sorted(
        {float(x) for literal in literals if literal.ndim == 0 for x in literal.flat} - {0, 1}
    )
    kinds = [type(kind).__name__ for kind in jax.tree.leaves(problem.given.noise)]
    plans = moves and (moves.labels, moves.start, moves.targets, moves.viable, moves.allowed)
    lasting = digest(
        np.array(numbers, np.float32),
        kinds,
        problem.allowed,
        problem.minimize,
        problem.infinite_horizon,
        plans,
    )
    return lasting, digest(
        re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(closed)),
        traced.lower(lowering_platforms=("cpu",)).as_text(),
    )


@jax.jit
def probes(problem: CheckedProblem) -> Array:
    """What the problem's functions give along a few fixed paths, as `[sums, paths]`."""
    dynamics, batch = Dynamics(problem), (1, _PROBES)
    keys, steps = (
        streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(1)),
        problem.steps or _PROBED_DATES,
    )
    features = jax.vmap(jax.vmap(dynamics.path.features, (-1, None), -1), (-1, None), -1)

    def date(carry: Tree, t: Array) -> tuple[Tree, None]:
        state = dynamics.step(carry[0], dynamics.noise(keys, t, _PROBES), t)
        paid = (
            dynamics.reward(state, t, batch),
            jnp.broadcast_to(dynamics.running(state, t, batch), batch),
        )
        parts = [
            jnp.abs(x.astype(float)).reshape(x.size // _PROBES, _PROBES)
            for x in jax.tree.leaves((state, paid, features(state, t)))
        ]
        return (
            state,
            carry[1] + jnp.stack([jnp.nan_to_num(x, posinf=0).sum(axis=0) for x in parts]),
        ), None

    start = dynamics.start(batch)
    totals = jnp.zeros((len(jax.tree.leaves(start)) + 3, _PROBES))
    return jax.lax.scan(date, (start, totals), jnp.arange(1, steps + 1, dtype=jnp.int32))[0][1]


def alike(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two sets of `probes` differ by no more than rounding can explain."""
    return (
        old.shape == new.shape
        and (~np.isclose(old, new, _CLOSE, 0)).mean(axis=1).max() <= _MOST_APART
    )
