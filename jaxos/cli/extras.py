"""`--greeks`, `--profile`, `--boundary` and `--simulate`: results that follow a solve."""

import os

import jax

import jaxos
from jaxos import limits
from jaxos.batching.files import File
from jaxos.cli import output
from jaxos.cli.flags import flag, given
from jaxos.cli.running import Task
from jaxos.kinds.checking import check_concrete, check_problem
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.paths.tables import opening
from jaxos.policy.boundaries import check_scalar_state
from jaxos.policy.profile import check_kind
from jaxos.sensitivity.parameters import select_parameters
from jaxos.simulation import DEFAULT_PATHS, checked_steps, columns_of

_OTHER_COLUMNS = 5  # Beside the state's: the path, the date, the reward, the decision and the cash.
_BYTES_PER_CELL = 32  # In the simulation, in the table and as text.


def check(task: Task) -> None:
    """Refuse now, and not after the solve, what cannot follow it."""
    if task.options.simulate is not None:
        _check_file(task)
        _check_size(task)
    elif task.options.paths is not None:
        raise ValueError("--paths needs --simulate.")
    if task.options.greeks is not None:
        select_parameters("--greeks", task.options.greeks, task.problem)
    if task.options.profile is not None:
        check_kind("--profile", check_problem(task.problem))
    if task.options.boundary is not None:
        check_scalar_state("--boundary", task.problem)


def compute(task: Task) -> None:
    if task.options.simulate is not None:
        _write_table(task)
    if task.options.greeks is not None:
        task.extras["greeks"] = jaxos.greeks(
            task.key, task.problem, second=task.options.greeks, **task.arguments()
        )
    if task.options.profile is not None:
        task.extras["profile"] = jaxos.exercise_profile(
            task.key, task.problem, task.result.fit, **task.arguments()
        )
    if task.options.boundary is not None:
        task.extras["boundary"] = jaxos.boundary(task.key, task.problem, task.result.fit)


def _check_file(task: Task) -> None:
    file = task.options.simulate
    opening.check_extra()
    from jaxos.paths.tables.writing import is_parquet

    if not (file.lower().endswith(".csv") or is_parquet(file)):
        raise ValueError(f"--simulate needs a file name that ends in .csv or .parquet: {file!r}.")
    for name, other in given(task.options, "save", "checkpoint").items():
        if os.path.realpath(other) == os.path.realpath(file):
            raise ValueError(f"--simulate would overwrite the file of {flag(name)}.")
    output.check_writable(file)


def _check_size(task: Task) -> None:
    # This refuses a problem whose value may be infinite, for which a solve finds no rule.
    problem = check_concrete("--simulate", "jaxos.simulate", task.problem)
    require(problem, "--simulate", Need.OWN_PATHS)
    rows = _paths(task) * (checked_steps(problem, None, has_rule=True) + 1)
    needed = rows * (problem.facts.state_size + _OTHER_COLUMNS) * _BYTES_PER_CELL
    memory = limits.MEMORY if task.options.memory is None else task.options.memory
    what = f"The table of {limits.magnitude(rows)} rows"
    limits.check_memory(what, needed, memory, "Use fewer --paths", lift="--memory")


def _paths(task: Task) -> int:
    text = task.options.paths
    if text is None:
        return DEFAULT_PATHS
    if not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"--paths must be a count of 1 or more, but got {text!r}.")
    return int(text)


def _write_table(task: Task) -> None:
    from jaxos.paths.tables import writing

    file = task.options.simulate
    simulation = jaxos.simulate(
        task.key,
        task.problem,
        policy=task.result.policy,
        paths=_paths(task),
        **given(task.options, "memory", "max_work"),
    )
    if jax.process_index() == 0:
        content = writing.encoded(columns_of(simulation), writing.is_parquet(file))
        File("--simulate", file).replace(content)
    task.extras["simulation"] = f"Wrote {simulation.rewards.size:,} rows to {file}."
