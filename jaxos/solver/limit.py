"""`Limit`: what `continuous` found, and how it reads."""

import dataclasses

from jaxos.solver import report
from jaxos.solver.solution import Solution


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Limit(report.Report):
    """The result of `continuous`: the value as the step shrinks to nothing. It prints as a report.

    Attributes:
        value: The extrapolated value.
        interval: `value` with both errors below. It rests on an estimate, and is no bound.
        order: The leading power of the step in the error, 0.5, 1 or 2, or None if none was found.
        sampling_error: What the solutions' own intervals add to each side, at `confidence`.
        extrapolation_error: The estimate of what extrapolation leaves, below and above.
        steps: The numbers of steps that were solved.
        solutions: A `Solution` for each of them.
        converged: Whether the interval is reliable and as narrow as asked.
        reliable: False if the values did not settle, or a solution is not reliable.
        note: What limits the interval, and whatever else was unusual.
        confidence: The level of `sampling_error`.
        seconds: The time taken, compilation included.

    >>> def put(steps):
    ...     return jaxos.models.put(dates=steps)
    >>> print(jaxos.continuous(jax.random.key(0), put, rtol=0.03, steps=2))
    value      4...
    interval   [4.4..., 4.5...] at 95%
    order      1
    ...
    """

    value: float
    interval: tuple[float, float]
    order: float | None
    sampling_error: float
    extrapolation_error: tuple[float, float]
    steps: tuple[int, ...]
    solutions: tuple[Solution, ...]
    converged: bool
    reliable: bool
    note: str
    confidence: float
    seconds: float

    def _rows(self) -> list[report.Row]:
        below, above = self.extrapolation_error
        rows = [
            ("value", report.value_text(self.value, self.interval)),
            report.interval_row(self.interval, self.confidence),
            ("order", "not found" if self.order is None else f"{self.order:g}"),
            ("sampling", f"± {self.sampling_error:.2g}"),
            ("step bias", f"-{below:.2g} to +{above:.2g} remains, an estimate and not a bound"),
        ]
        for steps, solution in zip(self.steps, self.solutions, strict=True):
            rows.append((f"{steps} steps", report.interval_text(solution.interval)))
        rows.append(("work", f"{self.seconds:.1f} s"))
        rows.append(("converged", report.converged_text(self.converged, self.note)))
        if self.converged and self.note:
            rows.append(("note", self.note))
        return rows
