"""The rounds of a solve, as users see them."""

import sys
import time
from typing import TYPE_CHECKING, NamedTuple

from jaxos.sampling import frames
from jaxos.solver import report
from jaxos.solver.budget import Budget
from jaxos.solver.trial import Trial

if TYPE_CHECKING:
    import pandas


class Round(NamedTuple):
    """One run of the bounds, with the fit that came just before it, if any did."""

    method: str  # As the code that makes it.
    stage: str  # "fit" after a new fit, "pilot" for another small run, or "run" on fresh keys.
    paths: int
    work: float
    seconds: float  # With compilation.
    gap: float
    width: float

    def cells(self) -> list[str]:
        numbers = [
            f"{self.work:.1e}",
            f"{self.seconds:.2f}",
            f"{self.gap:.2g}",
            f"{self.width:.2g}",
        ]
        return [self.stage, f"{self.paths:,}", *numbers, self.method]

    def __str__(self) -> str:
        return "{:<5} {:>10} paths, work {}, {} s, gap {}, width {}: {}".format(*self.cells())


class History(tuple[Round, ...]):
    """The rounds of a solve. It prints as a table.

    Each has a `method`, `stage`, `paths`, `work`, `seconds`, `gap` and `width`. The stage is "fit"
    after a new fit, "pilot" for another small run, and "run" for one on fresh keys.

    >>> print(jaxos.solve(jax.random.key(0), jaxos.models.iid_uniform(4)).history)
    stage  paths     work  seconds      gap    width  method
      fit  8,192 ... Spline(paths=1024, inner=32, bounds_inner=16)...
    """

    def __repr__(self) -> str:
        header = [*Round._fields[1:], "method"]
        return report.table([header, *(row.cells() for row in self)])

    def to_pandas(self) -> "pandas.DataFrame":
        """The same rows and columns."""
        return frames.data_frame(
            (name, [getattr(row, name) for row in self]) for name in Round._fields
        )


class Log:
    """Writes the `rows` of a history, and prints them if they are `shown`."""

    def __init__(self, budget: Budget, shown: bool) -> None:
        self.rows: list[Round] = []
        self._budget = budget
        self._shown = shown
        self._last = (time.monotonic(), budget.spent, budget.fits)

    def add(self, trial: Trial, stage: str, width: float) -> None:
        """A row with all the work and the time since the last one."""
        seconds, spent, fits = self._last
        self._last = (time.monotonic(), self._budget.spent, self._budget.fits)
        row = Round(
            method=repr(trial.setting.method),
            stage="fit" if self._budget.fits > fits else stage,
            paths=int(trial.bounds_blocks) * trial.bounds_kernel.paths,
            work=self._budget.spent - spent,
            seconds=time.monotonic() - seconds,
            gap=trial.gap,
            width=width,
        )
        self.rows.append(row)
        if self._shown:
            print(row, file=sys.stderr, flush=True)
