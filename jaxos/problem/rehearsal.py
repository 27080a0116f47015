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
from jaxos.problem.generator import DrawPlan, StepGenerator, StepNoise
from jaxos.problem.host import HostFunction, Rows, at_date
from jaxos.sampling import signs

PATHS = 37
"""An unusual size, so that the axis of the paths is not mistaken for one of the state."""

_MOST_DATES = 1000
_DATES_WITH_NO_LAST = 50

_COPIES = 1024
"""The copies of one state that the sign tests step."""

_TOLERANCE = 1e-6
"""Results that should be equal may differ by this share, as a library sums in any order."""


class Rehearsed(NamedTuple):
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


def _repeatable(
    function: HostFunction, states: Rows, t: int | None, params: Tree, seed: int | None = None
) -> Rows:
    """The result of `function`, which must be the same twice. A step needs a `seed`.

    A draw may decide an event that is too rare to show, so the global generators are watched too.
    A function that seeds one from `rng` leaves it in the same state each time, and passes.
    """
    name = function.name

    def call() -> Rows:
        rng = None if seed is None else np.random.default_rng(seed)
        return function.call(states, t, params, rng)

    first = call()
    generators = _global_generators()
    second = call()
    if _agree(first, second) and generators == _global_generators():
        return first
    advice = "Only step may be random: keep the draw in the state."
    if name == "step":
        advice = "Write rng.normal for np.random.normal, and give scipy.stats random_state=rng."
    source = "something other than its rng" if name == "step" else "a random generator"
    raise ValueError(
        f"{name} draws from {source}{at_date(t)}, or remembers earlier calls: two calls with the "
        f"same arguments did not do the same. {advice}"
    )


def walk(step: HostFunction, start: Rows, params: Tree) -> tuple[HostFunction, list[Rehearsed]]:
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


def _follow(step: HostFunction, start: Rows, params: Tree) -> tuple[HostFunction, list[Rehearsed]]:
    dates: Sequence[int | None] = [None] * _DATES_WITH_NO_LAST
    if step.dates is not None:
        dates = step.dates[:_MOST_DATES]
    visits = [Rehearsed(t=None if step.dates is None else 0, states=start)]
    for seed, t in enumerate(dates):
        states = _repeatable(step, visits[-1].states, t, params, seed)
        dtypes = map(np.promote_types, step.state.dtypes, (leaf.dtype for leaf in states))
        step = _with_dtypes(step, dtypes)
        if not all(np.isfinite(leaf).all() for leaf in states):
            break  # The first call on the problem names this fault.
        visits.append(Rehearsed(t=t, states=states))
    return step, visits


def _spread_out(visits: list[Rehearsed]) -> list[int]:
    """The indices of the first two visits, the middle one and the last."""
    last = len(visits) - 1
    return sorted({0, min(1, last), last // 2, last}) if visits else []


def _check_copies(step: HostFunction, state: Rows, t: int | None, params: Tree, seed: int) -> None:
    """Step many copies of one `state` with two generators. All the results must be independent."""
    copies = [np.repeat(leaf, _COPIES, axis=0) for leaf in state]
    first_rng, second_rng = np.random.default_rng(seed).spawn(2)
    firsts = step.call(copies, t, params, first_rng)
    seconds = step.call(copies, t, params, second_rng)
    for first, second in zip(firsts, seconds, strict=True):
        # In float32, rounding that depends on the place in the batch becomes a tie.
        with np.errstate(over="ignore"):
            first = first.astype(np.float32)
            second = second.astype(np.float32)
        if signs.are_lopsided(signs.signs_of_difference(first, second)).any():
            raise ValueError(
                f"step gives all paths the same draw{at_date(t)}. Each needs its own: give every "
                "draw a size, as in rng.normal(size=len(states))."
            )
        if signs.are_lopsided(signs.concordance(first, second)).any():
            raise ValueError(
                f"step draws from something other than its rng{at_date(t)}: another rng gave the "
                "paths much the same moves. Do not give a generator a fixed seed inside step."
            )


def check_independent_draws(step: HostFunction, visits: list[Rehearsed], params: Tree) -> None:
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


class _Supplying:
    """Steps of the rehearsal, repeated with a `StepGenerator` on the same bits each time.

    Attributes:
        used_bits: Whether any call so far made a draw that was not supplied.
    """

    def __init__(self, step: HostFunction, params: Tree, plan: DrawPlan) -> None:
        self._step = step
        self._params = params
        self._plan = plan
        self.used_bits = False

    def step(self, states: Rows, t: int | None, noise: StepNoise) -> Rows:
        bits = np.random.PCG64(t or 0)
        unused = bits.state
        result = self._step.call(states, t, self._params, StepGenerator(bits, self._plan, noise))
        self.used_bits |= bits.state != unused
        return result


def _half(rows: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[PATHS // 2 :], rows)


def _check_paths_apart(replay: _Supplying, states: Rows, t: int | None, noise: StepNoise) -> None:
    """With the same draws, half of the paths must go where they went beside the others."""
    whole = replay.step(states, t, noise)
    part = replay.step(_half(states), t, _half(noise))
    if not replay.used_bits and not _agree(_half(whole), part):
        raise _mixing_paths("step")


def _mixing_paths(name: str) -> ValueError:
    return ValueError(
        f"{name} gives a path a result that depends on the other paths. Reduce over the state's "
        "own axes, as in states.max(axis=1), and never over the first."
    )


def plan_draws(step: HostFunction, visits: list[Rehearsed], params: Tree) -> DrawPlan:
    """Find the draws of `step` that the library can safely supply."""
    calls = [(before.states, after.t) for before, after in itertools.pairwise(visits)]
    listeners = [StepGenerator(np.random.PCG64(t or 0)) for _, t in calls]
    for (states, t), listener in zip(calls, listeners, strict=True):
        step.call(states, t, params, listener)
    plan = DrawPlan.of((listener.requests for listener in listeners), PATHS)
    if not plan.draws:
        return plan
    supplying = _Supplying(step, params, plan)
    rng = np.random.default_rng(0)
    for states, t in calls:
        if not _keeps_to_own_row(functools.partial(supplying.step, states, t), plan, rng):
            return DrawPlan()
    if not supplying.used_bits:  # Else a path's draws depend on how many the others have made.
        for index in _spread_out(visits[:-1]):
            _check_paths_apart(
                _Supplying(step, params, plan), *calls[index], _fresh_noise(plan, rng)
            )
    return plan._replace(needs_key=supplying.used_bits)


def check_function_of_state(function: HostFunction, visits: list[Rehearsed], params: Tree) -> None:
    """Refuse a reward or features that are random, or that mix the paths."""
    for t, states in visits:
        if function.dates is None or t in function.dates:
            whole = _repeatable(function, states, t, params)
            if not _agree(_half(whole), function.call(_half(states), t, params)):
                raise _mixing_paths(function.name)
