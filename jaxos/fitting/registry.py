"""Every kind of fit. A new kind is one file in this folder, and one entry here."""

from jaxos.fitting.approximator import Approximator
from jaxos.fitting.grid import Grid
from jaxos.fitting.network import Network
from jaxos.fitting.shallow import Shallow
from jaxos.fitting.spline import Spline
from jaxos.tracing.checked import CheckedProblem

# In the order that a search tries those that suit a problem. The network suits all, and comes last.
_IN_ORDER: tuple[type[Approximator], ...] = (Spline, Grid, Shallow, Network)

APPROXIMATORS = {approximator.name: approximator for approximator in _IN_ORDER}


def suitable_approximators(problem: CheckedProblem) -> list[Approximator]:
    found = (approximator.for_problem(problem) for approximator in APPROXIMATORS.values())
    return [approximator for approximator in found if approximator is not None]


def default_approximator(problem: CheckedProblem) -> Approximator:
    """For a fit that no pilot run will judge."""
    return next(
        each
        for each in suitable_approximators(problem)
        if each.sees_enough(problem) and not (each.needs_pilot or each.comes_second(problem))
    )
