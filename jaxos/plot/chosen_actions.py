"""`plot.region` for a `Control`: the rule's action by level and date, or by two entries."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos import checks
from jaxos.aliases import Date, Key, KeyData
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.walk import Situation
from jaxos.limits import ceil_div
from jaxos.plot import style
from jaxos.policy.batched_rule import BatchedRule
from jaxos.policy.rules import Policy, Rule, as_rule
from jaxos.problem.control import Control
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.entries import Entries, Entry, listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NODES = 100  # On each axis of the picture.
_SEEN_DATES = 50  # With no last date, the range of an entry is that over so many steps.
_MOST_TICKS = 12


@jax.jit
def _choices(
    problem: CheckedProblem,
    rule: Rule,
    key: KeyData,
    numbers: Float[Array, "columns entries rows"],
    dates: Int[Array, " columns"],
) -> Int[Array, "columns rows"]:
    """The index of the rule's action, or -1 where it has none that is allowed."""
    batched = BatchedRule(Dynamics(problem), rule)
    memory = batched.init(key[:, None], numbers.shape[-1])

    def column(given: tuple[Array, Date]) -> Int[Array, " rows"]:
        state = Entries(problem.given_state).states(given[0][:, None])
        choice, _, fault = batched.decide(memory, Situation(state, given[1], None, None))
        return jnp.where(jnp.isnan(fault), -1, choice)[0]

    return lax.map(column, (numbers, dates))


@functools.partial(jax.jit, static_argnames="paths")
def _first_action_always(problem: CheckedProblem, key: KeyData, paths: int) -> object:
    """States `[paths, dates, ...]`. Their entries that no action moves are as under any rule."""
    turns = Dynamics(problem.whole).trajectories(key[:, None], paths, problem.steps or _SEEN_DATES)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0, :], -1, 0), turns.state)


def _thinned(items: np.ndarray) -> np.ndarray:
    return items[:: ceil_div(len(items), _MOST_NODES)]


def draw_actions(
    ax: "Axes",
    key: Key,
    given: Control,
    policy: Policy,
    shown: Mapping[str, object],
    at: Mapping[Entry, float] | None,
    t: int | None,
    paths: int,
) -> None:
    """`shown` holds the user's `x` and `y`. With no last date, `y` is by default a second entry."""
    problem = check_concrete("plot.region", "the policy", given, key, needs_finite=False)
    rule = as_rule(policy, problem)
    entries = Entries(problem.given_state)
    data = streams.derive(streams.key_data(key), "plot")
    seen = entries.numbers(_first_action_always(problem, data, checks.integer("paths", paths)))
    grid = {entries.index("grid", name): np.array(values) for name, values in given.grid.items()}

    if any(map(callable, shown.values())):
        raise TypeError("For a Control, x and y must name entries of the state.")
    named = {name: entries.index(name, each) for name, each in shown.items() if each is not None}  # type: ignore[arg-type]
    held = entries.held(at, list(named.values()))
    free = [i for i in (*grid, *range(len(entries.names))) if i not in (*held, *named.values())]
    free = list(dict.fromkeys(free))
    if "x" not in named and not free:
        raise ValueError("at and y leave no entry of the state to show as x.")
    x = named["x"] if "x" in named else free.pop(0)
    y = named.get("y", free[0] if free and problem.horizon.dates_per_row > 1 else None)
    if y is None and t is not None:
        raise ValueError("t picks the date for two coordinates, so it needs y.")

    def nodes(index: int) -> np.ndarray:
        if index in grid or not entries.is_real(index):
            return _thinned(grid.get(index, np.unique(seen[..., index])))
        low, high = np.nanquantile(seen[..., index], [0.001, 0.999]).tolist()
        return np.linspace(float(low), float(high), _MOST_NODES)

    last = max(problem.steps - 1, 0)
    across, up = (_thinned(np.arange(last + 1)), nodes(x)) if y is None else (nodes(x), nodes(y))
    first = np.array([held.get(index, value) for index, value in enumerate(seen[0, 0])], float)
    numbers = np.tile(first[None, :, None], (len(across), 1, len(up)))
    numbers[:, x if y is None else y] = up
    if y is None:
        dates = across
        ax.set(xlabel="date", ylabel=style.plain(entries.names[x]))
    else:
        numbers[:, x] = across[:, None]
        most = last if problem.steps else 2**31 - 1
        dates = np.full(len(across), last // 2 if t is None else checks.integer("t", t, 0, most))
        title = f"date {dates[0]}" if problem.steps else "any date"
        ax.set(
            xlabel=style.plain(entries.names[x]), ylabel=style.plain(entries.names[y]), title=title
        )

    for axis, index in ((ax.xaxis, None if y is None else x), (ax.yaxis, x if y is None else y)):
        if index is None or not entries.is_real(index):
            style.integer_ticks(axis)

    choices = np.asarray(_choices(problem, rule, data, numbers, dates.astype(np.int32))).T
    others = [f"{entries.names[i]} = {first[i]:g}" for i in range(len(first)) if i not in (x, y)]
    _fill(ax, across, up, choices, problem.decisions.words.actions, listed(others))


def _fill(
    ax: "Axes",
    across: np.ndarray,
    up: np.ndarray,
    choices: Int[np.ndarray, "rows columns"],
    names: dict[int, str],
    caption: str,
) -> None:
    """A colour for each action, in their order. A state with none stays blank."""
    colours = style.pyplot_module().get_cmap("viridis", len(names))
    known = np.ma.masked_less(choices, 0)
    mesh = ax.pcolormesh(
        across, up, known, cmap=colours, vmin=-0.5, vmax=len(names) - 0.5, shading="nearest"
    )
    ticks = list(names)[:: ceil_div(len(names), _MOST_TICKS)]
    bar = ax.figure.colorbar(mesh, ax=ax, label="action")
    bar.set_ticks(ticks, labels=[names[index] for index in ticks])
    if caption:
        style.legend_below(ax, [], caption)
