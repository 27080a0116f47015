"""`boundary`: the intervals in which a fit's rule stops, for a state that is one number.

The rule is asked on a grid over the states that paths reach. Wherever its answer changes between
two neighbouring nodes, bisection finds the edge. A look one step ahead then drops the
intervals that gain nothing, and fills the gaps in which stopping clearly pays.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxos import limits
from jaxos.aliases import AnyArray, Date, Key, KeyData, Tree
from jaxos.batching.runner import Runner
from jaxos.fitting.result import Fit, check_fit
from jaxos.fitting.rule import FittedRule
from jaxos.fitting.states import training_states
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import kind_of, require
from jaxos.policy.lookahead import Lookahead
from jaxos.policy.profile import dates_to_report
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.solver.duality import vetted
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_BLOCKS_OF_STATES = 64
_NODES = 1024
_HALVINGS = 16
_GOOD_GAP = 1e-3  # The value is flat in the boundary, and a spline is cheap to fit again.

Intervals = list[tuple[float, float]]


class Boundary(tuple[Intervals, ...]):
    """The result of `boundary`: for each date from 0, the list of intervals where the rule stops.

    An interval is `(low, high)`. An end is infinite where the rule stops as far as states were
    seen.

    >>> jaxos.Boundary([[], [(0.5, float("inf"))]])
    date  stops in
       0  nowhere
       1  [0.5, inf]
    """

    def __repr__(self) -> str:
        rows = ["date  stops in"]
        shown = dates_to_report(len(self))
        for t in shown:
            date = t if len(self) > 1 else "any"  # With no last date, one entry serves all.
            rows.append(f"{date:>4}  {_intervals_text(self[t])}")
        if len(shown) < len(self):
            rows.append(f"These are {len(shown)} of its {len(self)} dates.")
        return "\n".join(rows)


def _intervals_text(intervals: Intervals) -> str:
    if intervals == [(-np.inf, np.inf)]:
        return "everywhere"
    return ", ".join(f"[{low:.5g}, {high:.5g}]" for low, high in intervals) or "nowhere"


class _Answers(NamedTuple):
    """What the rule says on a grid."""

    stops: Bool[AnyArray, "*dates nodes"]
    # In each cell whose two nodes differ, the last point on the side that stops.
    edges: Float[AnyArray, "*dates nodes-1"]
    gains: Bool[AnyArray, "*dates nodes"]  # Whether a stop clearly beats going on for a step.


class _Cells(NamedTuple):
    low: Float[Array, " cells"]
    high: Float[Array, " cells"]


@jax.jit
def _reached_states(
    problem: CheckedProblem, values: ValueTable, key: KeyData
) -> Shaped[Array, "dates paths"]:
    """States like those that the fit learned from."""
    dynamics = Dynamics(problem)
    keys = streams.block_keys(key, jnp.arange(_BLOCKS_OF_STATES))
    states = training_states(dynamics, keys, values.approximator.exploration(dynamics.problem))
    (numbers,) = jax.tree.leaves(states)
    return numbers.reshape(len(numbers), -1)


def _stops_at(rule: FittedRule, points: Float[Array, " points"], t: Date) -> Bool[Array, " points"]:
    state = jax.tree.map(lambda like: points.reshape(-1, *like.shape), rule.problem.facts.state)
    return rule.ask(state, t).choice


def _as_batch(problem: CheckedProblem, nodes: Float[Array, " nodes"]) -> Tree:
    return jax.tree.map(
        lambda like: nodes.reshape(*like.shape, 1, -1).astype(like.dtype), problem.facts.state
    )


def _ask_date(
    rule: FittedRule, lookahead: Lookahead, nodes: Float[Array, " nodes"], t: Date, halvings: int
) -> _Answers:
    stops = _stops_at(rule, nodes, t)
    stops_at_low_end = stops[:-1]

    def halve(_: Array, cells: _Cells) -> _Cells:
        middle = (cells.low + cells.high) / 2
        edge_is_above = _stops_at(rule, middle, t) == stops_at_low_end
        return _Cells(
            low=jnp.where(edge_is_above, middle, cells.low),
            high=jnp.where(edge_is_above, cells.high, middle),
        )

    cells = jax.lax.fori_loop(0, halvings, halve, _Cells(low=nodes[:-1], high=nodes[1:]))
    problem = rule.problem
    is_last = kind_of(problem).is_last(t)  # No step follows it, so it borrows the one before.
    gains = lookahead.gains(_as_batch(problem, nodes), t - is_last, len(nodes))
    return _Answers(
        stops=stops,
        edges=jnp.where(stops_at_low_end, cells.low, cells.high),
        gains=is_last | gains.are_clear,
    )


@functools.partial(jax.jit, static_argnames="halvings")
def _ask_every_date(
    rule: FittedRule, grid: Float[Array, "dates nodes"], key: KeyData, halvings: int
) -> _Answers:
    lookahead = Lookahead(Dynamics(rule.problem), rule.values, key)

    def ask(row: tuple[Float[Array, " nodes"], Date]) -> _Answers:
        nodes, t = row
        return _ask_date(rule, lookahead, nodes, t, halvings)

    return jax.lax.map(ask, (grid, jnp.arange(len(grid), dtype=jnp.int32)))


def _confirmed(answers: _Answers) -> Bool[np.ndarray, " nodes"]:
    """One date's stops, with each run of equal answers kept or turned as a whole."""
    stops = np.array(answers.stops)
    runs = np.split(np.arange(len(stops)), np.flatnonzero(np.diff(stops)) + 1)
    for run in runs:
        if stops[run[0]]:
            stops[run] = answers.gains[run].any()
        elif len(runs) > 1:  # A rule that stops nowhere may be at a date that allows no stop.
            stops[run] = answers.gains[run].all()
    return stops


def _intervals(nodes: Float[np.ndarray, " nodes"], answers: _Answers) -> Intervals:
    """One date's runs of nodes at which the rule stops, each from edge to edge."""
    only_one_state = nodes[0] == nodes[-1]
    first, last = (nodes[0], nodes[-1]) if only_one_state else (-np.inf, np.inf)
    ends = np.array([first, *answers.edges, last])
    changes = np.flatnonzero(np.diff(_confirmed(answers), prepend=False, append=False))
    return [(float(low), float(high)) for low, high in ends[changes].reshape(-1, 2)]


def check_scalar_state(call: str, problem: Problem, *others: Key | Fit) -> CheckedProblem:
    """`problem`, checked, unless it can have no `boundary`."""
    checked = require(check_concrete(call, "the policy", problem, *others), call, Need.ONE_STOP)
    size = checked.facts.state_size
    if size != 1:
        raise ValueError(
            f"{call} needs a state that is one number, and this has {size}. Use plot.region."
        )
    return checked


@streams.key_first
def boundary(key: Key, problem: Problem, fit: Fit) -> Boundary:
    """Each date's intervals in which the rule of `fit` stops, for a state that is one number.

    A fit whose duality gap passes 0.1% of the value is replaced by a better one. An interval in
    which stopping only ties with going on is left out.

    Date 0 has only its one state. With no last date, the single entry holds for all dates.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> found = jaxos.boundary(key, problem, jaxos.fit(key, problem))
    >>> [(round(low, 2), high) for low, high in found[3]]
    [(0.5, inf)]
    """
    checked = check_scalar_state("boundary", problem, key, fit)
    given = check_fit("fit", fit, checked)
    key_data = streams.derive(streams.key_data(key), "boundary")
    runner = Runner()
    checked = checked.on(runner.platform)
    values, _ = vetted("boundary", checked, given, key_data, runner, limits.MAX_WORK, _GOOD_GAP)
    states = np.asarray(_reached_states(checked, values, key_data))

    # A state that is an integer has nothing between its values to interpolate or to bisect.
    is_real = states.dtype.kind == "f"
    levels = np.linspace(0, 1, _NODES)
    grid = np.quantile(
        states.astype(float), levels, axis=1, method="linear" if is_real else "nearest"
    ).T
    if not np.isfinite(grid[1:]).all():
        faults.explain(checked, lambda problem: _reached_states(problem, values, key_data)[1:])

    rule = FittedRule(checked, values)
    inner_key = streams.derive(key_data, "inner")
    answers = jax.device_get(_ask_every_date(rule, grid, inner_key, _HALVINGS if is_real else 0))
    return Boundary(
        _intervals(nodes, _Answers(*of_date))
        for nodes, *of_date in zip(grid, *answers, strict=True)
    )
