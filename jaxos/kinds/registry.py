"""Every horizon and every way to decide. A new one is a file in this folder, and an entry here."""

from jaxos.kinds.actions import Actions
from jaxos.kinds.finite_horizon import FiniteHorizon
from jaxos.kinds.game import Game
from jaxos.kinds.horizon import Horizon
from jaxos.kinds.infinite_horizon import InfiniteHorizon
from jaxos.kinds.kind import Decisions, Need
from jaxos.kinds.modes import Modes
from jaxos.kinds.one_stop import OneStop
from jaxos.kinds.undiscounted import Undiscounted
from jaxos.tracing.checked import CheckedProblem, Kind
from jaxos.tracing.path import AnyProblem

# A problem has the first of each that suits it.
HORIZONS: tuple[type[Horizon], ...] = (FiniteHorizon, Undiscounted, InfiniteHorizon)
WAYS_TO_DECIDE: tuple[type[Decisions], ...] = (Actions, Modes, Game, OneStop)


def classify(given: AnyProblem) -> Kind:
    return Kind(
        horizon=next(horizon for horizon in HORIZONS if horizon.suits(given)),
        decisions=next(decisions for decisions in WAYS_TO_DECIDE if decisions.suits(given)),
    )


def require(problem: CheckedProblem, call: str, *needs: Need) -> CheckedProblem:
    """`problem`, unless it lacks something that `call` needs."""
    problem.decisions.require(call, *needs)
    problem.horizon.require(call, *needs)
    if Need.PLAIN_REWARD in needs and problem.has_running_or_discount:
        raise ValueError(
            f"{call} takes neither running nor discount. Use jaxos.solve, or keep the total so "
            "far in the state and discount inside reward."
        )
    if Need.ONE_STOP not in needs or Need.LAST_DATE not in needs:
        return problem
    # The calls that need both run the paper's expansion.
    if problem.given.state_discount:
        raise ValueError(
            f"{call} needs a discount that is the same in all states. Use jaxos.solve, or keep its "
            "product so far in the state and discount inside reward."
        )
    return problem.without_forbidding()
