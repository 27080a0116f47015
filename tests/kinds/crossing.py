"""One tiny problem of every kind, with its right answers, for the two tests that cross the kinds.

Every problem sees independent `Draws`. So its answers follow from sums over one draw, which are
taken here in NumPy and float64, with no help from jaxos.

To add a kind, subclass `Kind` and list it in `kinds_of`. Both tests then expect every call to work
on it, unless the call's entry says that it refuses that kind.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from known import KEY, SURE

import jaxos

STEPS = 3
HIGH = 0.55  # The simple rule acts on any draw above this.
LOW = 0.15  # In a game, the other side's simple rule cancels on any draw below this.


def midpoints(count):
    return (np.arange(count) + 0.5) / count


@dataclasses.dataclass(frozen=True)
class Draws:
    """What is drawn at each date, and what it pays. The functions take JAX or NumPy arrays.

    Attributes:
        noise: Its law, for jaxos.
        outcomes: Equally likely values of the noise, for the right answers.
        state: The state that a value of the noise leads to.
        start: The state at date 0.
        reward, running: What a state pays, for a stop and for going on.
        fee: In a game, what cancelling costs on top of twice the reward.
    """

    noise: Any = dataclasses.field(default_factory=jaxos.Uniform)
    outcomes: np.ndarray = dataclasses.field(default_factory=lambda: midpoints(2**16))
    state: Callable = lambda u: u
    start: float = 0.3
    reward: Callable = lambda x: x
    running: Callable = lambda x: 0.05 + 0.1 * x
    fee: float = 0.1

    @property
    def states(self):
        return self.state(self.outcomes)


UNIFORM = Draws()
THREE_OUTCOMES = Draws(
    noise=jaxos.Choice([0.25, 0.5, 0.25]),
    outcomes=np.array([0, 1, 1, 2]),
    state=lambda i: 0.1 + 0.4 * i,
)


def best(stop, go_on, state):
    return np.maximum(stop, go_on)


def by_simple_rule(stop, go_on, state):
    return np.where(state > HIGH, stop, go_on)


class Kind:
    """One stop by a last date. The rewards for stopping are multiplied by `params["scale"]`.

    The right answers maximise, and `sign` turns them into the problem's own sign.
    """

    sign = 1
    discount = 1.0
    has_running = False
    has_modes = False
    has_last_date = True

    def __init__(self, draws, idle_steps=0):
        """`idle_steps` that pay nothing may follow the last date. They change no value."""
        self.draws = draws
        self.steps = STEPS + idle_steps if self.has_last_date else None
        self._has_idle_steps = self.has_last_date and idle_steps > 0

    # The problem, for jaxos.

    @functools.cached_property
    def problem(self):
        return jaxos.Problem(
            **self.process(),
            reward=self.reward,
            minimize=self.sign < 0,
            discount=self.discount,
            running=self.running if self.has_running else None,
            cancel=self.cancel,
        )

    def process(self):
        return {
            "init": self.draws.start,
            "step": lambda state, noise, t, params: self.draws.state(noise),
            "steps": self.steps,
            "noise": self.draws.noise,
            "params": {"scale": 1.0},
        }

    def reward(self, state, t, params):
        return self._unless_idle(self.sign * params["scale"] * self.draws.reward(state), t)

    def running(self, state, t, params):
        return self._unless_idle(self.sign * self.draws.running(state), t, last=STEPS - 1)

    cancel = None

    def _unless_idle(self, amount, t, last=STEPS):
        return jnp.where(t <= last, amount, 0) if self._has_idle_steps else amount

    def latest_draw(self, state):
        return state

    def state_after(self, *draws):
        """The state once these draws have followed the start."""
        return (self.draws.start, *draws)[-1]

    def question(self, *draws):
        """What a fit is asked about the state after `draws`."""
        return self.state_after(*draws), len(draws)

    def simple_rule(self, state, t):
        return self.latest_draw(state) > HIGH

    @property
    def other_rules(self):
        """What must go with `simple_rule`, as keyword arguments."""
        return {}

    @functools.cached_property
    def solution(self):
        return jaxos.solve(KEY, self.problem, rtol=0.005, confidence=SURE)

    @property
    def fit(self):
        return self.solution.fit

    # The right answers.

    def pays(self, states, scale=1.0):
        return scale * np.broadcast_to(self.draws.reward(states), np.shape(states))

    def going_on(self, states, next_mean):
        running = self.draws.running(states) if self.has_running else 0
        return running + self.discount * next_mean + np.zeros_like(states)

    def values(self, states, next_mean, scale, choose):
        """The values of `states`, given the mean value one date later."""
        return choose(self.pays(states, scale), self.going_on(states, next_mean), states)

    def mean_value(self, t, scale=1.0, choose=best):
        """Over the draw of date `t`."""
        states = self.draws.states
        if t == STEPS:
            return self.pays(states, scale).mean()
        return self.values(states, self.mean_value(t + 1, scale, choose), scale, choose).mean()

    def right_value(self, scale=1.0, choose=best):
        """The optimum, or with another `choose`, what that rule earns."""
        start = np.float64(self.draws.start)
        next_mean = self.mean_value(1, scale, choose)
        return self.sign * float(self.values(start, next_mean, scale, choose))

    def stops(self, states, t):
        """Whether the best rule stops."""
        if t == self.problem.steps:
            return np.ones(np.shape(states), bool)
        return self.pays(states) >= self.going_on(states, self.mean_value(t + 1))

    def right_value_with_rights(self, rights, scale=1.0, choose=best):
        """With several stops, at most one on each date."""
        means = np.zeros(rights + 1)  # By the rights left.
        for states in [self.draws.states] * STEPS + [np.float64(self.draws.start)]:
            pays = self.pays(states, scale)
            means[1:] = [
                choose(pays + means[left - 1], means[left], states).mean()
                for left in range(1, rights + 1)
            ]
        return self.sign * means[rights]

    def rewards_on_every_path(self):
        """For each date, all that a stop has earned, with an axis for each date's draw."""
        stride = max(len(self.draws.outcomes) // 64, 1)
        coarse = self.draws.states.reshape(-1, stride).mean(axis=1)
        by_date = [np.float64(self.draws.start), *np.meshgrid(*[coarse] * STEPS, indexing="ij")]
        rewards = []
        accrued = np.zeros_like(by_date[-1])
        for t, states in enumerate(by_date):
            rewards.append(accrued + self.discount**t * self.pays(states))
            accrued = accrued + self.discount**t * self.going_on(states, 0)
        return np.array(rewards)

    def right_terms(self, depth):
        """L_1 to L_depth of the expansion."""
        level = self.rewards_on_every_path()
        terms = []
        for _ in range(depth):
            maximum = level.max(axis=0)
            terms.append(maximum.mean())
            for t in range(STEPS + 1):
                level[t] -= maximum.mean(axis=tuple(range(t, STEPS)), keepdims=True)
        return self.sign * np.array(terms)


class RunningCosts(Kind):
    """With `running` and `discount`. It minimises, so that a lost sign shows."""

    sign = -1
    discount = 0.8
    has_running = True


class NoLastDate(Kind):
    discount = 0.5
    has_running = True
    has_last_date = False

    def mean_value(self, t, scale=1.0, choose=best):
        states = self.draws.states
        mean = 0.0
        for _ in range(40):  # The discount then leaves an error of 1e-12.
            mean = self.values(states, mean, scale, choose).mean()
        return mean


class Modes(Kind):
    """Two draws can be taken. The mode counts those that have been."""

    has_modes = True

    @functools.cached_property
    def problem(self):
        def reward(state, mode, next_mode, t, params):
            return jnp.where(next_mode > mode, self.reward(state, t, params), 0)

        moves = [(0, 0), (0, 1), (1, 1), (1, 2), (2, 2)]
        return jaxos.Switching(**self.process(), reward=reward, moves=moves)

    def question(self, *draws):
        return *super().question(*draws), 0

    def simple_rule(self, state, t, mode):
        return jnp.where((state > HIGH) & (mode < 2), mode + 1, mode)

    def right_value(self, scale=1.0, choose=best):
        return self.right_value_with_rights(2, scale, choose)


class Oracle(Kind):
    """From a sampler of whole paths. The state is the path so far, with zeros after it."""

    @functools.cached_property
    def problem(self):
        return jaxos.from_paths(
            self.sample, self.reward, self.steps, init=self.draws.start, params={"scale": 1.0}
        )

    def sample(self, key, path, t, params):
        drawn = self.draws.state(jax.random.uniform(key, path.shape))
        return jnp.where(jnp.arange(len(path)) > t, drawn, path)

    def reward(self, path, t, params):
        return super().reward(path[t], t, params)

    def latest_draw(self, path):
        return path[jnp.count_nonzero(path) - 1]

    def state_after(self, *draws):
        return np.pad([self.draws.start, *draws], (0, STEPS - len(draws)))


class Game(Kind):
    """The other side may cancel, for twice the reward and a fee. That pays after a low draw."""

    def cancel(self, state, t, params):
        return 2 * self.reward(state, t, params) + self.draws.fee

    @property
    def other_rules(self):
        return {"cancel_policy": lambda state, t: state < LOW}

    def values(self, states, next_mean, scale, choose):
        stop = self.pays(states, scale)
        cancel = 2 * stop + self.draws.fee
        go_on = self.going_on(states, next_mean)
        cancels = cancel < go_on if choose is best else states < LOW
        return choose(stop, np.where(cancels, cancel, go_on), states)


class GameWithNoLastDate(Game, NoLastDate):
    pass


def kinds_of(draws):
    """Every kind of problem, on `draws`."""
    return {
        "one stop": Kind(draws),
        "running and discount": RunningCosts(draws),
        "modes": Modes(draws),
        "no last date": NoLastDate(draws),
        "oracle": Oracle(draws),
        "game": Game(draws),
        "game with no last date": GameWithNoLastDate(draws),
    }
