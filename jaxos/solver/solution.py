"""`Solution`: what `solve` found, and how it reads."""

import dataclasses
import html

import numpy as np

from jaxos.expansion.expanding import Expansion
from jaxos.fitting.result import Fit, FittedPolicy, rule_inside
from jaxos.sampling.estimate import Estimate, rounded
from jaxos.tracing.path import OnePath


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `solve`, in the problem's own sign. It prints as a short report.

    Attributes:
        value: The middle of `lower` and `upper`.
        interval: The pair that holds the optimum with probability `confidence`.
        lower, upper: The two bounds. For a reward, `lower` is what `policy` earns; for a cost, `upper` is.
        expansion: The terms of the expansion around the fit, which give the other bound.
        fit: The learned value function.
        converged: Whether the interval is as narrow as asked, on a sample that supports it.
        reliable: False if the payoff was too rare or too heavy-tailed for the sample.
        note: What limits the interval, when it has not converged.
        confidence: The interval's level.
        paths: The outer paths behind `lower` and `upper`.
        seconds: The time taken, compilation included.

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

    @property
    def policy(self) -> FittedPolicy:
        """The stopping rule, `policy(state, t) -> bool`, or with modes `policy(state, t, mode) -> next_mode`."""
        return self.fit.policy

    @property
    def rights(self) -> np.ndarray | None:
        """For `multiple` with no `at_least`: what the first right is worth, and each further one, by the fit."""
        problem = rule_inside(self.fit).problem
        rights = problem.moves and problem.moves.rights
        if not rights or rights.at_least:
            return None
        values = self.fit.value(
            OnePath(problem.given).init(), 0, rights.wait * np.arange(rights.usable, -1, -1)
        )
        return np.pad(np.diff(values), (0, rights.count - rights.usable))

    def _rows(self) -> list[tuple[str, str]]:
        low, high = self.interval
        error = (high - low) / 2
        rights = [] if self.rights is None else [f"{worth:.4g}" for worth in self.rights]
        rights = rights if len(rights) <= 12 else [*rights[:8], "...", *rights[-3:]]
        return [
            ("value", rounded(self.value, error)),
            (
                "interval",
                f"[{rounded(low, error)}, {rounded(high, error)}] at {100 * self.confidence:.10g}%",
            ),
            ("lower", str(self.lower)),
            ("upper", str(self.upper)),
            *([("rights", " + ".join(rights) + ", by the fit")] if rights else []),
            (
                "work",
                f"{self.paths:,} paths, depth {len(self.expansion.terms.mean)}, {self.seconds:.1f} s",
            ),
            ("converged", "yes" if self.converged else f"no. {self.note}"),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<10} {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>"
            for name, text in self._rows()
        )
        return f"<table>{rows}</table>"
