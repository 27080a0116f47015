"""Moves that a reward of minus infinity forbids, and the modes from which a plan can still finish.

A move that is forbidden on some date in every state, as by a seasonal limit, may make earlier moves
useless too. Interval arithmetic finds those moves inside the program, so they may depend on
`params`. A move that is forbidden only in some states is just left out where that is so.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, Bool

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.problem.moves import Moves
from jaxos.tracing.graphs import inner
from jaxos.tracing.intervals import Interval, image
from jaxos.tracing.path import OnePath


def holds_infinity(tree: Tree) -> bool:
    """Whether any leaf of `tree` that is not traced has an infinite entry."""
    concrete = [leaf for leaf in jax.tree.leaves(tree) if not checks.is_traced(leaf)]
    floats = [leaf for leaf in concrete if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    return any(np.isinf(np.asarray(leaf)).any() for leaf in floats)


def _writes_infinity(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        literals = [np.asarray(atom.val) for atom in equation.invars if isinstance(atom, Literal)]
        if holds_infinity(literals) or equation.primitive.name == "log":  # As in log(is_open).
            return True
        if any(map(_writes_infinity, inner(equation))):
            return True
    return False


def may_be_infinite(reward: ClosedJaxpr) -> bool:
    """Whether the traced `reward` looks as if it could give an infinity on purpose."""
    return holds_infinity(reward.consts) or _writes_infinity(reward.jaxpr)


def usable_moves(path: OnePath, moves: Moves) -> Bool[Array, "dates degree modes"]:
    """At each date, the moves after which a plan can reach the end and make no forbidden move."""
    any_state = jax.tree.map(Interval.anything, path.state)
    minimize = path.problem.minimize

    def one_date_back(can_finish: Bool[Array, " modes"], t: Date) -> tuple[Array, Array]:
        reward = image(path.reward, any_state, Interval.exactly(t))
        forbidden = reward.low == jnp.inf if minimize else reward.high == -jnp.inf
        usable = moves.usable(t) & can_finish[moves.targets] & ~forbidden
        return usable.any(axis=0), usable

    if path.problem.steps is None:
        # A plan must be able to go on for ever, so go back until no more modes drop out.
        def one_more(found: tuple[Array, Array]) -> tuple[Array, Array]:
            return found[1], one_date_back(found[1], jnp.int32(1))[0]

        every = jnp.asarray(moves.viable[-1])
        _, lasting = lax.while_loop(
            lambda found: (found[0] != found[1]).any(), one_more, (~every, every)
        )
        return lax.broadcast(one_date_back(lasting, jnp.int32(1))[1], (len(moves.allowed),))
    dates = jnp.arange(len(moves.allowed), dtype=jnp.int32)
    _, usable = lax.scan(one_date_back, jnp.asarray(moves.viable[-1]), dates, reverse=True)
    return usable
