"""A kind of problem is a horizon and a way to decide. This is the interface of the second.

The `horizon` takes paths through time, and knows nothing of what is decided on the way. The way to
decide brings the Bellman step, and keeps a ledger of what the decisions earn. So any of one goes
with any of the other. The folders above call `problem.horizon` and `problem.decisions`, and do not
ask which they have. All values are those of the rewards that the library maximises.
"""

import abc
import enum
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import AnyArray, Batch, Date, KeyData, Tree
from jaxos.kinds.walk import Backup, Choice, Entry, Ledger, Situation, Visit, Walk, WalkResult
from jaxos.problem.moves import Rights
from jaxos.tracing.batched import stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import InnerSamples
from jaxos.tracing.path import OnePath

# Each batch prepares the tables of all modes anew. With 400 modes, one that was small enough for
# the cache spent half its time on that. So no more than this many numbers of a sample are counted.
_WIDEST_WITH_MODES = 512


class Need(enum.Enum):
    """What a call may need of a problem. A kind refuses the call if it cannot give that."""

    ONE_STOP = enum.auto()  # The only decision is when the holder stops.
    ONE_SIDE = enum.auto()  # Only the holder decides.
    OWN_PATHS = enum.auto()  # No decision moves the state.
    LAST_DATE = enum.auto()
    KNOWN_LIFETIME = enum.auto()  # There is a last date, or one discount for all states.
    PLAIN_REWARD = enum.auto()  # There is neither `running` nor `discount`.


class FittedDate(Protocol):
    """One date of a learned value function, as a Bellman step reads it."""

    dynamics: Dynamics
    t: Date
    centre: Float[Array, "*outputs"]
    """The mean of the next date's value. Values are kept less this, so that they stay precise."""
    floor: Float[AnyArray, ""]
    """No reward at or below this is worth stopping for."""
    limits: Float[AnyArray, "2"]
    """The range that continuation values are clipped to."""

    @property
    def following(self) -> "FittedDate":
        """The next date."""

    def predict(self, state: Tree, reward: Array) -> Float[Array, "*outputs paths"]:
        """The mean of the next date's value given `state`, less `centre`."""

    def continuation(self, state: Tree, reward: Array) -> Array:
        """This date's `Decisions.continuation`."""


class Verdict(NamedTuple):
    """What a fit says of some states, each in its own mode. The values include their centre."""

    value: Float[Array, "*batch"]
    continuation: Float[Array, "*batch"]
    choice: Choice


class Load(NamedTuple):
    """What one date takes for a block of paths, apart from drawing its noise."""

    per_sample: float  # The operations for each inner sample,
    once: float  # and those that do not grow with the samples.
    held: float  # The numbers that are held for each sample of a round,
    cached: float  # and those of them that should stay in the cache.


class Terminal(NamedTuple):
    """What a fit learns from the rewards at the last date."""

    centre: Float[Array, ""]
    floor: Float[Array, ""]


class Obstacle(NamedTuple):
    """Why no sample can bound the value of a problem."""

    value: float  # Infinity, or NaN if it is unknown.
    reason: str


class Words(NamedTuple):
    """What pictures call the decisions."""

    act: str  # Any of them.
    actions: dict[int, str]  # By the sign of `Entry.action`.
    mode: str = "mode"


class Reply(NamedTuple):
    """What a user's policy must return, and the words for what can go wrong with any policy."""

    what: str = "bool"
    dtype_kinds: str = "b"
    shape: tuple[int, ...] = ()
    illegal: str = ""  # What it chose, if that cannot be done.
    no_value: str = "The state, its reward or its features hold NaN or infinity"
    no_plan: str = "No plan can reach end from that mode"


class Part(abc.ABC):
    """One half of a kind, made for one `problem`."""

    largest_block: ClassVar[float] = math.inf
    """The most lanes that should share their inner samples in the bounds."""

    def __init__(self, problem: CheckedProblem) -> None:
        self.problem = problem

    @staticmethod
    @abc.abstractmethod
    def suits(given: Any) -> bool:
        """Whether this is for the user's problem."""

    def check(self) -> None:  # noqa: B027
        """Refuse a problem that breaks the contract. Its leaves may be traced."""

    def check_concrete(self) -> None:  # noqa: B027
        """The further checks that need the values of the leaves."""

    def require(self, call: str, *needs: Need) -> None:  # noqa: B027
        """Refuse `call`, by name, if this rules out one of its `needs`."""


class Decisions(Part):
    """A way to decide."""

    moves_state: ClassVar[bool] = False
    """Whether the state depends on the decisions, so that no path shows all that can be paid."""

    @property
    def most_terms(self) -> float:
        """Of the paper's expansion. Any problem has the first, which is the dual bound."""
        return 1

    @property
    def can_shift(self) -> bool:
        """Whether importance sampling can seek out the paths on which a stop pays much."""
        return bool(self.optional_stops.any())

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one state's value."""
        return ()

    @property
    def advice_on_size(self) -> str:
        """What to tell a user whose problem is past the limits on work or memory."""
        return "Use fewer steps"

    @property
    def advice_on_gap(self) -> str:
        """A further sentence on a gap between the bounds that the driver could not close."""
        return ""

    def load(self, value: float, widest: int, paths: int, in_fit: bool) -> Load:
        """Where a prediction takes `value` operations, and holds `widest` numbers."""
        facts = self.problem.facts
        held = paths * max(facts.widest, widest)
        cached = min(held, paths * _WIDEST_WITH_MODES) if self.outputs else held
        return Load(paths * (facts.path_work + facts.feature_work + value), 0, held, cached)

    def lanes(self, value: float) -> int | None:
        """The paths in a block, if anything but the cost of their noise should decide that."""
        return None

    def adapted(self, sizes: list[dict[str, Any]], value: float) -> list[dict[str, Any]]:
        """A method's rising `sizes`, as they suit this way to decide."""
        return sizes

    def rule_work(self, value: float) -> float:
        """The operations in one decision of a fit's rule."""
        return value

    # Its functions.

    def fitted_part(self, path: OnePath) -> OnePath:
        """Of the problem's functions, those of the state that a fit reads."""
        return path

    @property
    def all_in_outputs(self) -> bool:
        """Whether the outputs stand for all of the state, so that the `fitted_part` is empty."""
        return False

    def payable(self, dynamics: Dynamics) -> Callable[[Date], Bool[Array, "*moves"]]:
        """Makes `dynamics.payable`."""
        return dynamics.allowed

    def screened(self, dynamics: Dynamics, reward: Array, payable: Bool[Array, "..."]) -> Array:
        """`Dynamics.reward`, from a `reward` that need not be finite."""
        return jnp.where(jnp.isfinite(reward), reward, jnp.where(payable, jnp.nan, 0))

    @property
    def tables(self) -> dict[str, tuple[object, ...]]:
        """What the functions do not say of the problem, by its name. Saved files hold digests."""
        return {"moves": ()}

    @property
    def outline(self) -> dict[str, Any]:
        """What the outputs stand for. Saved fits hold it."""
        return {"modes": None, "levels": None}

    # Its Bellman step.

    def targets(
        self, following: FittedDate, samples: InnerSamples, keys: KeyData, state: Tree, batch: Batch
    ) -> Array | None:
        """What a fit learns of each state, if that is not the mean of the `following` value."""
        return None

    def continuation(self, date: FittedDate, state: Tree, reward: Array) -> Array:
        """The value of going on from each state, less the date's centre: `[*outputs, *batch]`."""
        raise NotImplementedError

    @abc.abstractmethod
    def bellman(self, date: FittedDate, state: Tree, reward: Array) -> Backup:
        """The value of each state, less the date's centre, and the choice that earns it."""

    def verdict(self, date: FittedDate, state: Tree, batch: Batch, mode: Array) -> Verdict:
        """For states as users give them. The value is -inf where no plan can be completed."""
        reward = date.dynamics.reward(state, date.t, batch)
        value, choice = self.bellman(date, state, reward)
        centre = self.in_mode(stretch(date.centre, value.shape), mode)
        value = self.in_mode(value, mode) + centre
        continuation = self.in_mode(self.continuation(date, state, reward), mode) + centre
        return Verdict(
            value=jnp.where(self.reachable(date.dynamics, date.t, mode), value, -jnp.inf),
            continuation=jnp.where(self.problem.horizon.is_last(date.t), 0, continuation),
            choice=self.in_mode(choice, mode),
        )

    def reward_feature(self, reward: Array) -> Float[Array, "*batch"]:
        """One number for each path that sums up `Dynamics.reward`, for a fit to read."""
        return reward

    def ends(self, choice: Choice) -> Bool[Array, "*batch"]:
        """Whether `choice` ends the path."""
        return jnp.zeros(choice.shape, bool)

    def terminal(
        self, rewards: Float[Array, " paths"], plain: Bool[np.ndarray, " paths"]
    ) -> Terminal | None:
        """`Horizon.terminal`, where there is a last date."""
        return None

    # Its walk.

    def ledger(self, batch: Batch) -> Ledger:
        """That of paths which have not visited date 0 yet. The horizon's own walk needs it."""
        raise NotImplementedError

    def stake(self, visit: Visit) -> Float[Array, "*batch"]:
        """One number that varies with what the date can pay, for that walk's diagnostics."""
        raise NotImplementedError

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree) -> WalkResult:
        """`Walk.follow`. A way to decide whose plans cannot be found forwards brings its own."""
        return self.problem.horizon.follow(walk, keys, lanes, memory)

    @property
    def optional_stops(self) -> Bool[np.ndarray, " dates"]:
        """The dates whose own value is just the larger of the reward and that of waiting."""
        return np.zeros(self.problem.steps + 1, bool)

    @property
    def first_stop_apart(self) -> bool:
        """Whether date 0 is one of those, in any state.

        A fit has seen only one state at date 0, so derivatives make that decision apart from it.
        """
        return bool(self.optional_stops[0]) and not self.problem.may_forbid

    def first_offers(self) -> tuple[float, float]:
        """What the holder gets if either side ends the problem at date 0, or `-inf` and `inf`."""
        return -math.inf, math.inf

    def first_state(self, dynamics: Dynamics, batch: Batch) -> Tree:
        """As users see it."""
        return dynamics.start(batch)

    def initial_reward(self, dynamics: Dynamics, batch: Batch) -> Float[Array, "*batch"]:
        """The reward for a stop at date 0."""
        return dynamics.reward(dynamics.start(batch), jnp.int32(0), batch)

    def initial_value(self, values: Float[Array, "*outputs"]) -> Float[Array, ""]:
        """The one of `values` that belongs to the problem as it starts."""
        return values

    # Its choices, as users see them.

    @property
    @abc.abstractmethod
    def words(self) -> Words: ...

    @property
    def reply(self) -> Reply:
        return Reply()

    @property
    def open_dates(self) -> Bool[np.ndarray, " dates"]:
        """Those on which the holder may act."""
        return self.problem.allowed

    @property
    def rights(self) -> Rights | None:
        """What the modes count, for a problem from `multiple`."""
        return None

    @property
    def first_mode(self) -> int | None:
        """The index of the one that every path starts in."""
        return None

    @property
    def shown_modes(self) -> dict[int, int]:
        """The index of a mode for each number that `Entry.mode` can hold, in rising order."""
        return {}

    @property
    def changes(self) -> Int[np.ndarray, " changes"]:
        """All that a choice can add to `Entry.mode`, in rising order."""
        return np.zeros(0, int)

    def best_reward(self, dynamics: Dynamics, reward: Array, t: Date) -> Float[Array, "*batch"]:
        """The most of `Dynamics.reward` that any choice is paid."""
        return reward

    def reported(self, entry: Entry) -> Array:
        """What `Simulation.decisions` holds for `entry`."""
        return entry.mode

    def mode_index(self, mode: Int[AnyArray, "..."] | int | None) -> Int[AnyArray, "..."] | int:
        """The library's index for the `mode` that a user gives to a policy."""
        if mode is not None:
            raise TypeError("This problem has no modes.")
        return 0

    def in_mode(self, values: Choice, mode: Int[Array, "*batch"] | None) -> Choice:
        """From `[*outputs, *batch]`, each path's entry for the mode that it is in."""
        return values

    def reachable(
        self, dynamics: Dynamics, t: Date, mode: Int[Array, "*batch"]
    ) -> Bool[Array, "*batch"] | bool:
        """Whether a plan can be completed from `mode` at date `t`."""
        return True

    def user_choice(self, choice: Choice, mode: Int[Array, "*batch"] | None) -> Choice:
        """The library's `choice` in the form that a user's policy returns."""
        return choice

    def cancels(self, choice: Choice) -> Bool[Array, "*batch"] | None:
        """The other side's part of `choice`, if there is one."""
        return None

    def mode_arguments(self, mode: Int[Array, "*batch"] | None) -> tuple[Array, ...]:
        """What a user's policy takes after `state` and `t`."""
        return ()

    @abc.abstractmethod
    def legal_choice(self, dynamics: Dynamics, wanted: Choice, now: Situation) -> Choice:
        """The library's choice for what a user's policy `wanted`, within the problem's rules."""

    def entry(self, dynamics: Dynamics, choice: Choice, now: Situation) -> Entry:
        """What `choice` does and pays, on a path that is still going. It needs `OWN_PATHS`."""
        raise NotImplementedError
