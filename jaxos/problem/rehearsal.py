"""Tries a user's NumPy functions on a few paths, before anything is compiled.

A NumPy function cannot be traced, so this is how its dtypes, shapes and draws are learned. It also
names the mistakes that would otherwise give a wrong interval in silence: randomness that does not
come from `rng`, and paths that are not independent.
"""

import contextlib
import dataclasses
import functools
import itertools
import random
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxos.aliases import Tree
from jaxos.problem.generator import DrawPlan, Request, StepGenerator, StepNoise
from jaxos.problem.host import HostFunction, Rows
from jaxos.sampling import signs

PATHS = 37
"""An unusual size, so that the axis of the paths is not mistaken for one of the state."""

_MOST_DATES = 1000
_DATES_WITH_NO_LAST = 50

_COPIES = 1024
"""The copies of one state that the sign tests step."""

_TOLERANCE = 1e-6
"""Results that should be equal may differ by this share, as a library sums in any order."""


class Visit(NamedTuple):
    """The states of the rehearsal at one date. With no last date, `t` is None."""

    t: int | None
    states: Rows


def _agree(first: Rows, second: Rows) -> bool:
    def close(one: np.ndarray, other: np.ndarray) -> bool:
        scale = np.abs(one[np.isfinite(one)].astype(float)).max(initial=0)
        return np.allclose(one, other, rtol=0, atol=_TOLERANCE * scale, equal_nan=True)

    return all(map(close, first, second))


def _global_generators() -> tuple[object, ...]:
    """The states of `np.random` and `random`."""
    numpy_state = np.random.get_bit_generator().state["state"]
    return tuple(np.asarray(part).tobytes() for part in numpy_state.values()), random.getstate()


def _repeatable(name: str, t: int | None, call: Callable[[], Rows]) -> Rows:
    """The result of `call`, which must be the same twice.

    A draw may decide an event that is too rare to show, so the global generators are watched too.
    A function that seeds one from `rng` leaves it in the same state each time, and passes.
    """
    first = call()
    generators = _global_generators()
    second = call()
    if _agree(first, second) and generators == _global_generators():
        return first
    when = "" if t is None else f" at date {t}"
    advice = "Only step may be random: keep the draw in the state."
    if name == "step":
        advice = "Write rng.normal for np.random.normal, and give scipy.stats random_state=rng."
    source = "something other than its rng" if name == "step" else "a random generator"
    raise ValueError(
        f"{name} draws from {source}{when}, or remembers earlier calls: two calls with the same "
        f"arguments did not do the same. {advice}"
    )


def _stepped(step: HostFunction, states: Rows, t: int | None, params: Tree, seed: int) -> Rows:
    def call() -> Rows:
        return step.call(states, t, params, np.random.default_rng(seed))

    return _repeatable("step", t, call)


def walk(step: HostFunction, start: Rows, params: Tree) -> tuple[HostFunction, list[Visit]]:
    """Follow a few paths from `start`, for as long as they are finite.

    It returns `step` with the dtypes that it leads to: `init=0` with a step that adds floats is a
    float, even if it adds them in place.
    """
    try:
        step, visits = _follow(step, start, params)
    except TypeError:  # NumPy refuses to add floats to an array of integers in place.
        integers = _integer_leaves(step)
        for leaves in (*([leaf] for leaf in integers), integers):
            with contextlib.suppress(Exception):
                step, visits = _follow(_with_floats(step, leaves), start, params)
                break
        else:
            raise
    for leaf in _integer_leaves(step):
        if _loses_fractions(step, leaf, start, params):
            raise ValueError(
                "step writes fractions into a part of the state that init made an integer, and "
                "NumPy cuts them off. Write 36.0 for 36 in init, or round them in step."
            )
    return step, visits


def _integer_leaves(step: HostFunction) -> list[int]:
    return [leaf for leaf, dtype in enumerate(step.state.dtypes) if dtype.kind == "i"]


def _with_dtypes(step: HostFunction, dtypes: Iterable[np.dtype]) -> HostFunction:
    layout = step.state._replace(dtypes=tuple(dtypes))
    return dataclasses.replace(step, state=layout, result=layout)


def _with_floats(step: HostFunction, leaves: list[int]) -> HostFunction:
    dtypes = enumerate(step.state.dtypes)
    return _with_dtypes(step, (np.dtype(float) if i in leaves else dtype for i, dtype in dtypes))


def _loses_fractions(step: HostFunction, leaf: int, start: Rows, params: Tree) -> bool:
    """Whether an integer `leaf` of the state would not stay whole as a float."""
    try:
        _, visits = _follow(_with_floats(step, [leaf]), start, params)
    except Exception:  # The step needs an integer there, as for an index.
        return False
    return any((visit.states[leaf] % 1).any() for visit in visits)


def _follow(step: HostFunction, start: Rows, params: Tree) -> tuple[HostFunction, list[Visit]]:
    dates: Sequence[int | None] = [None] * _DATES_WITH_NO_LAST
    if step.dates is not None:
        dates = step.dates[:_MOST_DATES]
    visits = [Visit(t=None if step.dates is None else 0, states=start)]
    for seed, t in enumerate(dates):
        states = _stepped(step, visits[-1].states, t, params, seed)
        dtypes = map(np.promote_types, step.state.dtypes, (leaf.dtype for leaf in states))
        step = _with_dtypes(step, dtypes)
        if not all(np.isfinite(leaf).all() for leaf in states):
            break  # The first call on the problem names this fault.
        visits.append(Visit(t=t, states=states))
    return step, visits


def _spread_out(visits: list[Visit]) -> list[int]:
    """The indices of the first two visits, the middle one and the last."""
    last = len(visits) - 1
    return sorted({0, min(1, last), last // 2, last}) if visits else []


def _check_copies(step: HostFunction, state: Rows, t: int | None, params: Tree, seed: int) -> None:
    """Step many copies of one `state` with two generators. All the results must be independent."""
    copies = [np.repeat(leaf, _COPIES, axis=0) for leaf in state]
    first_rng, second_rng = np.random.default_rng(seed).spawn(2)
    firsts = step.call(copies, t, params, first_rng)
    seconds = step.call(copies, t, params, second_rng)
    when = "" if t is None else f" at date {t}"
    for first, second in zip(firsts, seconds, strict=True):
        # In float32, rounding that depends on the place in the batch becomes a tie.
        with np.errstate(over="ignore"):
            first = first.astype(np.float32)
            second = second.astype(np.float32)
        if signs.are_lopsided(signs.signs_of_difference(first, second)).any():
            raise ValueError(
                f"step gives all paths the same draw{when}. Each needs its own: give every draw "
                "a size, as in rng.normal(size=len(states))."
            )
        if signs.are_lopsided(signs.concordance(first, second)).any():
            raise ValueError(
                f"step draws from something other than its rng{when}: another rng gave the paths "
                "much the same moves. Do not give a generator a fixed seed inside step."
            )


def check_independent_draws(step: HostFunction, visits: list[Visit], params: Tree) -> None:
    """Refuse a `step` whose paths share a draw, or whose draws do not change with `rng`."""
    for index in _spread_out(visits[:-1]):
        state = [leaf[:1] for leaf in visits[index].states]
        _check_copies(step, state, visits[index + 1].t, params, seed=index)


def _fresh_noise(plan: DrawPlan, rng: np.random.Generator) -> StepNoise:
    return StepNoise(
        normal=rng.normal(size=(PATHS, plan.columns("normal"))),
        uniform=rng.uniform(size=(PATHS, plan.columns("uniform"))),
        key=None,
    )


def _keeps_to_own_row(
    call: Callable[[StepNoise], Rows], plan: DrawPlan, rng: np.random.Generator
) -> bool:
    """Whether new numbers for some paths leave the others' results as they were.

    The library weights each path by its own numbers. A step that reorders its draws, or matches
    their moments, must therefore get plain ones.
    """
    noise = _fresh_noise(plan, rng)
    before = call(noise)
    half = rng.permutation(PATHS) < PATHS // 2
    for kept in (half, ~half):
        keep = functools.partial(np.where, kept[:, None])
        after = call(jax.tree.map(keep, noise, _fresh_noise(plan, rng)))
        if not _agree([leaf[kept] for leaf in before], [leaf[kept] for leaf in after]):
            return False
    return True


class _Replay:
    """Steps of the rehearsal, repeated with a `StepGenerator` on the same bits each time.

    Attributes:
        used_bits: Whether any call so far made a draw that was not supplied.
    """

    def __init__(self, step: HostFunction, params: Tree, plan: DrawPlan | None) -> None:
        self._step = step
        self._params = params
        self._plan = plan
        self.used_bits = False

    def requests(self, states: Rows, t: int | None) -> list[Request]:
        rng = StepGenerator(np.random.PCG64(t or 0))
        self._step.call(states, t, self._params, rng)
        return rng.requests

    def step(self, states: Rows, t: int | None, noise: StepNoise) -> Rows:
        bits = np.random.PCG64(t or 0)
        unused = bits.state
        result = self._step.call(states, t, self._params, StepGenerator(bits, self._plan, noise))
        self.used_bits |= bits.state != unused
        return result


def _check_paths_apart(replay: _Replay, states: Rows, t: int | None, noise: StepNoise) -> None:
    """With the same draws, half of the paths must go where they went beside the others."""
    half = PATHS // 2
    whole = replay.step(states, t, noise)
    part = replay.step([x[half:] for x in states], t, jax.tree.map(lambda x: x[half:], noise))
    if not replay.used_bits and not _agree([leaf[half:] for leaf in whole], part):
        raise _mixing_paths("step")


def _mixing_paths(name: str) -> ValueError:
    return ValueError(
        f"{name} gives a path a result that depends on the other paths. Reduce over the state's "
        "own axes, as in states.max(axis=1), and never over the first."
    )


def plan_draws(step: HostFunction, visits: list[Visit], params: Tree) -> DrawPlan:
    """Find the draws of `step` that the library can safely supply."""
    calls = [(before.states, after.t) for before, after in itertools.pairwise(visits)]
    listening = _Replay(step, params, plan=None)
    plan = DrawPlan.of((listening.requests(states, t) for states, t in calls), PATHS)
    if not plan.draws:
        return plan
    supplying = _Replay(step, params, plan)
    rng = np.random.default_rng(0)
    for states, t in calls:
        if not _keeps_to_own_row(functools.partial(supplying.step, states, t), plan, rng):
            return DrawPlan()
    if not supplying.used_bits:  # Else a path's draws depend on how many the others have made.
        for index in _spread_out(visits[:-1]):
            _check_paths_apart(_Replay(step, params, plan), *calls[index], _fresh_noise(plan, rng))
    return plan._replace(needs_key=supplying.used_bits)


def _check_at(function: HostFunction, visit: Visit, params: Tree) -> None:
    whole = _repeatable(
        function.name, visit.t, lambda: function.call(visit.states, visit.t, params)
    )
    half = PATHS // 2
    part = function.call([leaf[half:] for leaf in visit.states], visit.t, params)
    if not _agree([leaf[half:] for leaf in whole], part):
        raise _mixing_paths(function.name)


def check_function_of_state(function: HostFunction, visits: list[Visit], params: Tree) -> None:
    """Refuse a reward or features that are random, or that mix the paths."""
    for visit in visits:
        if function.dates is None or visit.t in function.dates:
            _check_at(function, visit, params)
