"""The work of `jaxos paths`: read a file, fit a rule or load one, and write what was asked for."""

import argparse
import dataclasses
import itertools
import math
import os
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

import jaxos
from jaxos import checks
from jaxos.batching.files import File
from jaxos.cli import output, running
from jaxos.cli.flags import flag, given
from jaxos.paths import applying, from_tables
from jaxos.paths.policy import PathPolicy, rule_inside
from jaxos.paths.sample import check_sample
from jaxos.paths.solving import PathSolution
from jaxos.paths.tables import opening
from jaxos.paths.tables.reading import StoredPaths

_ONLY_FOR_FITTING = ("minimize", "stop_at", "save", "max_work")


def run(options: argparse.Namespace) -> None:
    running.configure_jax(options)
    _check_options(options)
    policy, recipe = (None, {}) if options.rule is None else _load_rule(options.rule)
    recipe |= given(options, *from_tables.RECIPE)
    paths = from_tables.read(
        from_tables.by_name(options.files),
        recipe | given(options, *from_tables.SPELLING),
        state_size=None if policy is None else math.prod(rule_inside(policy).state_shape),
    )
    extras: dict[str, object] = {"reading": f"Read as {paths.description}."}
    if policy is None:
        solution = _solve(options, paths, recipe)
        output.report(options, solution, extras)
        if options.save:
            jaxos.save(options.save, solution)
        policy = solution.policy
    if not (options.rule or options.stops or options.plot):
        return

    dates = policy.stopping_dates(paths.states, paths.rewards)
    if options.rule:
        sample = check_sample(paths.states, paths.rewards)
        output.report(options, applying.summarise(sample, dates, options.confidence), extras)
    if options.stops:
        _write_stops(options.stops, paths, dates)
    if options.plot and jax.process_index() == 0:
        _draw(options.plot, policy, paths, dates)


def _check_options(options: argparse.Namespace) -> None:
    checks.probability("--confidence", options.confidence)
    if options.rule is not None:
        for name in given(options, *_ONLY_FOR_FITTING):
            raise ValueError(f"{flag(name)} is for fitting a rule, so it cannot go with --rule.")
    files = [*options.files, *given(options, "rule", "save", "stops", "plot").values()]
    for one, other in itertools.combinations(files, 2):
        if os.path.realpath(one) == os.path.realpath(other):
            raise ValueError(f"{other} is named twice, and would be overwritten.")
    output.check_files(options)
    if options.stops is not None:
        opening.check_extra()
        output.check_writable(options.stops)


def _load_rule(file: str) -> tuple[PathPolicy, dict[str, Any]]:
    """The rule in `file`, and the flags that its table was read with."""
    try:
        saved = jaxos.load(file)
    except TypeError:
        raise ValueError(f"{file} was not saved by `jaxos paths` or from solve_paths.") from None
    if isinstance(saved, PathPolicy):
        return saved, {}
    return saved.policy, dict(saved.recipe or {})


def _solve(options: argparse.Namespace, paths: StoredPaths, recipe: dict[str, Any]) -> PathSolution:
    stop_at = None if options.stop_at is None else itertools.chain(*options.stop_at)
    solution = jaxos.solve_paths(
        running.key_of(options),
        paths.states,
        paths.rewards,
        martingales=paths.martingales,
        stop_at=stop_at,
        progress=not options.quiet,
        **given(options, "minimize", "confidence", "max_work"),
    )
    return dataclasses.replace(solution, recipe=recipe)


def _write_stops(file: str, paths: StoredPaths, dates: Int[np.ndarray, " paths"]) -> None:
    from jaxos.paths.tables import writing

    File("--stops", file).replace(writing.stops_table(paths, dates, writing.is_parquet(file)))


def _draw(
    file: str, policy: PathPolicy, paths: StoredPaths, dates: Int[np.ndarray, " paths"]
) -> None:
    from jaxos.cli import pictures
    from jaxos.plot import style

    figure, [paths_ax, dates_ax] = pictures.panels(2)
    jaxos.plot.stops(policy, paths.states, paths.rewards, ax=paths_ax)
    counts = np.bincount(dates, minlength=len(paths.date_labels))
    style.bars_by_date(dates_ax, counts / len(dates), style.BLUE)
    pictures.save(figure, file)
