"""Measures a problem by tracing it, with nothing compiled.

Each of the user's functions is traced with the leaves of the problem (those of `params`, then those
of `init`) as its first inputs. `Flow` then follows labels through the jaxprs, in two ways:

- Within one date, to tell work on the state from work on the noise, and to see who reads `t`.
- Over all dates, to see which leaves, and whether the noise, can reach a reward or make it jump.

The facts depend on the shapes of the leaves and not on their values. So they are found once,
and again only if the functions come to lower to other programs.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxos import calls, checks
from jaxos.aliases import Tree
from jaxos.problem.laws import KEY
from jaxos.problem.noise import Choice
from jaxos.tracing.draws import Draws, find
from jaxos.tracing.graphs import NO_LABELS, Flow, Labels, primitives_in
from jaxos.tracing.path import DATE, AnyProblem, OnePath
from jaxos.tracing.recording import Recording, Signature, path_as_recorded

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
        choices: How many outcomes the noise's `Choice` has, if it has just one, and else 0.
        outcomes: The same if that `Choice` is all of the noise, and else 0.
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
        fingerprint: A hash of what the functions lower to. Facts are static, so a function that has
            changed is compiled again.
        traced_with: The dtypes and the settings for which the fingerprint holds.
        recording: The traced functions. None once the facts have been pickled.
        dynamic_leaves: The indices of the problem's leaves that its paths depend on.
    """

    state: Tree = dataclasses.field(hash=False)
    features: int
    choices: int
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
    fingerprint: str
    traced_with: str
    recording: Recording | None = dataclasses.field(compare=False, repr=False)
    dynamic_leaves: frozenset[int]

    @property
    def calls_host(self) -> bool:
        """Whether the step or a reward runs Python in a callback, as those of `from_numpy` do."""
        return "pure_callback" in self.operations

    @property
    def state_size(self) -> int:
        """The numbers in one path's state."""
        return _size(self.state)


def profile(problem: AnyProblem) -> Facts:
    """The facts about a problem that has arrays for leaves, as its functions are now."""
    signature = Signature.of(problem)
    return calls.once_per_call(signature, functools.partial(_current_facts, signature))


def _current_facts(signature: Signature) -> Facts:
    recording = Recording(signature)
    known = _known_facts(signature, recording.fingerprint)
    if not known:
        recording.refuse_impure()
        known.append(_measure(recording))
    return dataclasses.replace(known[0], recording=recording)


@functools.lru_cache(maxsize=256)
def _known_facts(signature: Signature, fingerprint: str) -> list[Facts]:
    """The place for the facts of these functions, once they are found. They hold no recording."""
    return []


class _Noise(NamedTuple):
    """What one step consumes. The fields that `Facts` has too are explained there."""

    leaves: int
    own_words: int  # Those that the law of the noise takes.
    choices: int
    outcomes: int
    conditional: bool
    draws: Draws
    roles: str


class _Traced(NamedTuple):
    """All that tracing a problem gives. The facts are read from this."""

    leaves: int  # Of the problem.
    state: Tree  # Shapes and dtypes.
    recording: Recording
    noise: _Noise


def _measure(recording: Recording) -> Facts:
    traced = _trace_problem(recording)
    signature = recording.signature
    programs = recording.programs
    noise = traced.noise
    over_dates = _flow_over_dates(traced)
    flows = _flows_within_date(traced)
    state_size = _size(traced.state)
    state_work = sum(
        flow.work(_STATE) for flow in (flows.step, flows.reward, flows.running, flows.cancel)
    )
    paying = (programs.step, programs.reward, programs.running, programs.cancel)
    return Facts(
        state=traced.state,
        features=programs.features.out_avals[0].size,
        choices=noise.choices,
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
        rounding=_coarsest_epsilon(traced, signature.float_dtype),
        random=_NOISE in over_dates.rewards,
        random_jumps=_NOISE in over_dates.jumps or noise.outcomes > 1,
        thresholds=flows.step.compares(_NOISE, without=_STATE),
        jumps=frozenset(label for label in over_dates.jumps if label >= 0),
        closes_over_tracers=any(checks.is_traced(program.consts) for program in programs),
        fingerprint=recording.fingerprint,
        traced_with=repr((signature.shapes, signature.float_dtype, signature.settings)),
        recording=None,
        dynamic_leaves=_dynamic_leaves(traced, over_dates.state),
    )


def _dynamic_leaves(traced: _Traced, at_state: list[Labels]) -> frozenset[int]:
    """The leaves that reach the state, or the law of the noise."""
    law = Flow(traced.recording.programs.noise.jaxpr, _leaf_labels(traced))
    return NO_LABELS.union(*at_state, *law.results) - {_NOISE}


def _size(shapes: Tree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def _coarsest_epsilon(traced: _Traced, float_dtype: np.dtype) -> float:
    values = [*jax.tree.leaves(traced.state), *traced.recording.programs.reward.out_avals]
    floats = [value.dtype for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    return max(float(jnp.finfo(dtype).eps) for dtype in (float_dtype, *floats))


def _trace_problem(recording: Recording) -> _Traced:
    return _Traced(
        leaves=len(recording.signature.shapes),
        state=recording.path.state,
        recording=recording,
        noise=recording.signature.apply(
            lambda problem: _describe_noise(path_as_recorded(problem, recording))
        ),
    )


def _describe_noise(path: OnePath) -> _Noise:
    law = path.law
    chances = jax.eval_shape(path.chances, path.state)
    table = law.table(path.params) if chances is None else chances
    draws = find(path.step, path.state, path.noise, DATE) if KEY in law.roles else Draws()
    all_supplied = bool(draws.words) and not draws.needs_keys and set(law.roles) == {KEY}
    choices = 0 if table is None else table.size
    return _Noise(
        leaves=len(jax.tree.leaves(path.noise)),
        own_words=law.words,
        choices=choices,
        outcomes=choices if isinstance(path.problem.noise, Choice) else 0,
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
    cancel: Flow
    features: Flow


def _flows_within_date(traced: _Traced) -> _FlowsWithinDate:
    programs = traced.recording.programs
    leaves = _leaf_labels(traced)
    state = _labelled(_STATE, len(jax.tree.leaves(traced.state)))
    noise = _labelled(_NOISE, traced.noise.leaves)
    date = _labelled(_DATE)
    return _FlowsWithinDate(
        step=Flow(programs.step.jaxpr, leaves + state + noise + date),
        reward=Flow(programs.reward.jaxpr, leaves + state + date),
        running=Flow(programs.running.jaxpr, leaves + state + date),
        cancel=Flow(programs.cancel.jaxpr, leaves + state + date),
        features=Flow(programs.features.jaxpr, leaves + state + date),
    )


class _FlowOverDates(NamedTuple):
    """Where the leaves of the problem and the noise can arrive, after any number of steps."""

    state: list[Labels]  # At each leaf of the state.
    rewards: Labels  # At any payment.
    jumps: Labels  # At an operation that can jump, anywhere on the way.


def _flow_over_dates(traced: _Traced) -> _FlowOverDates:
    programs = traced.recording.programs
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
    cancel = Flow(programs.cancel.jaxpr, leaves + state + date)
    return _FlowOverDates(
        state=state,
        rewards=NO_LABELS.union(*reward.results, *running.results, *cancel.results),
        jumps=init.jumps | step.jumps | reward.jumps | running.jumps | cancel.jumps,
    )
