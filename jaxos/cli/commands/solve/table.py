"""`--simulate`: a table of what the solved rule does on sample paths."""

import os

import jaxos
from jaxos.cli.flags import Parser, flag, given
from jaxos.cli.running import Task

OPTIONS = ("simulate", "paths")

_OTHER_COLUMNS = 5  # Beside the state's: the path, the date, the reward, the decision and the cash.
_BYTES_PER_CELL = 32  # In the simulation, in the table and as text.


def add_flags(parser: Parser) -> None:
    parser.add_yielding(
        "--simulate", metavar="FILE", help="write the rule's decisions and cash, as CSV or Parquet"
    )
    parser.add_yielding("--paths", metavar="COUNT", help="how many to simulate (default 1000)")


def check(task: Task) -> None:
    """Refuse now, and not after the solve, a table that cannot be written."""
    if task.options.simulate is not None:
        _check_file(task)
        _check_size(task)
    elif task.options.paths is not None:
        raise ValueError("--paths needs --simulate.")


def _check_file(task: Task) -> None:
    from jaxos.cli import output
    from jaxos.paths.tables import opening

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
    from jaxos import limits, simulation
    from jaxos.kinds.checking import check_concrete
    from jaxos.kinds.kind import Need
    from jaxos.kinds.registry import require

    # This refuses a problem whose value may be infinite, for which a solve finds no rule.
    problem = check_concrete("--simulate", "jaxos.simulate", task.problem)
    require(problem, "--simulate", Need.OWN_PATHS)
    rows = _paths(task) * (simulation.checked_steps(problem, None, has_rule=True) + 1)
    needed = rows * (problem.facts.state_size + _OTHER_COLUMNS) * _BYTES_PER_CELL
    memory = limits.MEMORY if task.options.memory is None else task.options.memory
    what = f"The table of {limits.magnitude(rows)} rows"
    limits.check_memory(what, needed, memory, "Use fewer --paths", lift="--memory")


def _paths(task: Task) -> int:
    from jaxos.simulation import DEFAULT_PATHS

    text = task.options.paths
    if text is None:
        return DEFAULT_PATHS
    if not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"--paths must be a count of 1 or more, but got {text!r}.")
    return int(text)


def write(task: Task) -> None:
    file = task.options.simulate
    if file is None:
        return
    import jax

    from jaxos.batching.files import File
    from jaxos.paths.tables import writing
    from jaxos.simulation import columns_of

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
