"""What a rule does at each date. The kind's own walk follows it, and its memory takes the notes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.expansion.term import recursion_cost
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.walk import Decision, Entry, Situation, Walk
from jaxos.limits import Cost, ceil_div
from jaxos.policy.batched_rule import BatchedRule, Rule
from jaxos.sampling import streams
from jaxos.tracing.batched import Batched, stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE

# A replay takes its paths in groups that stay in the cache, and are long enough to vectorise.
_GROUP_BYTES = 2**22
_LEAST_IN_A_GROUP = 16


class Line(NamedTuple):
    """One date of a journal. The rule is asked at every date, as if no stop ended a path.

    Attributes:
        entry: Its cash is as of date 0, and is 0 once the path has ended. What the problem says is
            `paid` counts on the dates on which it changes hands, and not at the stop.
        reached: Whether the path had not ended before this date.
        running: The part of the cash that is for going on, if the problem has any.
    """

    entry: Entry
    reached: Bool[Array, "*batch"]
    running: Float[Array, "*batch"] | None


class Journal(NamedTuple):
    """What a rule did on a batch of paths."""

    lines: Line  # Each leaf has an axis for the dates.
    fault: Float[Array, "*batch"]  # NaN after a fault in the rule, and else 0.
    diagnostics: Diagnostics  # The walk's. A fault in the problem shows in them.


class _Notes(NamedTuple):
    memory: Tree  # The rule's own.
    lines: Line
    over: Bool[Array, "*batch"]
    paid: Float[Array, "*batch"]  # Early, by a path that goes on.
    fault: Float[Array, "*batch"]


def journal_cost(problem: CheckedProblem, rule: Rule, dates: int, paths: int) -> Cost:
    """The cost of `journal_of` for one block of `paths`."""
    walk = recursion_cost(problem.horizon.ending_by(dates), None, (), paths)
    decisions = rule.cost(dates)
    entry_bytes = len(Entry._fields) * jnp.result_type(float).itemsize
    return Cost(
        work=walk.work + paths * decisions.work,
        memory=walk.memory + paths * (decisions.memory + dates * entry_bytes),
        cache_bytes=walk.cache_bytes + paths * decisions.cache_bytes,
    )


def journal_of(
    dynamics: Dynamics,
    rule: BatchedRule,
    keys: KeyData,
    lanes: int,
    memory: Tree,
    held_mode: int | None = None,
) -> Journal:
    """Follow `rule` from its first `memory`. Lines are shaped `[dates, blocks, lanes]`.

    With `held_mode`, each path is put back in the mode with that index before every decision.
    """
    problem = dynamics.problem
    dates = dynamics.steps + 1
    batch = (keys.shape[1], lanes)
    paid_by = Batched(dynamics.path.paid, dynamics.path.state, DATE)
    has_running = problem.given.running is not None

    def decide(notes: _Notes, now: Situation) -> Decision:
        if held_mode is not None:
            now = now._replace(mode=jnp.full(batch, held_mode, jnp.int32))
        choice, memory, fault = rule.decide(notes.memory, now)
        entry = problem.decisions.entry(dynamics, choice, now)
        over = notes.over | problem.decisions.ends(choice)
        cash = jnp.where(notes.over, 0, now.worth * entry.cash)
        paid = problem.sign * stretch(paid_by(now.state, now.t), batch).astype(float)
        paid = jnp.where(over, 0, now.worth * paid)
        line = Line(
            entry=entry._replace(cash=cash + (paid - notes.paid)),
            reached=~notes.over,
            running=jnp.where(over, 0, cash) if has_running else None,
        )
        lines = jax.tree.map(lambda rows, row: rows.at[now.t].set(row), notes.lines, line)
        # An illegal move has its own mark in the entry.
        fault = notes.fault + jnp.where(jnp.isnan(entry.action), 0, fault)
        return Decision(choice, _Notes(memory, lines, over, paid, fault), fault=0.0)

    zeros = jnp.zeros((dates, *batch))
    entries = Entry(action=zeros, mode=zeros.astype(jnp.int32), cash=zeros)
    blank = Line(entries, reached=zeros != 0, running=zeros if has_running else None)
    notes = _Notes(memory, blank, over=zeros[0] != 0, paid=zeros[0], fault=zeros[0])
    # A last date that is added comes after `dates`, so it forces no stop.
    decisions = problem.horizon.ending_by(dates).decisions
    followed = decisions.follow(Walk(dynamics, None, decide), keys, lanes, notes)
    return Journal(followed.memory.lines, followed.memory.fault, followed.diagnostics)


class _AlongHistory(Dynamics):
    """Its paths are those of `history`, which is shaped `[dates, *one_path, *batch]`."""

    def __init__(self, problem: CheckedProblem, history: Tree) -> None:
        super().__init__(problem)
        self._history = history
        self.steps = len(jax.tree.leaves(history)[0]) - 1
        self.step = lambda state, noise, t: self._state_at(t)  # type: ignore[assignment]

    def start(self, batch: Batch) -> Tree:
        return self._state_at(jnp.int32(0))

    def _state_at(self, t: Date) -> Tree:
        return jax.tree.map(lambda rows: rows[t], self._history)


def group_size(problem: CheckedProblem, rule: Rule, dates: int, paths: int) -> int:
    """How many of `paths` a replay takes at once."""
    bytes_per_path = journal_cost(problem, rule, dates, 1).cache_bytes
    most = max(int(_GROUP_BYTES / bytes_per_path), _LEAST_IN_A_GROUP)
    return ceil_div(paths, ceil_div(paths, most))


def replayed(
    problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData, held_mode: int | None = None
) -> Journal:
    """`journal_of` along `states`. They and the lines are shaped `[paths, dates, ...]`."""
    paths, dates = jax.tree.leaves(states)[0].shape[:2]
    lanes = group_size(problem, rule, dates, paths)
    batched = BatchedRule(Dynamics(problem), rule)

    def replay_group(index: Int[Array, " lanes"]) -> Journal:
        history = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[index], 0, -1)[..., None, :], states)
        # Each path's memory comes from its own key, whatever group it is in.
        keys = streams.block_keys(key, index)
        memory = jax.tree.map(lambda leaf: leaf.swapaxes(-1, -2), batched.init(keys, 1))
        dynamics = _AlongHistory(problem, history)
        journal = journal_of(dynamics, batched, keys[:, :1], lanes, memory, held_mode)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0, :], -1, 0), journal)

    # The last group is filled up with copies of the last path.
    indices = jnp.minimum(jnp.arange(ceil_div(paths, lanes) * lanes), paths - 1)
    by_group = lax.map(replay_group, indices.reshape(-1, lanes))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:paths], by_group)
