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

from jaxos import calls, checks
from jaxos.aliases import Tree
from jaxos.problem.functions import PAYMENTS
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

    own_words: int  # Those that the law of the noise takes.
    choices: int
    outcomes: int
    conditional: bool
    draws: Draws
    roles: str


def _measure(recording: Recording) -> Facts:
    signature = recording.signature
    programs = recording.programs
    state = recording.path.state
    state_size = _size(state)
    noise = signature.apply(lambda problem: _describe_noise(path_as_recorded(problem, recording)))
    paying = ["step", *(name for name in PAYMENTS if name in programs)]
    fitted = [*paying, *programs.keys() & {"features"}]
    within = _flows(recording, fitted, _labelled(_STATE, state), date=frozenset({_DATE}))
    at_state, across = _flows_over_dates(recording, paying)
    at_payments = NO_LABELS.union(*(at for name in paying[1:] for at in across[name].results))
    at_jumps = NO_LABELS.union(*(flow.jumps for flow in across.values()))
    at_law = Flow(programs["noise"].jaxpr, _leaf_labels(recording)).results
    has_features = "features" in programs
    return Facts(
        state=state,
        features=programs["features"].out_avals[0].size if has_features else 0,
        choices=noise.choices,
        outcomes=noise.outcomes,
        conditional=noise.conditional,
        draws=noise.draws,
        roles=noise.roles,
        moving=tuple(_NOISE in labels for labels in at_state),
        reads_date=tuple(
            name.removeprefix("state_")
            for name, flow in within.items()
            if flow.reaches_result(_DATE)
        ),
        operations=frozenset().union(*(primitives_in(programs[name].jaxpr) for name in paying)),
        path_work=sum(within[name].work(_STATE) for name in paying) + state_size + _WORK_PER_DATE,
        noise_work=within["step"].work(_NOISE, without=_STATE) + _WORK_PER_WORD * noise.own_words,
        feature_work=within["features"].work(_STATE) if has_features else 0,
        widest=max(state_size, noise.own_words, *(flow.widest(_STATE) for flow in within.values())),
        rounding=_coarsest_epsilon(recording),
        random=_NOISE in at_payments,
        random_jumps=_NOISE in at_jumps or noise.outcomes > 1,
        thresholds=within["step"].compares(_NOISE, without=_STATE),
        jumps=frozenset(label for label in at_jumps if label >= 0),
        closes_over_tracers=any(checks.is_traced(each.consts) for each in programs.values()),
        fingerprint=recording.fingerprint,
        traced_with=repr((signature.shapes, signature.float_dtype, signature.settings)),
        recording=None,
        dynamic_leaves=NO_LABELS.union(*at_state, *at_law) - {_NOISE},
    )


def _size(shapes: Tree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def _coarsest_epsilon(recording: Recording) -> float:
    values = [*jax.tree.leaves(recording.path.state), *recording.programs["reward"].out_avals]
    floats = [value.dtype for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    return max(float(jnp.finfo(dtype).eps) for dtype in (recording.signature.float_dtype, *floats))


def _describe_noise(path: OnePath) -> _Noise:
    law = path.law
    chances = jax.eval_shape(path.chances, path.state)
    table = law.table(path.params) if chances is None else chances
    draws = find(path.step, path.state, path.noise, DATE) if KEY in law.roles else Draws()
    all_supplied = bool(draws.words) and not draws.needs_keys and set(law.roles) == {KEY}
    choices = 0 if table is None else table.size
    return _Noise(
        own_words=law.words,
        choices=choices,
        outcomes=choices if isinstance(path.problem.noise, Choice) else 0,
        conditional=chances is not None,
        draws=draws,
        roles=draws.roles if all_supplied else draws.roles + law.roles,
    )


def _labelled(label: int, tree: Tree) -> list[Labels]:
    """The one `label` for each leaf of `tree`."""
    return [frozenset({label})] * len(jax.tree.leaves(tree))


def _leaf_labels(recording: Recording) -> list[Labels]:
    return [frozenset({index}) for index in range(len(recording.signature.shapes))]


def _flows(
    recording: Recording, names: list[str], state: list[Labels], date: Labels = NO_LABELS
) -> dict[str, Flow]:
    """Through one call of each of the functions with `names`."""
    before = _leaf_labels(recording) + state
    noise = {"step": _labelled(_NOISE, recording.path.noise)}
    return {
        name: Flow(recording.programs[name].jaxpr, [*before, *noise.get(name, ()), date])
        for name in names
    }


def _flows_over_dates(
    recording: Recording, names: list[str]
) -> tuple[list[Labels], dict[str, Flow]]:
    """After any number of steps: the labels at each leaf of the state, and the flows from there."""
    init = Flow(recording.programs["init"].jaxpr, _leaf_labels(recording))
    state = init.results
    while True:  # Each step can bring a leaf of the state more labels. Take steps until none does.
        step = _flows(recording, ["step"], state)["step"]
        grown = [old | new for old, new in zip(state, step.results, strict=True)]
        if grown == state:
            return state, {"init": init, **_flows(recording, names, state)}
        state = grown
