"""`save` and `load`, and the list of what they take."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxos import calls, checks, format1
from jaxos.batching import archive
from jaxos.batching.files import File, FilePath
from jaxos.expansion.expanding import Expansion
from jaxos.expansion.levels import Levels
from jaxos.fitting.result import Fit
from jaxos.kinds.checking import check_concrete
from jaxos.methods.method import Method, check_method
from jaxos.paths.policy import PathPolicy
from jaxos.paths.solving import PathSolution
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.solver.indices import Index
from jaxos.solver.limit import Limit
from jaxos.solver.refinement import Maker, check_maker
from jaxos.solver.solution import Solution
from jaxos.storage import fits, paths, results
from jaxos.storage.record import Record
from jaxos.tracing.checked import CheckedProblem


def _check_problem(problem: Problem | Switching | Control | None) -> CheckedProblem:
    if problem is None:
        raise TypeError("A file holds no code. Give the problem too, as in load(path, problem).")
    under_jit_use = "a Fit loaded outside"  # The advice in the error for a traced problem.
    return check_concrete("load", under_jit_use, problem, needs_finite=False)


def _check_no_problem(problem: object) -> None:
    if problem is not None:
        raise TypeError("The file is from solve_paths, and fits no problem. Call load(path) alone.")


def _checked_maker(make: Maker) -> Maker:
    check_maker(make)
    return make


class _Codec(NamedTuple):
    """How one kind of result is saved.

    A reader need not look for damage. Whatever it raises is reported as a damaged file, unless the
    message begins with `record.file`.

    Attributes:
        holds: The class of the result.
        write: `write(record, result)` fills an empty record.
        read: `read(record, problem)` gives the result back.
        check_problem: Makes the reader's `problem` from the second argument of `load`.
    """

    holds: type
    write: Callable[[Record, Any], None]
    read: Callable[[Record, Any], Any]
    check_problem: Callable[[Any], object] = _check_problem


# By the name of each kind of result in the header.
_CODECS = {
    "fit": _Codec(Fit, fits.write_fit, fits.read_fit),
    "solution": _Codec(Solution, results.write_solution, results.read_solution),
    "index": _Codec(Index, results.write_index, results.read_index),
    "limit": _Codec(Limit, results.write_limit, results.read_limit, _checked_maker),
    "expansion": _Codec(Expansion, results.write_expansion, results.read_expansion),
    "levels": _Codec(Levels, results.write_levels, results.read_levels),
    "path solution": _Codec(
        PathSolution, paths.write_solution, paths.read_solution, _check_no_problem
    ),
    "path policy": _Codec(PathPolicy, paths.write_policy, paths.read_policy, _check_no_problem),
}


@calls.public
def save(path: FilePath, fit_or_solution: object) -> None:
    """Write a result to one `.npz` file, whole or not at all.

    It takes a `Fit`, a `Solution`, an `Expansion`, its levels, an `Index`, a `Limit`, a
    `PathSolution` or its policy. The problem's code is not saved. `path` may be a URL, if fsspec
    is installed.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.save("uniform.npz", jaxos.fit(jax.random.key(0), problem))
    """
    target = File("path", path)
    kind = {codec.holds: kind for kind, codec in _CODECS.items()}.get(type(fit_or_solution))
    if kind is None:
        raise TypeError(
            "save takes a Fit or a Solution, an Expansion, its levels, an Index, a Limit, "
            f"a PathSolution or its policy, not {checks.describe(fit_or_solution)}."
        )
    record = Record(file=str(target), header={"kind": kind})
    _CODECS[kind].write(record, fit_or_solution)
    target.replace(archive.pack(record.header, record.arrays))


@calls.public
def load(
    path: FilePath,
    problem: Problem | Switching | Control | Maker | None = None,
    *,
    verify: bool = True,
    method: Method | None = None,
) -> Any:
    """What `save` wrote to `path`. Given the same `problem`, its policy makes the same decisions.

    For a `Limit`, give the same `make` in place of the problem. What came from `solve_paths`
    needs neither.

    A result that holds a value is refused for another problem, unless `verify` is false. A `Fit`
    and levels open for any problem of their shape. A fit by `Custom` or another method with code of
    your own needs the same `method` again.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.save("uniform.npz", jaxos.fit(jax.random.key(0), problem))
    >>> jaxos.load("uniform.npz", problem).policy(0.9, 1)
    True
    """
    source = File("path", path)
    verify = checks.flag("verify", verify)
    header, arrays = archive.unpack(source, source.content())
    if header.get("kind") == "checkpoint":
        raise ValueError(
            f"{source} is a checkpoint. Run the same call with checkpoint= to get its result."
        )
    with _reporting_damage(source):
        if header["version"] == 1:
            header = format1.upgrade_header(header, arrays)
        codec = _CODECS[header["kind"]]
    record = Record(
        file=str(source),
        header=header,
        arrays=arrays,
        verify=verify,
        method=None if method is None else check_method(method),
    )
    checked = codec.check_problem(problem)
    with _reporting_damage(source):
        return codec.read(record, checked)


@contextlib.contextmanager
def _reporting_damage(source: File) -> Iterator[None]:
    """Blame the file for what a reader raises, unless the reader has named the file itself."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        if str(error).startswith(f"{source} "):
            raise
        raise ValueError(f"{source} is a damaged jaxos file ({error!r}).") from error
