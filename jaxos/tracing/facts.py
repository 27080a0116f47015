"""Measures a problem by tracing it, with nothing compiled.

Each of the user's functions is traced with the leaves of the problem (those of `params`, then those
of `init`) as its first inputs. `Flow` then follows labels through the jaxprs, in two ways:

- Within one date, to tell work on the state from work on the noise, and to see who reads `t`.
- Over all dates, to see which leaves, and whether the noise, can reach a reward or make it jump.

The facts depend on the shapes of the leaves and not on their values, so they are found once.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.problem.laws import KEY
from jaxos.tracing import primitives
from jaxos.tracing.draws import Draws, find
from jaxos.tracing.graphs import NO_LABELS, Flow, Labels, primitives_in
from jaxos.tracing.path import DATE, AnyProblem, OnePath

# Labels for `Flow`. The leaves of the problem are labelled by their index, from 0 up.
_STATE = -1
_NOISE = -2
_DATE = -3

# Operations to make one random word into a number.
_WORK_PER_WORD = 50
# Operations that each date costs a path besides the user's functions and a copy of the state.
_WORK_PER_DATE = 5


@dataclasses.dataclass(frozen=True)
class Facts:
    """Facts about a problem that hold for all values of its `params`.

    Attributes:
        state: The shapes and dtypes of one path's state.
        features: How many features the user gives.
        outcomes: How many outcomes the noise has if it is one `Choice`, and else 0.
        conditional: Whether the chances of those outcomes depend on the state.
        draws: What the step draws from keys.
        roles: A letter for each word that drives one step, as in `Law.roles`. First come the words
            of `draws`, and then the noise's own, unless those only make keys that are not needed.
        moving: Whether the noise reaches each leaf of the state.
        reads_date: The names of the functions whose result depends on `t`.
        operations: The names of the primitives in the step and the rewards.
        path_work: The operations in one step and its rewards, apart from work on the noise alone.
        noise_work: The operations to draw one step's noise, and to do all that needs only that.
        feature_work: The operations in the features.
        widest: The most numbers that one path holds in one value.
        rounding: The machine epsilon of the coarsest float in the state or the reward.
        random: Whether the noise can reach a reward.
        random_jumps: Whether it can do so in jumps, which may be too rare to see.
        thresholds: Whether the step compares the noise with something other than the state, as it
            would to decide on a jump.
        jumps: The indices of the problem's leaves that a reward can jump with.
        closes_over_tracers: Whether a function holds a value that an outer `jit`, `vmap` or `grad`
            is tracing.
    """

    state: Tree = dataclasses.field(hash=False)
    features: int
    outcomes: int
    conditional: bool
    draws: Draws
    roles: str
    moving: tuple[bool, ...]
    reads_date: tuple[str, ...]
    operations: frozenset[str]
    path_work: float
    noise_work: float
    feature_work: float
    widest: int
    rounding: float
    random: bool
    random_jumps: bool
    thresholds: bool
    jumps: frozenset[int]
    closes_over_tracers: bool

    @property
    def state_size(self) -> int:
        """The numbers in one path's state."""
        return _size(self.state)


def profile(problem: AnyProblem) -> Facts:
    """The facts about a problem that has arrays for leaves."""
    leaves, structure = jax.tree.flatten(problem)
    shapes = tuple(ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    settings = _Settings(
        float_dtype=jnp.result_type(float),
        threefry_partitionable=jax.config.jax_threefry_partitionable,
    )
    return _profile(structure, shapes, settings)


class _Settings(NamedTuple):
    """The settings of JAX that change the facts, and so belong in the key of their cache."""

    float_dtype: np.dtype
    threefry_partitionable: bool


class _Programs(NamedTuple):
    """The user's functions, traced. Each takes the leaves of the problem, then its arguments."""

    init: ClosedJaxpr
    step: ClosedJaxpr  # Of the state, the noise and the date.
    discount: ClosedJaxpr
    reward: ClosedJaxpr  # This and the rest are of the state and the date.
    running: ClosedJaxpr
    features: ClosedJaxpr


class _Noise(NamedTuple):
    """What one step consumes. The fields that `Facts` has too are explained there."""

    leaves: int
    own_words: int  # Those that the law of the noise takes.
    outcomes: int
    conditional: bool
    draws: Draws
    roles: str


class _Traced(NamedTuple):
    """All that tracing a problem gives. The facts are read from this."""

    leaves: int  # Of the problem.
    state: Tree  # Shapes and dtypes.
    programs: _Programs
    noise: _Noise


@functools.lru_cache(maxsize=256)
def _profile(
    structure: PyTreeDef, shapes: tuple[ShapeDtypeStruct, ...], settings: _Settings
) -> Facts:
    traced = _trace_problem(structure, shapes)
    programs = traced.programs
    noise = traced.noise
    over_dates = _flow_over_dates(traced)
    flows = _flows_within_date(traced)
    state_size = _size(traced.state)
    state_work = sum(flow.work(_STATE) for flow in (flows.step, flows.reward, flows.running))
    paying = (programs.step, programs.reward, programs.running)
    return Facts(
        state=traced.state,
        features=programs.features.out_avals[0].size,
        outcomes=noise.outcomes,
        conditional=noise.conditional,
        draws=noise.draws,
        roles=noise.roles,
        moving=tuple(_NOISE in labels for labels in over_dates.state),
        reads_date=tuple(
            name for name, flow in flows._asdict().items() if flow.reaches_result(_DATE)
        ),
        operations=frozenset().union(*(primitives_in(program.jaxpr) for program in paying)),
        path_work=state_work + state_size + _WORK_PER_DATE,
        noise_work=flows.step.work(_NOISE, without=_STATE) + _WORK_PER_WORD * noise.own_words,
        feature_work=flows.features.work(_STATE),
        widest=max(state_size, noise.own_words, *(flow.widest(_STATE) for flow in flows)),
        rounding=_coarsest_epsilon(traced, settings.float_dtype),
        random=_NOISE in over_dates.rewards,
        random_jumps=_NOISE in over_dates.jumps or noise.outcomes > 1,
        thresholds=flows.step.compares(_NOISE, without=_STATE),
        jumps=frozenset(label for label in over_dates.jumps if label >= 0),
        closes_over_tracers=any(checks.is_traced(program.consts) for program in programs),
    )


def _size(shapes: Tree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def _coarsest_epsilon(traced: _Traced, float_dtype: np.dtype) -> float:
    values = [*jax.tree.leaves(traced.state), *traced.programs.reward.out_avals]
    floats = [value.dtype for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    return max(float(jnp.finfo(dtype).eps) for dtype in (float_dtype, *floats))


def _trace_problem(structure: PyTreeDef, shapes: tuple[ShapeDtypeStruct, ...]) -> _Traced:
    """`OnePath` needs arrays for leaves, so it is made under `eval_shape`, which lends it some."""
    results = []

    def trace(leaves: tuple[Array, ...]) -> None:
        path = OnePath(jax.tree.unflatten(structure, leaves))
        traced = _Traced(
            leaves=len(leaves),
            state=path.state,
            programs=_trace_functions(path, shapes),
            noise=_describe_noise(path),
        )
        results.append(traced)  # `eval_shape` can return only arrays.

    jax.eval_shape(trace, shapes)
    return results.pop()


def _trace_functions(path: OnePath, shapes: tuple[ShapeDtypeStruct, ...]) -> _Programs:
    structure = jax.tree.structure(path.problem)

    def trace(method: Callable[..., Tree], *argument_shapes: Tree) -> ClosedJaxpr:
        def of_leaves(leaves: tuple[Array, ...], *arguments: Tree) -> Tree:
            return method(path.with_problem(jax.tree.unflatten(structure, leaves)), *arguments)

        return _checked_trace(method.__name__, of_leaves, shapes, *argument_shapes)

    return _Programs(
        init=trace(OnePath.init),
        step=trace(OnePath.step, path.state, path.noise, DATE),
        discount=trace(OnePath.discount),
        reward=trace(OnePath.reward, path.state, DATE),
        running=trace(OnePath.running, path.state, DATE),
        features=trace(OnePath.features, path.state, DATE),
    )


def _checked_trace(name: str, function: Callable[..., Tree], *shapes: Tree) -> ClosedJaxpr:
    """The jaxpr of the user's function `name`, which must be pure."""
    # JAX remembers the trace of a function that it has seen, so it gets a new one each time.
    first = jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)
    second = jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)
    if not _same_program(first, second):
        raise ValueError(
            f"{name} gave two different programs when traced twice. If it calls np.random or "
            "random, one draw would be frozen into every path: take all randomness from step's "
            "noise argument."
        )
    if primitives_in(first.jaxpr) & primitives.MUTATING:
        raise TypeError(
            f"{name} uses a mutable array from jax.new_ref, which cannot be batched here. "
            "Write x = x.at[i].set(value) on a plain array."
        )
    return first


def _same_program(first: ClosedJaxpr, second: ClosedJaxpr) -> bool:
    address = re.compile("0x[0-9a-f]+")
    if address.sub("", str(first)) != address.sub("", str(second)):
        return False
    return all(
        ours.tobytes() == theirs.tobytes()
        for ours, theirs in zip(first.consts, second.consts, strict=False)
        if isinstance(ours, np.ndarray)
    )


def _describe_noise(path: OnePath) -> _Noise:
    law = path.law
    chances = jax.eval_shape(path.chances, path.state)
    table = law.table(path.params) if chances is None else chances
    draws = find(path.step, path.state, path.noise, DATE) if KEY in law.roles else Draws()
    all_supplied = bool(draws.words) and not draws.needs_keys and set(law.roles) == {KEY}
    return _Noise(
        leaves=len(jax.tree.leaves(path.noise)),
        own_words=law.words,
        outcomes=0 if table is None else table.size,
        conditional=chances is not None,
        draws=draws,
        roles=draws.roles if all_supplied else draws.roles + law.roles,
    )


def _labelled(label: int, count: int = 1) -> list[Labels]:
    """The labels of `count` inputs that all have the one `label`."""
    return [frozenset({label})] * count


def _leaf_labels(traced: _Traced) -> list[Labels]:
    return [frozenset({index}) for index in range(traced.leaves)]


class _FlowsWithinDate(NamedTuple):
    """How the state, the noise and the date flow through one call of each function."""

    step: Flow
    reward: Flow
    running: Flow
    features: Flow


def _flows_within_date(traced: _Traced) -> _FlowsWithinDate:
    programs = traced.programs
    leaves = _leaf_labels(traced)
    state = _labelled(_STATE, len(jax.tree.leaves(traced.state)))
    noise = _labelled(_NOISE, traced.noise.leaves)
    date = _labelled(_DATE)
    return _FlowsWithinDate(
        step=Flow(programs.step.jaxpr, leaves + state + noise + date),
        reward=Flow(programs.reward.jaxpr, leaves + state + date),
        running=Flow(programs.running.jaxpr, leaves + state + date),
        features=Flow(programs.features.jaxpr, leaves + state + date),
    )


class _FlowOverDates(NamedTuple):
    """Where the leaves of the problem and the noise can arrive, after any number of steps."""

    state: list[Labels]  # At each leaf of the state.
    rewards: Labels  # At the reward or the running reward.
    jumps: Labels  # At an operation that can jump, anywhere on the way.


def _flow_over_dates(traced: _Traced) -> _FlowOverDates:
    programs = traced.programs
    leaves = _leaf_labels(traced)
    noise = _labelled(_NOISE, traced.noise.leaves)
    date = [NO_LABELS]

    # Each step can bring a leaf of the state more labels. Take steps until none does.
    init = Flow(programs.init.jaxpr, leaves)
    state = init.results
    while True:
        step = Flow(programs.step.jaxpr, leaves + state + noise + date)
        grown = [old | new for old, new in zip(state, step.results, strict=True)]
        if grown == state:
            break
        state = grown

    reward = Flow(programs.reward.jaxpr, leaves + state + date)
    running = Flow(programs.running.jaxpr, leaves + state + date)
    return _FlowOverDates(
        state=state,
        rewards=NO_LABELS.union(*reward.results, *running.results),
        jumps=init.jumps | step.jumps | reward.jumps | running.jumps,
    )
