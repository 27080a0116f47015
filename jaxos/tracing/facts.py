"""Measures a problem by tracing it, once for each shape and with nothing compiled."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.problem.laws import KEY
from jaxos.tracing import draws
from jaxos.tracing.graphs import NOTHING, Flow, Sources, primitives
from jaxos.tracing.path import DATE, OnePath

# Labels for `Flow`. The leaves of the problem, `params` first, are labelled from 0 up.
_STATE, _NOISE, _DATE = -1, -2, -3
_OF_STATE = ("reward", "running", "features")
_DRAW = 50  # Operations to make one random number.


@dataclasses.dataclass(frozen=True)
class Facts:
    """Facts about a problem that hold for all values of its `params`."""

    state: Tree = dataclasses.field(hash=False)  # Shapes and dtypes for one path.
    features: int  # How many the user gives.
    outcomes: int  # Of `Choice` noise, else 0.
    conditional: bool  # Whether their chances depend on the state.
    draws: draws.Draws  # What the step draws from keys.
    roles: str  # Of the words that drive one step: those draws, and then the noise's own unless it has no other use.
    moving: tuple[bool, ...]  # Whether the noise reaches each leaf of the state.
    reads_date: tuple[str, ...]  # The functions whose result depends on `t`.
    operations: frozenset[str]  # The names of those in the step and the rewards.
    path_work: float  # Operations for one step and reward, apart from work on the noise alone.
    noise_work: float  # Operations to draw one step's noise and do all that depends on it alone.
    feature_work: float
    widest: int  # The most numbers that one path holds in one value.
    rounding: float  # The machine epsilon of the coarsest float in the state or reward.
    random: bool  # Whether the noise can reach the reward.
    random_jumps: bool  # Whether it can do so in jumps, which may be too rare to see.
    thresholds: bool  # Whether the step compares the noise with something other than the state, as for a jump.
    jumps: Sources  # The leaves that a reward can jump with.
    closes_over_tracers: bool

    @property
    def state_size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.state))


def profile(problem: Any) -> Facts:
    """The facts about a problem with arrays for leaves."""
    leaves, structure = jax.tree.flatten(problem)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _profile(
        structure, shapes, jnp.result_type(float), jax.config.jax_threefry_partitionable
    )


def _trace(name: str, function: Callable[..., Any], *shapes: Any) -> Any:
    """The jaxpr of `function`, which must come out the same twice."""
    first, second = (
        jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes) for _ in range(2)
    )
    texts = [re.sub("0x[0-9a-f]+", "", str(closed)) for closed in (first, second)]
    pairs = zip(first.consts, second.consts, strict=False)
    if texts[0] != texts[1] or any(
        isinstance(a, np.ndarray) and a.tobytes() != b.tobytes() for a, b in pairs
    ):
        raise ValueError(
            f"{name} gave two different programs when traced twice. If it calls np.random or random, one draw "
            "would be frozen into every path: take all randomness from step's noise argument."
        )
    if primitives(first.jaxpr) & {"new_ref", "mutable_array", "get", "swap", "addupdate"}:
        raise TypeError(
            f"{name} uses a mutable array from jax.new_ref, which cannot be batched here. "
            "Write x = x.at[i].set(value) on a plain array."
        )
    return first


@functools.lru_cache(maxsize=256)
def _profile(
    structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], working: np.dtype, generator: bool
) -> Facts:
    found: dict[str, Any] = {}

    def trace_all(leaves: tuple[Any, ...]) -> None:
        path = OnePath(jax.tree.unflatten(structure, leaves))
        state, noise, law = path.state, path.noise, path.law
        calls = {"init": (), "step": (state, noise, DATE), "discount": ()}
        for name, arguments in (calls | dict.fromkeys(_OF_STATE, (state, DATE))).items():
            found[name] = _trace(
                name, functools.partial(_with_leaves, path, name), shapes, *arguments
            )
        chances = jax.eval_shape(path.chances, state)
        table = law.table(path.params) if chances is None else chances
        found.update(
            state=state,
            outcomes=0 if table is None else table.size,
            conditional=chances is not None,
        )
        drawn = draws.find(path.step, state, noise, DATE) if KEY in law.roles else draws.Draws()
        idle = drawn.words and not drawn.keyed and set(law.roles) == {KEY}
        found.update(draws=drawn, roles=drawn.roles + law.roles * (not idle), words=law.words)
        found["noise"] = [frozenset({_NOISE})] * len(jax.tree.leaves(noise))

    jax.eval_shape(trace_all, shapes)
    parts = len(jax.tree.leaves(found["state"]))
    own, noise, date = (
        [frozenset({i}) for i in range(len(shapes))],
        found["noise"],
        [frozenset({_DATE})],
    )
    marked = own + [frozenset({_STATE})] * parts

    # What each part of the state depends on grows from date to date, until it settles.
    state = Flow(found["init"].jaxpr, own)
    jumps, sources = state.jumps, state.results
    while True:
        stepped = Flow(found["step"].jaxpr, own + sources + noise + [NOTHING])
        grown = [old | new for old, new in zip(sources, stepped.results, strict=True)]
        if grown == sources:
            break
        sources = grown
    paid = [Flow(found[name].jaxpr, own + sources + [NOTHING]) for name in ("reward", "running")]
    jumps = jumps.union(stepped.jumps, *(flow.jumps for flow in paid))

    flows = {
        name: Flow(found[name].jaxpr, marked + noise * (name == "step") + date)
        for name in ("step", *_OF_STATE)
    }
    step, reward, running, features = flows.values()
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(found["state"]))
    dtypes = [
        working,
        *(x.dtype for x in (*jax.tree.leaves(found["state"]), *found["reward"].out_avals)),
    ]
    return Facts(
        state=found["state"],
        features=found["features"].out_avals[0].size,
        outcomes=found["outcomes"],
        conditional=found["conditional"],
        draws=found["draws"],
        roles=found["roles"],
        moving=tuple(_NOISE in labels for labels in sources),
        reads_date=tuple(
            name for name, flow in flows.items() if any(_DATE in labels for labels in flow.results)
        ),
        operations=frozenset().union(
            *(primitives(found[name].jaxpr) for name in ("step", "reward", "running"))
        ),
        path_work=step.work(_STATE) + reward.work(_STATE) + running.work(_STATE) + size + 5,
        noise_work=step.work(_NOISE, without=_STATE) + _DRAW * found["words"],
        feature_work=features.work(_STATE),
        widest=max(size, found["words"], *(flow.widest(_STATE) for flow in flows.values())),
        rounding=max(
            float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)
        ),
        random=any(_NOISE in flow.results[0] for flow in paid),
        random_jumps=_NOISE in jumps or found["outcomes"] > 1,
        thresholds=step.compares(_NOISE, without=_STATE),
        jumps=frozenset(label for label in jumps if label >= 0),
        closes_over_tracers=any(
            checks.is_traced(found[name].consts) for name in ("init", "discount", *flows)
        ),
    )


def _with_leaves(path: OnePath, name: str, leaves: tuple[Any, ...], *arguments: Any) -> Any:
    """One of `path`'s functions with the problem's leaves as arguments, so that their flow can be followed."""
    return getattr(
        path.with_problem(jax.tree.unflatten(jax.tree.structure(path.problem), leaves)), name
    )(*arguments)
