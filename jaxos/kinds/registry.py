"""Every kind of problem. A new kind is one file in this folder, and one entry here."""

from jaxos.kinds.game import Game, InfiniteGame
from jaxos.kinds.infinite_horizon import InfiniteHorizon
from jaxos.kinds.kind import Kind, Need
from jaxos.kinds.modes import Modes
from jaxos.kinds.one_stop import OneStop
from jaxos.tracing.checked import CheckedProblem

# A problem is of the first kind that suits it.
KINDS: tuple[type[Kind], ...] = (Modes, Game, InfiniteGame, InfiniteHorizon, OneStop)


def kind_of(problem: CheckedProblem) -> Kind:
    return next(kind(problem) for kind in KINDS if kind.suits(problem))


def require(problem: CheckedProblem, call: str, *needs: Need) -> CheckedProblem:
    """`problem`, unless it lacks something that `call` needs."""
    kind_of(problem).require(call, *needs)
    return problem
