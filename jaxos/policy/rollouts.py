"""Moves the edges of a stopping region to where a stop ties with what the rule earns by going on.

The value is flat in the boundary. So a fit can lose under 0.1% of the value, and have edges that
are 2% off. What its rule *earns* from an edge is far nearer to the truth than its continuation
value there, and paths from the edge measure that. This is one step of policy iteration.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos import limits
from jaxos.aliases import AnyArray, Date, KeyData, Tree
from jaxos.fitting.rule import FittedRule
from jaxos.fitting.value_function import ValueFunction
from jaxos.sampling import streams
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.entries import Entries

_LANES = 1024
_MOST_BLOCKS = 64
_WORK = 2e11  # For all edges together, on a CPU.
# The fitted value stands in for the rest of a path after this many steps, or once the discounted
# share of the paths that are still going is this small.
_MOST_STEPS = 32
_NEGLIGIBLE = 0.02
_SURE = 4  # An error within this many standard errors moves no edge.


class _Rollout(NamedTuple):
    steps: Date
    state: Tree
    weight: Float[Array, "1 lanes"]  # The discount since the start, or 0 after a stop.
    earned: Float[Array, "1 lanes"]  # By the steps and the stops so far.
    rest: Float[Array, "1 lanes"]  # The fitted value of the state, times `weight`.


def continuation_of(function: ValueFunction, state: Tree, t: Date, reward: Array) -> Array:
    date = function.at(t)
    return date.continuation(state, reward) + date.centre


def _going_on(
    function: ValueFunction, start: Tree, t: Date, key: KeyData
) -> Float[Array, " lanes"]:
    """What each path earns if it goes on from `start` at date `t`, and then follows the rule."""
    dynamics = function.dynamics
    batch = (1, _LANES)

    def advance(paths: _Rollout) -> _Rollout:
        now = t + paths.steps + 1
        running = dynamics.running(paths.state, now - 1, batch)
        discount = dynamics.discount_at(paths.state, now - 1, batch)
        noise = dynamics.noise(key[:, None], paths.steps + 1, _LANES)
        state = dynamics.step(paths.state, noise, now)
        reward = dynamics.reward(state, now, batch)
        date = function.at(now)
        value, stops = date(state, reward)
        stops |= dynamics.problem.horizon.is_last(now)
        cash = running + jnp.where(stops, discount * reward, 0)
        weight = jnp.where(stops, 0, discount * paths.weight)
        return _Rollout(
            steps=paths.steps + 1,
            state=state,
            weight=weight,
            earned=paths.earned + jnp.where(paths.weight > 0, paths.weight * cash, 0),
            rest=jnp.where(weight > 0, weight * (value + date.centre), 0),
        )

    def matters(paths: _Rollout) -> Array:
        return (paths.steps < _MOST_STEPS) & (paths.weight.mean() > _NEGLIGIBLE)

    state = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], _LANES)), start)
    zeros = jnp.zeros(batch)
    end = lax.while_loop(matters, advance, _Rollout(jnp.int32(0), state, zeros + 1, zeros, zeros))
    return (end.earned + end.rest)[0]


@jax.jit
def _error_at(
    rule: FittedRule, numbers: Float[AnyArray, " entries"], t: Date, key: KeyData, blocks: int
) -> tuple[Array, Array]:
    """What going on earns beyond the fit's continuation value, and the variance of that mean."""
    dynamics = Dynamics(rule.problem)
    function = ValueFunction(dynamics, rule.values)
    start = Entries(rule.problem.facts.state).states(numbers[:, None, None])
    fitted = continuation_of(function, start, t, dynamics.reward(start, t, (1, 1))).squeeze()
    keys = streams.block_keys(key, jnp.arange(_MOST_BLOCKS))

    def add_block(block: Array, sums: Float[Array, "2"]) -> Float[Array, "2"]:
        errors = _going_on(function, start, t, keys[:, block]) - fitted
        return sums + jnp.stack([errors.mean(), errors.var()])

    mean, variance = lax.fori_loop(0, blocks, add_block, jnp.zeros(2)) / blocks
    return mean, variance / (blocks * _LANES)


class Rollouts:
    """For about `edges` edges. All use the same noise, which keeps a curve of them smooth."""

    def __init__(self, rule: FittedRule, key: KeyData, edges: int) -> None:
        facts = rule.problem.facts
        per_step = facts.path_work + facts.noise_work + facts.feature_work
        per_step += rule.values.method.work.value
        steps = min(rule.problem.given.steps or _MOST_STEPS, _MOST_STEPS)
        per_block = max(edges, 1) * _LANES * steps * per_step
        affordable = limits.usual(_WORK, rule.problem.platform) / per_block
        blocks = int(np.clip(affordable, 1, _MOST_BLOCKS))
        self._error_at = functools.partial(_error_at, rule, key=key, blocks=blocks)

    def error(self, numbers: Float[np.ndarray, " entries"], t: int) -> float:
        """Of the continuation value at one state, shrunk to 0 where it may be the paths' noise."""
        mean, variance = map(float, self._error_at(numbers, np.int32(t)))
        is_sure = mean**2 > _SURE**2 * variance
        return mean - _SURE**2 * variance / mean if is_sure else 0.0


def edge_move(
    edge: float,
    nodes: Float[np.ndarray, " nodes"],
    advantages: Float[np.ndarray, " nodes"],
    error: float,
    stops_above: bool,
    is_real: bool,
) -> float:
    """How far `edge` moves if the `advantages` of a stop at the `nodes` all fall by `error`."""

    cell = np.searchsorted(nodes, edge)
    if not np.isfinite(advantages[max(cell - 1, 0) : cell + 2]).all():
        return 0.0  # The problem itself forces or forbids a stop there.

    def nearest_tie(advantages: Float[np.ndarray, " nodes"]) -> float:
        order = slice(None, None, 1 if stops_above else -1)
        places, gains = nodes[order], advantages[order]
        (cells,) = np.nonzero((gains[:-1] < 0) & (gains[1:] >= 0))
        cells = cells[np.isfinite(gains[cells]) & np.isfinite(gains[cells + 1])]
        share = gains[cells] / (gains[cells] - gains[cells + 1]) if is_real else 1
        ties = places[cells] + share * (places[cells + 1] - places[cells])
        return min(ties, key=lambda tie: abs(tie - edge), default=np.nan)

    return float(np.nan_to_num(nearest_tie(advantages - error) - nearest_tie(advantages)))
