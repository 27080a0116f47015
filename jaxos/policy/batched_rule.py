"""`Rule`, which decides for one path, and the same on batches, held to what the problem allows."""

import abc
import contextlib
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.kinds.walk import Decision, Situation
from jaxos.limits import Cost
from jaxos.problem.laws import law_of
from jaxos.problem.noise import Keys
from jaxos.sampling import streams
from jaxos.tracing.batched import Batched
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, settled

Mode = Int[Array, ""]

_USER_RULE_WORK = 10  # A user's rule is not measured. Each decision counts as this many operations.
_KEY_WORDS = 2
_MODE = DATE  # Both are integer scalars.


def nan_or_zero(number: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """Keeps only whether `number` is NaN, so that it can be added to a result."""
    return jnp.where(jnp.isnan(number), jnp.nan, 0)


class Rule(abc.ABC):
    """A policy as a pytree that decides for one path. `as_rule` makes one."""

    has_memory: ClassVar[bool] = False

    def init(self, key: Key) -> Tree:
        """The memory before date 0."""
        return ()

    @abc.abstractmethod
    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        """Whether to stop or, from the user's `mode`, the next mode."""

    def cost(self, dates: float) -> Cost:
        """The cost of deciding on one path at this many dates."""
        return Cost(work=_USER_RULE_WORK * dates, memory=0, cache_bytes=0)

    def errors(self) -> contextlib.AbstractContextManager[None]:
        """A context that rewords the faults of the rule's own problem."""
        return contextlib.nullcontext()


class BatchedRule:
    """`rule` on batches of paths. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, rule: Rule) -> None:
        self._dynamics = dynamics
        self._decisions = dynamics.problem.decisions
        self._rule = rule
        key = law_of(Keys()).shape(None)
        modes = jax.eval_shape(self._decisions.mode_arguments, _MODE)
        situation = (dynamics.problem.given_state, DATE, *modes)
        # A memory may start as an integer and become a float. A loop needs one type throughout.
        self._memory = settled(
            jax.eval_shape(rule.init, key),
            lambda memory: jax.eval_shape(rule.decide, memory, *situation).memory,
        )
        self._init = Batched(self._init_one, key)
        self._decide = Batched(self._decide_one, self._memory, *situation)

    def init(self, keys: KeyData, paths: int) -> Tree:
        """The memory of `paths` paths in each block, each with its own key."""
        key_data = streams.bits(keys, streams.DECISIONS, 0, _KEY_WORDS, paths)
        return self._init(streams.typed(key_data))

    def decide(self, memory: Tree, now: Situation) -> Decision:
        """Whether each path stops or, with modes, the index of its move. `fault` is NaN or 0."""
        wish = self._decide(memory, now.state, now.t, *self._decisions.mode_arguments(now.mode))
        return wish._replace(choice=self._decisions.legal_choice(self._dynamics, wish.choice, now))

    def _init_one(self, key: Key) -> Tree:
        return self._cast(self._rule.init(key))

    def _decide_one(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        decision = self._rule.decide(memory, state, t, mode)
        return Decision(
            choice=decision.choice,
            memory=self._cast(decision.memory),
            fault=nan_or_zero(decision.fault),
        )

    def _cast(self, memory: Tree) -> Tree:
        def cast(leaf: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
            # A random key has no `astype`, and needs none.
            return leaf if leaf.dtype == like.dtype else leaf.astype(like.dtype)

        return jax.tree.map(cast, memory, self._memory)
