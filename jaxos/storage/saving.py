"""`save` and `load`, and the list of what they take."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxos import calls, checks, format1
from jaxos.batching import archive
from jaxos.batching.files import File, FilePath
from jaxos.methods.method import Method, check_method
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.solver.refinement import Maker
from jaxos.storage import expansions, fits, limits, paths, solutions
from jaxos.storage.record import Codec, Record

CODECS: tuple[Codec[Any], ...] = (
    fits.FIT,
    solutions.SOLUTION,
    solutions.INDEX,
    limits.LIMIT,
    expansions.EXPANSION,
    expansions.LEVELS,
    paths.SOLUTION,
    paths.POLICY,
)
_BY_CLASS = {codec.holds: codec for codec in CODECS}
_BY_KIND = {codec.kind: codec for codec in CODECS}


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
    codec = _BY_CLASS.get(type(fit_or_solution))
    if codec is None:
        raise TypeError(
            "save takes a Fit or a Solution, an Expansion, its levels, an Index, a Limit, "
            f"a PathSolution or its policy, not {checks.describe(fit_or_solution)}."
        )
    record = Record(file=str(target), header={"kind": codec.kind})
    codec.write(record, fit_or_solution)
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
        codec = _BY_KIND[header["kind"]]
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
