"""Pictures. Each draws on the matplotlib `Axes` that it is given, or on a new one, and returns it."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.exact import Enumeration
from jaxos.expansion.expanding import Expansion
from jaxos.policy.evaluation import BatchedRule
from jaxos.policy.rules import Rule
from jaxos.problem.problem import Problem, Tree, allowed_dates
from jaxos.sampling import streams
from jaxos.simulation import Simulation, simulate
from jaxos.solver.solution import Solution
from jaxos.tracing import faults
from jaxos.tracing.admitted import Admitted, admit_concrete
from jaxos.tracing.dynamics import Dynamics
from jaxos.warm_start.learned import opened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bounds", "paths", "region", "stopping_times"]

Coordinate = int | Callable[[Tree], Any]
_GO, _STOP = "#4c78a8", "#e45756"


def pyplot_module() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: run pip install matplotlib, or pip install ".[plot]" in the checkout.'
        ) from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    return ax or pyplot_module().subplots(layout="constrained")[1]


def _whole_ticks(ax: "Axes") -> None:
    ax.xaxis.set_major_locator(pyplot_module().MaxNLocator(integer=True, min_n_ticks=1))


@jax.jit
def _decisions(problem: Admitted, rule: Rule, states: Tree, key: streams.Words) -> tuple[Array, Array]:
    """Whether the rule would stop, `[paths, dates]`, and NaN after a fault."""
    batched = BatchedRule(Dynamics(problem), rule)
    states = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1)[..., None, :], states)

    def date(memory: Tree, row: tuple[Tree, Array]) -> tuple[Tree, tuple[Array, Array]]:
        stop, memory, health = batched.decide(memory, *row)
        return memory, (stop[0], health)

    memory = batched.init(key[:, None], jax.tree.leaves(states)[0].shape[-1])
    stops, health = jax.lax.scan(date, memory, (states, jnp.arange(problem.steps + 1, dtype=jnp.int32)))[1]
    return stops.T, health.sum()


def _followed(key: Any, problem: Problem, policy: Any, count: int) -> tuple[Simulation, np.ndarray]:
    admitted = admit_concrete("A plot", "jaxos.simulate", problem, key)
    rule, sample = Rule.of(policy, admitted), simulate(key, problem, paths=count)
    run = functools.partial(_decisions, admitted, states=sample.states, key=streams.derive(streams.words(key), "plot"))
    stops, health = run(rule)
    if np.isnan(health):
        faults.explain(rule, run)
    return sample, np.asarray(stops)


def _coordinate(name: str, states: Tree, which: Coordinate) -> tuple[np.ndarray, str]:
    """The values `[paths, dates]` of one coordinate, and its label."""
    if callable(which):
        values = np.asarray(jax.vmap(jax.vmap(which))(states), float)
        if values.ndim != 2:
            raise ValueError(f"{name} must return a scalar, but returned shape {values.shape[2:]}.")
        return values, getattr(which, "__name__", name).replace("<lambda>", name)
    columns = [
        (leaf, index, f"state{jax.tree_util.keystr(path)}{list(index) or ''}")
        for path, leaf in jax.tree.leaves_with_path(states)
        for index in np.ndindex(leaf.shape[2:])
    ]
    leaf, index, label = columns[checks.integer(name, which, 0, len(columns) - 1)]
    return np.asarray(leaf, float)[:, :, *index], label


def bounds(result: Expansion | Solution | Enumeration, *, ax: "Axes | None" = None) -> "Axes":
    """The bounds E_k by depth, with 95% error bars. A `Solution` adds its interval, an enumeration its optimum.

    >>> ax = jaxos.plot.bounds(jaxos.exact.expand(jaxos.models.binomial_put(), depth=8))
    """
    if not isinstance(result, Expansion | Solution | Enumeration):
        raise TypeError(f"result must come from expand, solve or exact.expand, but got {checks.describe(result)}.")
    ax = _axes(ax)
    if isinstance(result, Enumeration):
        means, errors = result.bounds, None
        ax.axhline(result.optimum, color=_STOP, label="optimum")
    else:
        estimate = (result.expansion if isinstance(result, Solution) else result).bounds
        means, errors = estimate.mean, estimate.interval()[1] - estimate.mean
    if isinstance(result, Solution) and np.isfinite(result.interval).all():
        ax.axhspan(*result.interval, color=_STOP, alpha=0.15, linewidth=0, label="interval")
        ax.axhline(
            (result.upper if opened(result.fit).problem.minimize else result.lower).mean, color=_STOP, label="the rule"
        )
    ax.errorbar(np.arange(1, len(means) + 1), means, errors, marker="o", capsize=3, color=_GO, label="$E_k$")
    ax.set(xlabel="depth $k$", ylabel="value", xlim=(0.5, len(means) + 0.5))
    ax.ticklabel_format(axis="y", useOffset=False)
    _whole_ticks(ax)
    ax.legend()
    return ax


@streams.key_first
def region(
    key: Any,
    problem: Problem,
    policy: Any,
    *,
    x: Coordinate = 0,
    y: Coordinate | None = None,
    t: int | None = None,
    paths: int = 2000,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where `policy` stops, on simulated states: `x` against the date, or with `y`, the two at date `t`.

    A coordinate is an index into the flattened state, or a function of one state. `t` is by default the middle
    one of the dates that allow stopping.

    >>> ax = jaxos.plot.region(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33)
    """
    ax, (sample, stops) = _axes(ax), _followed(key, problem, policy, paths)
    across, across_label = _coordinate("x", sample.states, x)
    dates = np.flatnonzero(allowed_dates(problem))
    dates = dates[:-1] if len(dates) > 1 else dates  # Every path stops at the last.
    if y is None:
        if t is not None:
            raise ValueError("t picks the date for two coordinates, so it needs y.")
        dates = dates[:: -(-len(dates) // 100)]
        up, up_label, stops = across[:, dates], across_label, stops[:, dates]
        across, across_label = np.broadcast_to(dates, up.shape), "date"
        _whole_ticks(ax)
    else:
        t = int(dates[len(dates) // 2]) if t is None else checks.integer("t", t, 0, problem.steps)
        up, up_label = _coordinate("y", sample.states, y)
        across, up, stops = across[:, t], up[:, t], stops[:, t]
        ax.set_title(f"date {t}")
    for chosen, color, label in ((~stops, _GO, "go on"), (stops, _STOP, "stop")):
        ax.scatter(across[chosen], up[chosen], s=9, color=color, linewidths=0, label=label, rasterized=True)
    ax.set(xlabel=across_label, ylabel=up_label)
    ax.legend(loc="upper left", markerscale=2)
    return ax


@streams.key_first
def paths(
    key: Any, problem: Problem, policy: Any, *, y: Coordinate | None = None, paths: int = 20, ax: "Axes | None" = None
) -> "Axes":
    """Sample paths of the reward, or of the coordinate `y`, with the points where `policy` stops.

    >>> ax = jaxos.plot.paths(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33, y=0)
    """
    ax, (sample, stops) = _axes(ax), _followed(key, problem, policy, paths)
    reward = np.asarray(sample.rewards), "cost" if problem.minimize else "reward"
    (values, label), times = reward if y is None else _coordinate("y", sample.states, y), stops.argmax(axis=1)
    ax.plot(values.T, color="0.88", linewidth=0.7, zorder=1)
    followed = np.where(np.arange(problem.steps + 1) <= times[:, None], values, np.nan)
    ax.plot(followed.T, color=_GO, linewidth=1, zorder=2)
    ax.scatter(times, values[np.arange(len(times)), times], color=_STOP, s=24, zorder=3, label="stop")
    ax.set(xlabel="date", ylabel=label)
    _whole_ticks(ax)
    ax.legend(loc="upper left")
    return ax


@streams.key_first
def stopping_times(key: Any, problem: Problem, policy: Any, *, paths: int = 2000, ax: "Axes | None" = None) -> "Axes":
    """The share of paths that `policy` stops at each date.

    >>> ax = jaxos.plot.stopping_times(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33)
    """
    ax, (_, stops) = _axes(ax), _followed(key, problem, policy, paths)
    shares = np.bincount(stops.argmax(axis=1), minlength=problem.steps + 1) / len(stops)
    ax.bar(np.arange(len(shares)), shares, width=0.85 if len(shares) < 100 else 1, color=_GO)
    ax.set(xlabel="stopping date", ylabel="share of paths")
    _whole_ticks(ax)
    return ax
