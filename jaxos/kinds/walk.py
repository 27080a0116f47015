"""What goes into a walk, and what comes out.

A walk follows a rule and the best plan in hindsight along the same paths, and subtracts a
martingale from both. That leaves the mean of the rule as it was, a lower bound on the optimum, and
makes the mean of the best plan an upper bound: the dual bound of Rogers, and of Haugh and Kogan.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxos.aliases import AnyArray, Batch, Date, KeyData, Tree
from jaxos.kinds.reliability import Diagnostics
from jaxos.kinds.rounding import Sensitivities
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.fission import scan_in_batches
from jaxos.tracing.importance import ImportanceSampler, ShiftedPath
from jaxos.tracing.inner_samples import InnerSamples

if TYPE_CHECKING:
    from jaxos.kinds.kind import FittedDate

Choice: TypeAlias = PyTree[Array]
"""A decision for each path, in its kind's own form: whether to stop, or the index of a move."""

_Carry = TypeVar("_Carry")


class Backup(NamedTuple):
    """The result of a Bellman step."""

    value: Float[Array, "*outputs_and_batch"]
    choice: Choice


class Martingale(Protocol):
    """The martingale whose increments are `value` less its `expected` value, one date earlier."""

    @property
    def floor(self) -> Float[AnyArray, ""]:
        """No reward at or below this is worth stopping for."""

    @property
    def samples(self) -> InnerSamples:
        """How its inner means are taken."""

    def at(self, t: Date) -> "FittedDate":
        """The value function behind it."""

    def centre(self, t: Date) -> Array:
        """The constant that `value` and `expected` leave out at date `t`."""

    def value(self, state: Tree, t: Date, reward: Array) -> Backup:
        """The learned value of `state` at date `t`, and the fit's own choice."""

    def expected(self, keys: KeyData, state: Tree, t: Date, batch: Batch) -> Array:
        """An unbiased estimate of the mean of `value` at date `t`, from `state` a date earlier."""


class Situation(NamedTuple):
    """What a rule decides on."""

    state: Tree
    t: Int[Array, "..."]  # With no last date, each path's own age.
    reward: Array | None
    fitted_choice: Choice  # That of the martingale's value function, or None if there is none.
    mode: Int[Array, "*batch"] | None = None
    worth: Float[Array, "..."] | float = 1.0  # What a payment of 1 counts for at date 0.


class Decision(NamedTuple):
    """What a rule answers."""

    choice: Choice
    memory: Tree
    fault: Float[Array, "*batch"] | float  # NaN after a fault, and else 0.


class Entry(NamedTuple):
    """One date's decision as users see it, and what it pays.

    Attributes:
        action: 1 for the holder's stop, -1 for the other side's, and else 0. With modes, the change
            in `mode`, or NaN for a move that cannot be made.
        mode: After the move, as in `Moves.shown`. Without modes, 0.
        cash: As of this date.
    """

    action: Float[Array, "*batch"]
    mode: Int[Array, "*batch"]
    cash: Float[Array, "*batch"]


Decide = Callable[[Tree, Situation], tuple[Choice, Tree, Float[Array, "*batch"] | float]]
"""`(memory, situation) -> Decision`: a rule on a batch of paths."""


def fitted_rule(memory: Tree, now: Situation) -> Decision:
    """The rule of the martingale's own value function."""
    return Decision(now.fitted_choice, memory, fault=0.0)


@dataclasses.dataclass(frozen=True)
class Walk:
    """What `follow` is to do. Make it inside a traced function.

    Attributes:
        martingale: The control variate. With none, the best plan is perfect foresight.
        decide: The rule.
        sensitivities: Given only if the result should say how much rounding can move it.
        differentiable: Whether to carry the likelihood of the noise, for its derivative.
        baseline: A number near the value, which lowers the variance of that derivative.
        importance: Shifts the noise. Only the paper's own problem takes it.
        together: The dates in one batch, where there is a last date. See `every_date`.
    """

    dynamics: Dynamics
    martingale: Martingale | None
    decide: Decide = fitted_rule
    sensitivities: Sensitivities = dataclasses.field(default_factory=Sensitivities)
    differentiable: bool = False
    baseline: Float[Array, ""] | float = 0
    importance: ImportanceSampler | None = None
    together: int = 1

    def follow(self, keys: KeyData, lanes: int, memory: Tree = None) -> "WalkResult":
        """Take `lanes` fresh lanes of each block to the end. `memory` is the rule's at first."""
        return self.dynamics.problem.decisions.follow(self, keys, lanes, memory)


class Visit(NamedTuple):
    """One date of a walk, as its horizon shows it to a ledger."""

    walk: Walk
    now: Situation
    t: Date  # What the problem's functions are called with. `now.t` counts the path's steps.
    reward: Array
    choice: Choice  # The rule's.
    worth: Float[Array, "..."] | float  # What a payment of 1 counts for.
    may_stop: Bool[Array, "..."]
    must_stop: Bool[Array, "..."]
    is_last: Bool[Array, ""]
    floor: Float[AnyArray, ""] | float = -jnp.inf  # As in `Martingale`.
    drift: Tree = None  # Of the state. See `jaxos.kinds.rounding`.


class Score(NamedTuple):
    """What the plans of a path have made. The fields are as in `WalkResult`."""

    earned: Float[Array, "*batch"]
    best: Float[Array, "*batch"]
    worst: Float[Array, "*batch"]
    rounding_sensitivity: Float[Array, "*batch"]
    strayed: Bool[Array, "*batch"]


class Ledger(Protocol):
    """What the rule, and the best plans in hindsight, have made so far on each path. A pytree."""

    @property
    def mode(self) -> Int[Array, "*batch"] | None:
        """The one that the rule is in, if there are modes."""

    @property
    def over(self) -> Bool[Array, "*batch"]:
        """Whether the rule has ended the path."""

    def credited(self, amount: Float[Array, "*outputs_and_batch"]) -> Self:
        """With `amount` paid to each plan that still goes on, by the mode that it is in."""

    def after(self, visit: Visit) -> Self:
        """With the decisions of one more date."""

    def lapsed(self) -> Self:
        """If the path ends before any last date, so that a plan which goes on gets no more."""

    @property
    def score(self) -> Score:
        """Of a path that has passed its last date, or `lapsed`."""


class WalkResult(NamedTuple):
    """For each lane. All rewards are net of the martingale."""

    earned: Float[Array, "*batch"]  # By the rule.
    best: Float[Array, "*batch"]  # By the best plan in hindsight: the upper bound.
    worst: Float[Array, "*batch"]  # The lower bound. It is `earned` unless another side decides.
    rounding_sensitivity: Float[Array, "*batch"]  # See `jaxos.kinds.rounding`.
    diagnostics: Diagnostics
    strayed: Shaped[Array, "*batch"]  # Whether the rule chose an illegal move, or on what share.
    peak: Float[Array, "*batch"] | None = None  # With importance sampling, the largest raw reward,
    shifted: ShiftedPath | None = None  # and what was done to the noise.
    memory: Tree = None  # The rule's, after the last date.


def every_date(
    dynamics: Dynamics,
    arrive: Callable[[Date, _Carry], _Carry],
    visit: Callable[[Date, _Carry], _Carry],
    carry: _Carry,
    together: int = 1,
) -> _Carry:
    """`visit(t, carry)` at each date, after `arrive(t, carry)` at all but date 0.

    Up to `together` dates are one batch, in all that does not have to wait for the date before.
    """
    steps = dynamics.steps

    def later_date(carry: _Carry, t: Date) -> tuple[_Carry, None]:
        return visit(t, arrive(t, carry)), None

    def any_date(t: Date, carry: _Carry) -> _Carry:
        t = jnp.asarray(t, jnp.int32)
        return visit(t, lax.cond(t > 0, arrive, lambda _, same: same, t, carry))

    # A branch would make a GPU wait for the host at each date, so date 0 gets its own code there.
    # A CPU takes the branch, which compiles `visit` only once.
    if together == 1 and not dynamics.problem.for_accelerator:
        return lax.fori_loop(0, steps + 1, any_date, carry)
    dates = jnp.arange(1, steps + 1, dtype=jnp.int32)
    return scan_in_batches(later_date, visit(jnp.int32(0), carry), dates, together)[0]


def with_score(samples: Array, likelihood: Array | None, baseline: Array | float = 0) -> Array:
    """`samples`, with the likelihood-ratio term added to their derivative.

    `likelihood` is 1 in value. A `baseline` near the mean of `samples` lowers the term's variance.
    """
    if likelihood is None:
        return samples
    return samples + (likelihood - 1) * lax.stop_gradient(samples - baseline)


def above_floor(payoff: Array, floor: AnyArray | float, is_last: Bool[Array, ""]) -> Array:
    """`payoff`, with the dates left out on which a stop cannot be best.

    If the last date pays at least `floor`, no earlier date that pays no more need count, as when an
    option is out of the money. Raising the last payoff to `floor` makes that so, and can only raise
    the upper bound.
    """
    earlier = jnp.where(payoff <= floor, -jnp.inf, payoff)
    return jnp.where(is_last, jnp.maximum(payoff, floor), earlier)
