"""`boundary`: the intervals of one entry of the state in which a fit's rule stops.

The other entries are held still. The rule is asked on a grid over the values that paths reach.
Wherever its answer changes between two neighbouring nodes, bisection finds the edge. A look one
step ahead then drops the intervals that gain nothing, and fills the gaps in which stopping clearly
pays. In a state of several numbers, where fits are rougher, `rollouts` corrects the edges.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxos import limits
from jaxos.aliases import AnyArray, Date, Key, KeyData, Tree
from jaxos.batching.runner import Runner
from jaxos.checks import listed
from jaxos.fitting.result import Fit, check_fit
from jaxos.fitting.rule import FittedRule
from jaxos.fitting.states import training_states
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.policy.boundary_result import Boundary, Intervals
from jaxos.policy.lookahead import Lookahead, work_per_state
from jaxos.policy.rollouts import Rollouts, continuation_of, edge_move
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.solver.duality import vetted
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.entries import Entries, Entry, follows_the_date, is_reached

_BLOCKS_OF_STATES = 64
_NODES = 1024
_NODES_OF_A_SLICE = 128  # A curve has many slices, and each node takes inner samples.
_MOST_POINTS = 1024
_HALVINGS = 16
_GOOD_GAP = 1e-3  # The value is flat in the boundary, and a spline is cheap to fit again.

Held = dict[int, Float[np.ndarray, "*points"]]
"""The values of the entries that the user holds still, by their index."""


class _Answers(NamedTuple):
    """What the rule says on a grid."""

    stops: Bool[AnyArray, "*lines nodes"]
    # In each cell whose two nodes differ, the last point on the side that stops.
    edges: Float[AnyArray, "*lines nodes-1"]
    gains: Bool[AnyArray, "*lines nodes"]  # Whether a stop clearly beats going on for a step.
    advantages: Float[AnyArray, "*lines nodes"]  # The reward less the fit's continuation value.


class _Line(NamedTuple):
    """States of one date that differ in one entry."""

    t: Int[AnyArray, "*lines"]
    others: Float[AnyArray, "*lines entries"]  # The entry that varies is ignored here.
    nodes: Float[AnyArray, "*lines nodes"]


@jax.jit
def _reached_states(problem: CheckedProblem, values: ValueTable, key: KeyData) -> Tree:
    """States like those that the fit learned from, shaped `[paths, dates, ...]`."""
    dynamics = Dynamics(problem)
    keys = streams.block_keys(key, jnp.arange(_BLOCKS_OF_STATES))
    states = training_states(dynamics, keys, values.method.needs(dynamics.problem).exploration)
    return jax.tree.map(lambda leaf: jnp.moveaxis(jax.lax.collapse(leaf, -2), -1, 0), states)


def _seen(
    problem: CheckedProblem, values: ValueTable, key: KeyData
) -> Float[np.ndarray, "paths dates entries"]:
    def after_date_0(problem: CheckedProblem) -> Tree:
        return jax.tree.map(lambda leaf: leaf[:, 1:], _reached_states(problem, values, key))

    seen = Entries(problem.facts.state).numbers(_reached_states(problem, values, key))
    if not np.isfinite(seen[:, 1:]).all():
        faults.explain(problem, after_date_0)
    return seen


def _ask_line(rule: FittedRule, lookahead: Lookahead, along: int, line: _Line) -> _Answers:
    problem = rule.problem
    entries = Entries(problem.facts.state)
    t: Date = jnp.asarray(line.t)
    nodes = jnp.asarray(line.nodes)

    def states_at(points: Float[Array, " points"]) -> Tree:
        return entries.states(jnp.tile(line.others[:, None], len(points)).at[along].set(points))

    def stops_at(points: Float[Array, " points"]) -> Bool[Array, " points"]:
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), states_at(points))
        return rule.ask(states, t).choice

    stops = stops_at(nodes)
    stops_at_low_end = stops[:-1]

    def halve(_: Array, cells: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = cells
        middle = (low + high) / 2
        if not entries.is_real(along):
            middle = jnp.floor(middle)
        edge_is_above = stops_at(middle) == stops_at_low_end
        return jnp.where(edge_is_above, middle, low), jnp.where(edge_is_above, high, middle)

    low, high = jax.lax.fori_loop(0, _HALVINGS, halve, (nodes[:-1], nodes[1:]))
    is_last = problem.horizon.is_last(t)  # No step follows it, so it borrows the one before.
    one_block = jax.tree.map(lambda leaf: leaf[..., None, :], states_at(nodes))
    gains = lookahead.gains(one_block, t - is_last, len(nodes))
    dynamics = lookahead.function.dynamics
    reward = dynamics.reward(one_block, t, (1, len(nodes)))
    advantages = reward - continuation_of(lookahead.function, one_block, t, reward)
    may_stop = dynamics.leeway(one_block, t, reward.shape).may_stop
    return _Answers(
        stops=stops,
        edges=jnp.where(stops_at_low_end, low, high),
        gains=is_last | gains.are_clear,
        advantages=jnp.where(may_stop, advantages, -jnp.inf)[0],
    )


@functools.partial(jax.jit, static_argnames="along")
def _ask_lines(rule: FittedRule, lines: _Line, key: KeyData, along: int) -> _Answers:
    lookahead = Lookahead(Dynamics(rule.problem), rule.values, key)
    return jax.lax.map(functools.partial(_ask_line, rule, lookahead, along), lines)


def _confirmed(answers: _Answers) -> Bool[np.ndarray, " nodes"]:
    """One line's stops, with each run of equal answers kept or turned as a whole."""
    stops = np.array(answers.stops)
    runs = np.split(np.arange(len(stops)), np.flatnonzero(np.diff(stops)) + 1)
    for run in runs:
        if stops[run[0]]:
            stops[run] = answers.gains[run].any()
        elif len(runs) > 1:  # A rule that stops nowhere may be at a date that allows no stop.
            stops[run] = answers.gains[run].all()
    return stops


def _intervals(nodes: Float[np.ndarray, " nodes"], answers: _Answers) -> Intervals:
    """One line's runs of nodes at which the rule stops, each from edge to edge."""
    only_one_state = nodes[0] == nodes[-1]
    first, last = (nodes[0], nodes[-1]) if only_one_state else (-np.inf, np.inf)
    ends = np.array([first, *answers.edges, last])
    changes = np.flatnonzero(np.diff(_confirmed(answers), prepend=False, append=False))
    return [(float(low), float(high)) for low, high in ends[changes].reshape(-1, 2)]


def _corrected(
    rollouts: Rollouts,
    entries: Entries,
    along: int,
    line: _Line,
    answers: _Answers,
    intervals: Intervals,
) -> Intervals:
    """`intervals` with their edges moved. One may then vanish, or join its neighbour."""
    nodes, advantages = np.asarray(line.nodes), np.asarray(answers.advantages)

    def moved(edge: float, stops_above: bool) -> float:
        if np.isinf(edge) or nodes[0] == nodes[-1]:
            return edge
        state = np.array(line.others)
        state[along] = edge
        error = rollouts.error(state, int(line.t))
        return edge + edge_move(edge, nodes, advantages, error, stops_above, entries.is_real(along))

    joined: Intervals = []
    for low, high in sorted((moved(low, True), moved(high, False)) for low, high in intervals):
        if joined and low <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(high, joined[-1][1]))
        elif low <= high:
            joined.append((low, high))
    return joined


def _intervals_of_lines(
    rule: FittedRule, lines: _Line, along: int, key: KeyData
) -> list[Intervals]:
    answers = jax.device_get(_ask_lines(rule, lines, streams.derive(key, "inner"), along))
    each_line = [_Line(*line) for line in zip(*lines, strict=True)]
    each_answer = [_Answers(*of_line) for of_line in zip(*answers, strict=True)]
    found = list(map(_intervals, np.asarray(lines.nodes), each_answer))
    entries = Entries(rule.problem.facts.state)
    if len(entries.names) == 1:  # A spline's edges are nearer to the truth than paths could show.
        return found
    edges = sum(int(np.isfinite(intervals).sum()) for intervals in found)
    rollouts = Rollouts(rule, streams.derive(key, "rollouts"), edges)
    correct = functools.partial(_corrected, rollouts, entries, along)
    return list(map(correct, each_line, each_answer, found))


def _check_one_stop(call: str, problem: Problem, *others: Key | Fit) -> CheckedProblem:
    return require(check_concrete(call, "the policy", problem, *others), call, Need.ONE_STOP)


def check_scalar_state(call: str, problem: Problem) -> None:
    """Refuse a `problem` whose `boundary` needs `along`, or that can have none."""
    size = _check_one_stop(call, problem).facts.state_size
    if size != 1:
        raise ValueError(
            f"{call} needs a state that is one number, and this has {size}. In Python, "
            "jaxos.boundary takes along= and at=."
        )


def _check_along(entries: Entries, along: Entry | None) -> int:
    if along is None and len(entries.names) > 1:
        raise ValueError(
            "boundary needs along= and at={name: value} for a state that is not one number. "
            f"This one has the entries {listed(entries.names)}."
        )
    return entries.index("along", 0 if along is None else along)


def _check_points(entries: Entries, held: Held) -> Held:
    """`held`, with all its values of one shape."""
    shapes = {values.shape for values in held.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        found = [f"{entries.names[index]} {values.shape}" for index, values in held.items()]
        raise ValueError(
            "at must have numbers, or lists of one length that are not empty, but has the shapes "
            f"{listed(found)}."
        )
    for (points,) in shapes:
        limits.check_count(points, "points in at", _MOST_POINTS)
    return dict(zip(held, map(np.array, np.broadcast_arrays(*held.values())), strict=True))


def _check_reached(
    entries: Entries, along: int, held: Held, seen: Float[np.ndarray, "paths dates entries"]
) -> Bool[np.ndarray, " dates *points"]:
    """Where paths come near the values `held`. Those must fix all that the date does not."""
    loose = set(np.flatnonzero(~follows_the_date(seen))) - {along, *held}
    if loose:
        names = [entries.names[index] for index in sorted(loose)]
        raise ValueError(f"at must give a value for each other entry, but lacks {listed(names)}.")
    each = [np.ones(seen.shape[1], bool)] if not held else []
    for index, values in held.items():
        each.append(is_reached(values, seen[..., index], entries.is_real(index)))
        for value in values[~each[-1].any(axis=0)]:
            raise ValueError(
                f"at has {entries.names[index]} = {value:g}, but the fit knows only the states "
                f"that paths reach, from {seen[..., index].min():g} to {seen[..., index].max():g}."
            )
    return np.all(each, axis=0)


def _lines(
    entries: Entries,
    along: int,
    held: Held,
    seen: Float[np.ndarray, "paths dates entries"],
    reached: Bool[np.ndarray, " dates *points"],
) -> _Line:
    """One for each date and point that is `reached`, in that order."""
    dates, *points = np.nonzero(reached)
    others = seen[0, dates]
    for index, values in held.items():
        others[:, index] = values[*points]
    levels = np.linspace(0, 1, _NODES if len(entries.names) == 1 else _NODES_OF_A_SLICE)
    if entries.is_real(along):
        nodes = np.quantile(seen[..., along], levels, axis=0)
    else:
        nodes = np.quantile(seen[..., along], levels, axis=0, method="nearest")
    return _Line(t=dates.astype(np.int32), others=others, nodes=nodes.T[dates])


@streams.key_first
def boundary(
    key: Key,
    problem: Problem,
    fit: Fit,
    *,
    along: Entry | None = None,
    at: Mapping[Entry, ArrayLike] | None = None,
    max_work: float = limits.MAX_WORK,
) -> Boundary:
    """Each date's intervals in which the rule of `fit` stops, in one entry of the state.

    A fit whose duality gap passes 0.1% of the value is replaced by a better one. An interval in
    which stopping only ties with going on is left out. In a state of several numbers, paths from
    each edge measure the fit's error there, and the edge is moved by it.

    Date 0 has only its one state. With no last date, the single entry holds for all dates.

    Args:
        along: For a state of several numbers, the entry that the intervals are of: a name such as
            "wage" or "spot.0", or an index into the flattened state.
        at: The values of the other entries, by name or index. Lists of one length give a curve.
            An entry that is the same on every path may be left out, and then follows the date.
        max_work: As for `solve`.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> found = jaxos.boundary(key, problem, jaxos.fit(key, problem))
    >>> [(round(low, 2), high) for low, high in found[3]]
    [(0.5, inf)]
    """
    checked = _check_one_stop("boundary", problem, key, fit)
    entries = Entries(checked.facts.state)
    varied = _check_along(entries, along)
    held = _check_points(entries, entries.held(at, [varied]))
    given = check_fit("fit", fit, checked)
    key_data = streams.derive(streams.key_data(key), "boundary")
    runner = Runner()
    checked = checked.on(runner.platform)

    # Mistakes in `at` are refused before the search for a better fit, which can be long.
    seen = _seen(checked, given, key_data)
    reached = _check_reached(entries, varied, held, seen)
    lines = _lines(entries, varied, held, seen, reached)
    work = lines.nodes.size * work_per_state(checked, given)
    limits.check_work("boundary", work, max_work, "Use fewer points or dates")

    values, _ = vetted("boundary", checked, given, key_data, runner, max_work, _GOOD_GAP)
    if values.method != given.method:  # It may have explored further.
        lines = _lines(entries, varied, held, _seen(checked, values, key_data), reached)
    found = iter(_intervals_of_lines(FittedRule(checked, values), lines, varied, key_data))
    table = np.empty(reached.shape, object)
    for place in np.ndindex(reached.shape):
        table[place] = next(found) if reached[place] else []
    at_by_name = {entries.names[index]: points for index, points in held.items()}
    return Boundary(table.tolist(), entries.names[varied], at_by_name, reached)
