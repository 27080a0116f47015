"""The content of a saved file, and the writer and reader that each kind of result needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from jaxos.batching import archive
from jaxos.batching.identity import Identity
from jaxos.kinds.checking import check_concrete
from jaxos.methods.method import Method
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling.estimate import Estimate, assemble
from jaxos.tracing.checked import CheckedProblem

Result = TypeVar("Result")


@dataclasses.dataclass
class Record:
    """A JSON header and named arrays, which a writer fills and a reader takes apart."""

    file: str  # Its name, for messages.
    header: archive.Header = dataclasses.field(default_factory=dict)
    arrays: dict[str, Any] = dataclasses.field(default_factory=dict)
    verify: bool = True  # Whether a reader refuses another problem than the one that was solved.
    method: Method | None = None  # For a reader, the user's own, whose code no file holds.

    def put_identity(self, identity: Identity | None) -> None:
        """Say which problem the numbers are for. What came from an older file may not know."""
        if identity is not None:
            self.header["problem"] = dataclasses.asdict(identity)

    def identity_of(self, problem: CheckedProblem) -> Identity | None:
        """What `put_identity` stored, once it is known to be that of `problem`."""
        if "problem" not in self.header:
            return None
        identity = Identity(**self.header["problem"])
        if self.verify and (difference := identity.difference(problem)):
            raise ValueError(
                f"{self.file} was saved for another problem: this one differs in its {difference}. "
                "Give the problem that was solved. With verify=False the file opens for any "
                "problem of its shape, and its numbers are still those of the one that was solved."
            )
        return identity

    def put_arrays(self, owner: object, names: tuple[str, ...]) -> None:
        """Store the attributes of `owner` that have these `names`."""
        self.arrays |= {name: getattr(owner, name) for name in names}

    def put_estimate(self, name: str, estimate: Estimate) -> None:
        """Store the mean, the standard error and the degrees of freedom as rows of one array."""
        parts = np.broadcast_arrays(estimate.mean, estimate.stderr, estimate.dof)
        self.arrays[name] = np.array(parts)

    def estimate(self, name: str) -> Estimate:
        return assemble(*self.arrays[name])


def check_problem_to_load(problem: Problem | Switching | Control | None) -> CheckedProblem:
    if problem is None:
        raise TypeError("A file holds no code. Give the problem too, as in load(path, problem).")
    under_jit_use = "a Fit loaded outside"  # The advice in the error for a traced problem.
    return check_concrete("load", under_jit_use, problem, needs_finite=False)


@dataclasses.dataclass(frozen=True)
class Codec(Generic[Result]):
    """How one kind of result is saved.

    A reader need not look for damage. Whatever it raises is reported as a damaged file, unless the
    message begins with `record.file`.

    Attributes:
        kind: The name of this kind of result in the header.
        holds: The class of the result.
        write: `write(record, result)` fills an empty record.
        read: `read(record, problem)` gives the result back.
        check_problem: Makes the reader's `problem` from the second argument of `load`.
    """

    kind: str
    holds: type[Result]
    write: Callable[[Record, Result], None]
    read: Callable[[Record, Any], Result]
    check_problem: Callable[[Any], object] = check_problem_to_load
