"""Whether a file was made for a given problem, on any platform and with any version of JAX.

Checkpoints and saved results hold what `digest`, `_terms` and `probes` give, so a change to any of
them refuses released files.
"""

import dataclasses
import functools
import hashlib
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import Date, Tree
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem, leaf_names
from jaxos.tracing.dynamics import Dynamics

_DIGEST_DIGITS = 20
_PROBED_PATHS = 32
_PROBED_DATES = 64  # For a problem with no last date.
# Platforms round differently, and a path near a threshold may then go another way. So probes are
# alike if all but a share of the paths agree to a relative tolerance.
_PROBE_TOLERANCE = 1e-3
_SHARE_THAT_MAY_DIFFER = 0.1
_ROUNDING = 1e-6  # Of one number in float32, with room for a few operations.


def digest(*trees: object) -> str:
    """A short hash of the leaves of `trees`."""
    hasher = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(trees)):
        hasher.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return hasher.hexdigest()[:_DIGEST_DIGITS]


def build() -> str:
    """A hash of the library's source, of the versions that it runs on, and of the platform."""
    versions = [jax.__version__, jaxlib.__version__, np.__version__, jax.default_backend()]
    return digest(_source(), versions)


@functools.cache
def _source() -> str:
    hasher = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        hasher.update(file.read_bytes())
    return hasher.hexdigest()


@dataclasses.dataclass(frozen=True)
class Identity:
    """What tells one problem from another, in a form that JSON keeps.

    Attributes:
        terms: Digests of what neither the functions nor `params` say, by the words for each.
        leaves: Digests of `params` and `init`, by the name of each leaf.
        discount: The factor for one step.
        build: A digest of the `build`, the dtypes and JAX's settings. `functions` holds for it.
        functions: The fingerprint of what the functions lower to.
        probes: What the functions give, for another build, or None where they were not probed.
    """

    terms: dict[str, str]
    leaves: dict[str, str]
    discount: float
    build: str
    functions: str
    probes: list[list[float]] | None

    @staticmethod
    def of(problem: CheckedProblem, probed: bool = True) -> "Identity":
        """To probe compiles a small program."""
        return Identity(
            terms=_terms(problem),
            leaves=_leaves(problem),
            discount=float(problem.path().discount()),
            build=digest(build(), problem.facts.traced_with),
            functions=problem.facts.fingerprint,
            probes=probes(problem).tolist() if probed else None,
        )

    def difference(self, problem: CheckedProblem) -> str | None:
        """What `problem` differs in, or None if it is this one."""
        theirs = Identity.of(problem, probed=False)
        # A later release may give a model more leaves, so only those that both have are compared.
        for ours, others in ((self.terms, theirs.terms), (self.leaves, theirs.leaves)):
            for name, found in ours.items():
                if others.get(name, found) != found:
                    return name
        if not math.isclose(self.discount, theirs.discount, rel_tol=_ROUNDING):
            return "discount"
        is_same_build = self.build == theirs.build
        if is_same_build and self.functions != theirs.functions:
            return "functions"
        # What a callback computes is not in what it lowers to.
        if self.probes is not None and (problem.facts.calls_host or not is_same_build):
            return None if alike(np.array(self.probes), probes(problem)) else "functions"
        return None


def _terms(problem: CheckedProblem) -> dict[str, str]:
    return {
        "dates": digest(problem.allowed, problem.given.steps is None),
        "sign": digest(problem.minimize),
        "noise": digest(noise_names(problem)),
        **{name: digest(tables) for name, tables in problem.decisions.tables.items()},
    }


def _leaves(problem: CheckedProblem) -> dict[str, str]:
    """In float32, so that they are the same with `jax_enable_x64`, and for 40 as for 40.0."""
    pairs = zip(leaf_names(problem.given), jax.tree.leaves(problem), strict=True)
    with np.errstate(over="ignore"):
        return {name: digest(np.asarray(leaf, np.float32)) for name, leaf in pairs}


def noise_names(problem: CheckedProblem) -> list[str]:
    return [type(noise).__name__ for noise in jax.tree.leaves(problem.given.noise)]


def probes(problem: CheckedProblem) -> Float[np.ndarray, "sums paths"]:
    """What the problem's functions give along a few fixed paths.

    There is a sum of magnitudes for each leaf of the state, and for the reward, the other payments
    and the features.
    """
    return np.asarray(_probe(problem.on("cpu")))


class _Probing(NamedTuple):
    state: Tree
    totals: Float[Array, "sums paths"]


@jax.jit
def _probe(problem: CheckedProblem) -> Float[Array, "sums paths"]:
    dynamics = Dynamics(problem)
    batch = (1, _PROBED_PATHS)
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(1))
    features = dynamics.path.features
    step = dynamics.path.step  # Released files hold what JAX's own samplers draw from keys.
    for _ in batch:
        step = jax.vmap(step, in_axes=(-1, -1, None), out_axes=-1)
        features = jax.vmap(features, in_axes=(-1, None), out_axes=-1)

    def add_date(carry: _Probing, t: Date) -> tuple[_Probing, None]:
        state = step(carry.state, dynamics.noise(keys, t, _PROBED_PATHS), t)
        reward = dynamics.reward(state, t, batch)
        side = dynamics.side_total(state, t, batch)  # Released files have one sum for them all.
        leaves = jax.tree.leaves((state, reward, side, features(state, t)))
        totals = carry.totals + jnp.stack([_magnitude(leaf) for leaf in leaves])
        return _Probing(state=state, totals=totals), None

    start = dynamics.start(batch)
    sums = len(jax.tree.leaves(start)) + len(("reward", "side", "features"))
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
