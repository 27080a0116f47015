"""`Solution`: what `solve` found, and how it reads."""

import dataclasses

import numpy as np

from jaxos import calls
from jaxos.expansion.expanding import Expansion
from jaxos.fitting.result import CancelPolicy, Fit, FittedPolicy, rule_inside
from jaxos.methods.method import Method
from jaxos.sampling.estimate import Estimate
from jaxos.solver import report
from jaxos.solver.history import History


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(report.Report):
    """The result of `solve`, in the problem's own sign. It prints as a short report.

    Attributes:
        value: The middle of `lower` and `upper`.
        interval: The pair that holds the optimum with probability `confidence`.
        lower, upper: The two bounds. What `policy` earns is `lower` for a reward, and `upper` for
            a cost. With `cancel`, it is what `policy` can be sure of.
        expansion: The terms of the expansion around the fit, which give the other bound. The
            report's `depth` is their number.
        fit: The learned value function.
        converged: Whether the interval is as narrow as asked, on a sample that supports it.
        reliable: False if the payoff was too rare or too heavy-tailed for the sample.
        note: What limits the interval, when it has not converged.
        confidence: The interval's level.
        paths: The outer paths behind `lower` and `upper`.
        seconds: The time taken, compilation included.
        method: What was used, with its sizes. It prints as the code that makes it.
        history: A row for each round.

    >>> solution = jaxos.solve(jax.random.key(0), jaxos.models.iid_uniform(4))
    >>> print(solution)
    value      0.741...
    interval   [0.741..., 0.74...] at 95%
    ...
    """

    value: float
    interval: tuple[float, float]
    lower: Estimate
    upper: Estimate
    expansion: Expansion
    fit: Fit
    converged: bool
    reliable: bool
    note: str
    confidence: float
    paths: int
    seconds: float
    method: Method
    history: History

    @property
    def policy(self) -> FittedPolicy:
        """The rule: `policy(state, t)` is True to stop. With no last date it needs no `t`.

        With modes, `policy(state, t, mode)` gives the next mode.
        """
        return self.fit.policy

    @property
    def cancel_policy(self) -> CancelPolicy | None:
        """The other side's rule, `cancel_policy(state, t) -> bool`, or None without `cancel`."""
        return self.fit.cancel_policy

    @property
    @calls.public
    def rights(self) -> np.ndarray | None:
        """For `multiple` with no `at_least`: what each right adds to the value, by the fit."""
        problem = rule_inside(self.fit).problem
        rights = problem.decisions.rights
        if not rights or rights.at_least:
            return None
        # The modes with no right left, one left, and so on up to all that can be used.
        modes = rights.wait * np.arange(rights.most_stops, -1, -1)
        values = self.fit.value(problem.path().init(), 0, modes)
        return np.pad(np.diff(values), (0, rights.count - rights.most_stops))

    def _rows(self) -> list[report.Row]:
        rows = [
            ("value", report.value_text(self.value, self.interval)),
            report.interval_row(self.interval, self.confidence),
            ("lower", str(self.lower)),
            ("upper", str(self.upper)),
        ]
        rights = self.rights
        if rights is not None:
            rows.append(("rights", f"{_sum_text(rights)}, by the fit"))
        depth = len(self.expansion.terms.mean)
        rows.append(("method", repr(self.method)))
        rows.append(("work", f"{self.paths:,} paths, depth {depth}, {self.seconds:.1f} s"))
        rows.append(("converged", report.converged_text(self.converged, self.note)))
        return rows


def _sum_text(terms: np.ndarray) -> str:
    """`terms` joined by plus signs. A long sum shows only its ends."""
    texts = [f"{term:.4g}" for term in terms]
    if len(texts) > 12:
        texts = [*texts[:8], "...", *texts[-3:]]
    return " + ".join(texts)
