"""The picture that `--plot` saves."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxos
from jaxos import limits, plot
from jaxos.cli.running import Task
from jaxos.fitting.result import rule_inside

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 120
_INCHES_WIDE = 10
_INCHES_PER_ROW = 3.8
_COLUMNS = 2

_FEWEST_PATHS = 20
_MOST_PATHS = 2000
_BYTES_PER_NUMBER_DRAWN = 32
_DATES_IF_NO_LAST = 200

_EXTRA_PANELS: dict[str, Any] = {"profile": plot.exercise_profile, "boundary": plot.boundary}


def check_format(file: str) -> None:
    pyplot = plot.pyplot_module()
    pyplot.switch_backend("agg")
    formats = pyplot.figure().canvas.get_supported_filetypes()
    if Path(file).suffix.removeprefix(".").lower() not in formats:
        raise ValueError(
            f"--plot needs a file name such as picture.png, .svg or .pdf, but got {file}."
        )


def draw(task: Task) -> None:
    if isinstance(task.result, jaxos.Solution):
        figure = _bounds_and_rule(task.result, task)
    else:
        figure, [ax] = panels(1)
        pictures: dict[type, Any] = {
            jaxos.Solutions: _value_of_each_case,
            jaxos.Limit: plot.extrapolation,
        }
        pictures.get(type(task.result), plot.bounds)(task.result, ax=ax)
    save(figure, task.options.plot)


def save(figure: "Figure", file: str) -> None:
    figure.savefig(file, dpi=_DOTS_PER_INCH)


def panels(count: int) -> tuple["Figure", list["Axes"]]:
    """An empty figure with `count` panels."""
    rows = limits.ceil_div(count, _COLUMNS)
    size = (_INCHES_WIDE, _INCHES_PER_ROW * rows) if count > 1 else None
    figure = plot.pyplot_module().figure(layout="constrained", figsize=size)
    return figure, [figure.add_subplot(rows, min(count, _COLUMNS), i + 1) for i in range(count)]


def _value_of_each_case(solutions: jaxos.Solutions, ax: "Axes") -> None:
    name, cases = next(iter(solutions.cases.items()))
    values = np.array([solution.value for solution in solutions])
    ends = np.array([solution.interval for solution in solutions]).T
    bars = np.nan_to_num(np.abs(ends - values), posinf=0)
    ax.errorbar(cases, values, bars, fmt="o", capsize=3)
    ax.set(xlabel=name, ylabel="value")


def _bounds_and_rule(solution: jaxos.Solution, task: Task) -> "Figure":
    problem = rule_inside(solution.fit).problem
    if problem.decisions.moves_state:  # It has no paths apart from its rule.
        figure, [bounds_ax, region_ax] = panels(2)
        plot.bounds(solution, ax=bounds_ax)
        plot.region(task.key, task.problem, solution.policy, ax=region_ax)
        return figure
    extras = [name for name in _EXTRA_PANELS if name in task.extras]
    figure, [bounds_ax, region_ax, paths_ax, times_ax, *extra_axes] = panels(4 + len(extras))
    state_size = problem.facts.state_size
    paths = _paths_that_fit(state_size, task.problem.steps or _DATES_IF_NO_LAST)
    rule = (task.key, task.problem, solution.policy)

    plot.bounds(solution, ax=bounds_ax)
    plot.region(*rule, y=1 if state_size > 1 else None, paths=paths, ax=region_ax)
    if problem.decisions.shown_modes:
        plot.modes(*rule, ax=paths_ax)
    else:
        plot.paths(*rule, ax=paths_ax)
    plot.stopping_times(*rule, paths=paths, ax=times_ax)
    for name, ax in zip(extras, extra_axes, strict=True):
        _EXTRA_PANELS[name](task.extras[name], ax=ax)
    return figure


def _paths_that_fit(state_size: int, steps: int) -> int:
    numbers_per_path = (state_size + 1) * (steps + 1)  # The reward too, and date 0.
    paths = limits.MEMORY / (_BYTES_PER_NUMBER_DRAWN * numbers_per_path)
    return int(np.clip(paths, _FEWEST_PATHS, _MOST_PATHS))
