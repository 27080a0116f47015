"""`simulate`: sample paths, and what a rule does on them or on a user's own history."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxos import checks, limits
from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.kinds.checking import check_params, check_problem
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.kinds.walk import Entry
from jaxos.policy.batched_rule import Rule
from jaxos.policy.history import check_history
from jaxos.policy.journal import group_size, journal_cost, replayed
from jaxos.policy.rules import Policy, as_rule, check_legal
from jaxos.problem.problem import Problem
from jaxos.problem.ranges import named_leaves, within_ranges
from jaxos.problem.switching import Switching
from jaxos.sampling import frames, streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

if TYPE_CHECKING:
    import pandas

DEFAULT_PATHS = 1000

# With no last date, a rule is followed for this many lifetimes of 1 / (1 - discount) dates. The
# discount has then fallen below 0.00005.
_LIFETIMES = 10
_ADVICE = "Use fewer paths or steps"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """Sample paths, and what a rule does on them. It unpacks as `states, rewards`.

    Attributes:
        states: Each leaf is shaped `[paths, dates, ...]`. They go on after a stop.
        rewards: What `reward` gives, with no `running` and no `discount`: `[paths, dates]`.
        decisions: `[paths, dates]`, or None without a policy. For one stop, True at its date. In a
            game, 1 at the holder's stop or -1 at the other side's, and else 0. With modes, the one
            after each date's move. For `multiple`, the rights used so far.
        cash: What each date pays, or costs, discounted to date 0. It is 0 after a stop.
        total: The sum of `cash` for each path.

    >>> states, rewards = jaxos.simulate(jax.random.key(0), jaxos.models.iid_uniform(4), paths=2)
    """

    states: Tree
    rewards: Float[Array, "paths dates"]
    decisions: Shaped[Array, "paths dates"] | None = None
    cash: Float[Array, "paths dates"] | None = None
    total: Float[Array, " paths"] | None = None

    def __iter__(self) -> Iterator[Tree]:
        return iter((self.states, self.rewards))

    def __getitem__(self, index: int) -> Tree:
        return tuple(self)[index]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each `path` and `date`, with the state, `reward`, `decision` and `cash`.

        The state has a column for each number, such as `state`, `state.0` or `state.price`.
        """
        return frames.data_frame(columns_of(self))


def columns_of(simulation: Simulation) -> list[frames.Column]:
    """The columns of its table."""
    path, date = np.indices(simulation.rewards.shape)
    by_name = [
        ("path", path),
        ("date", date),
        *named_leaves({"state": simulation.states}),
        ("reward", simulation.rewards),
    ]
    if simulation.decisions is not None:
        by_name += [("decision", simulation.decisions), ("cash", simulation.cash)]
    return [
        column
        for name, values in by_name
        for column in frames.element_columns(
            name, np.asarray(values).reshape(path.size, *values.shape[2:])
        )
    ]


def _paths_first(leaf: Array) -> Array:
    """From the library's `[dates, ..., paths, 1]` to the user's `[paths, dates, ...]`."""
    return jnp.moveaxis(leaf[..., 0], -1, 0)


def _dates_first(leaf: Array) -> Array:
    """The inverse of `_paths_first`."""
    return jnp.moveaxis(leaf, 0, -1)[..., None]


@functools.partial(jax.jit, static_argnames=("paths", "steps"))
def _sampled(
    problem: CheckedProblem, key: KeyData, history: Tree, paths: int, steps: int
) -> Simulation:
    """Fresh states, or those of `history`, with their rewards."""
    dynamics = Dynamics(problem)
    if history is None:
        # Each path is a block of its own, so asking for more leaves the first ones as they were.
        states = dynamics.trajectories(streams.block_keys(key, jnp.arange(paths)), 1, steps)
    else:
        states = jax.tree.map(_dates_first, history)

    def reward_at(row: tuple[Tree, Date]) -> Float[Array, "paths 1"]:
        state, t = row
        reward = problem.decisions.best_reward(dynamics, dynamics.reward(state, t, (paths, 1)), t)
        reward -= jnp.where(dynamics.forbids_stop(state, t, (paths, 1)), jnp.inf, 0)
        # No step leaves the last date, so its chances need not be valid.
        return jnp.where(t < steps, dynamics.with_law_fault(reward, state), reward)

    dates = jnp.arange(steps + 1, dtype=jnp.int32)
    rewards = problem.sign * jax.lax.map(reward_at, (states, dates))
    return jax.tree.map(_paths_first, Simulation(states=states, rewards=rewards))


@jax.jit
def _followed(
    problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData
) -> tuple[dict[str, Array], Bool[Array, " paths"], Float[Array, " paths"]]:
    """The fields of `Simulation` that `rule` decides. `key` is for its memory.

    Then whether it chose an illegal move, and a number that is not finite after a fault. Either
    makes a path's cash NaN.
    """
    (entry, reached, _), fault, diagnostics = replayed(problem, rule, states, key)
    decisions = problem.decisions.reported(entry._replace(action=reached * entry.action))
    strayed = jnp.isnan(entry.action).any(axis=1)
    fault += diagnostics.rewards + jnp.where(strayed, 0, entry.cash.sum(axis=1))
    is_spoiled = strayed | ~jnp.isfinite(fault)
    # Adding 0 also turns a cost of -0 into 0.
    cash = problem.sign * entry.cash + jnp.where(is_spoiled, jnp.nan, 0)[:, None]
    return {"decisions": decisions, "cash": cash, "total": cash.sum(axis=1)}, strayed, fault


def _with_schedule(
    simulation: Simulation, problem: CheckedProblem, rule: Rule, key: KeyData
) -> Simulation:
    run = functools.partial(_followed, states=simulation.states, key=streams.derive(key, "rule"))
    fields, strayed, fault = run(problem, rule)
    if not checks.is_traced(fields):
        if not faults.all_finite(fault):
            with rule.errors():
                faults.explain((problem, rule), lambda work: run(*work)[-1])
        check_legal(problem, np.asarray(strayed).mean())
    return dataclasses.replace(simulation, **fields)


def _must_be_finite(simulation: Simulation) -> Simulation:
    """All but the state at date 0, where a running maximum may start at `-inf`.

    A reward is infinite only where it forbids a stop. A fault makes it NaN.
    """
    later_states = jax.tree.map(lambda leaf: leaf[:, 1:], simulation.states)
    rewards = jnp.where(jnp.isinf(simulation.rewards), 0, simulation.rewards)
    return dataclasses.replace(simulation, states=later_states, rewards=rewards)


def checked_steps(problem: CheckedProblem, steps: int | None, has_rule: bool) -> int:
    """The last date to simulate."""
    last_date = problem.given.steps
    if steps is not None:
        return checks.integer("steps", steps, least=1, most=last_date or streams.MAX_DATES)
    if last_date is not None:
        return last_date
    if not has_rule or checks.is_traced(problem):
        raise ValueError(
            "This problem has no last date, so give the number of dates to simulate, as steps=100."
        )
    steps = math.ceil(_LIFETIMES * problem.horizon.mean_dates)
    limits.check_count(steps, "steps", streams.MAX_DATES)
    return steps


def _check_size(
    problem: CheckedProblem,
    rule: Rule | None,
    paths: int,
    dates: int,
    memory: float,
    max_work: float,
) -> None:
    per_date = problem.facts.state_size + 1 + (0 if rule is None else len(Entry._fields))
    # The result is held twice while its axes are reordered.
    needed: float = 2 * paths * dates * per_date * jnp.result_type(float).itemsize
    if rule is not None:
        needed += journal_cost(problem, rule, dates, group_size(problem, rule, dates, paths)).memory
    limits.check_memory("The simulation", needed, memory, _ADVICE)
    if rule is not None:
        work = journal_cost(problem, rule, dates, paths).work
        limits.check_work("The simulation", work, max_work, _ADVICE)


def _nan_unless(is_valid: Array | bool, leaf: Array) -> Array:
    return jnp.where(is_valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


@streams.key_first
def simulate(
    key: Key,
    problem: Problem | Switching,
    *,
    policy: Policy | None = None,
    cancel_policy: Policy | None = None,
    paths: int | None = None,
    steps: int | None = None,
    states: Tree = None,
    memory: float = limits.MEMORY,
    max_work: float = limits.MAX_WORK,
) -> Simulation:
    """Independent paths, and what `policy` does on them. It is pure, and can be traced.

    With several decisions, `rewards` is the most that any move pays.

    Args:
        policy, cancel_policy: As for `evaluate`. The paths are the same with any rule or none.
        paths: By default 1000.
        steps: The last date to simulate. An earlier one than the problem's forces no stop, and
            `total` then lacks what comes later. A problem with no last date needs it, but a policy
            is by default followed until the discount is below 0.00005.
        states: A history to replay in place of sampling, shaped as `Simulation.states` is.
        memory, max_work: The limits on the result's bytes, and on the rule's operations.

    >>> problem = jaxos.models.max_call(dim=5)
    >>> states, rewards = jaxos.simulate(jax.random.key(0), problem, paths=100)
    >>> states.shape, rewards.shape
    ((100, 10, 5), (100, 10))
    """
    checked = require(check_problem(problem), "simulate", Need.OWN_PATHS)
    check_params(checked.given)
    if policy is None and cancel_policy is not None:
        raise ValueError("cancel_policy needs the holder's rule too, as policy.")
    rule = None if policy is None else as_rule(policy, checked, cancel_policy)
    if states is None:
        paths = checks.integer("paths", DEFAULT_PATHS if paths is None else paths)
        steps = checked_steps(checked, steps, has_rule=rule is not None)
    else:
        states, paths, steps = check_history(checked, states, paths, steps)
    _check_size(checked, rule, paths, steps + 1, memory, max_work)

    own_key = streams.derive(streams.key_data(key), "simulate")
    run = functools.partial(_sampled, key=own_key, history=states, paths=paths, steps=steps)
    simulation = run(checked)
    is_traced = checks.is_traced(simulation)
    if not is_traced and not faults.all_finite(_must_be_finite(jax.device_get(simulation))):
        faults.explain(checked, lambda problem: _must_be_finite(run(problem)))
    if rule is not None:
        simulation = _with_schedule(simulation, checked, rule, own_key)
    if is_traced:
        nan_if_invalid = functools.partial(_nan_unless, within_ranges(checked.given))
        return jax.tree.map(nan_if_invalid, simulation)
    return simulation
