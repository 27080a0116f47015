"""The content of a saved file."""

import dataclasses
from typing import Any

import numpy as np

from jaxos.batching import archive
from jaxos.batching.identity import Identity
from jaxos.methods.method import Method
from jaxos.sampling.estimate import Estimate, assemble
from jaxos.tracing.checked import CheckedProblem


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
