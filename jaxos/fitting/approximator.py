"""What a kind of fit must bring: its inputs, its regression for one date, its cost and its efforts.

An approximator is a frozen dataclass that holds an architecture and no weights. For each date, its
weights are one flat `row`. Its fields and its rows are what `save` writes, under its `name`, so a
change to the meaning of either needs a new format version.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxos.aliases import Date, KeyData, Tree
from jaxos.fitting.descent import Descent
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS
from jaxos.tracing.path import OnePath

Predict = Callable[[Float[Array, "inputs paths"]], Float[Array, "*outputs paths"]]


class Effort(NamedTuple):
    """How hard to fit."""

    paths: int
    updates: int  # An optimizer's steps for each date, or 0.
    rounds: int  # Of inner samples, for each target.
    points: int = POINTS  # In each round.

    @property
    def identity(self) -> tuple[int, ...]:
        """What a checkpoint knows it by. Released ones have only the usual `points`."""
        sizes = (self.paths, self.updates, self.rounds)
        return sizes if self.points == POINTS else (*sizes, self.points)


class Regression(NamedTuple):
    """One date's data. The aim is to predict `offset + targets` from `inputs`."""

    inputs: Float[Array, "inputs paths"]
    targets: Float[Array, "outputs paths"]  # The outputs are flat: a single one is one row.
    offset: Float[Array, " outputs"]  # Kept apart, so that a large constant costs no digits.
    plain: Float[Array, " paths"]  # Weights that sum to 1, on the paths whose noise is unchanged.
    hurdles: Float[Array, " paths"] | None = None  # See `fitting.ties`, as for `steps`.
    steps: int = 0


class Fitted(NamedTuple):
    """One date's result. It predicts `centre + function(row)(inputs)`."""

    row: Float[Array, " row_size"]
    centre: Float[Array, " outputs"]


class Exploration(NamedTuple):
    """How the noise of the training paths in a block is changed, so that they reach the tails."""

    factor: Float[np.ndarray, " block"]  # For each normal number.
    shift: Float[np.ndarray, " block"]  # Of the whole path, in its standard deviations.


class ImportanceTrigger(NamedTuple):
    """The search tries importance sampling once a pilot passes both of these."""

    kurtosis: float  # Of a block's mean reward.
    work: float  # That the plain run would need.


class Approximator(abc.ABC):
    """A family of functions for one date's continuation value."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    name: ClassVar[str]
    """Its key in the header of a saved file."""

    trains_by_descent: ClassVar[bool] = False
    """Whether `fit`'s options `updates`, `hidden` and `optimizer` apply to it."""

    carries_weights_over: ClassVar[bool] = False
    """Whether a fresh fit starts each date from the weights of the date after it."""

    needs_pilot: ClassVar[bool] = False
    """Whether it fails too often to be used where no pilot run will judge it."""

    has_basis: ClassVar[bool] = True
    """Whether it gives `basis`. With no last date it is then fitted by policy iteration, and
    otherwise by value iteration, which takes many more rounds."""

    spherical_means: ClassVar[bool] = False
    """Whether it is smooth enough for inner means that are exact for cubics to pay."""

    waits_on_ties: ClassVar[bool] = False
    """Whether its residuals show its error, and that is small enough for `fitting.ties`."""

    policy_iterations: ClassVar[int] = 40
    """The most regressions in a fit with no last date."""

    importance_trigger: ClassVar[ImportanceTrigger] = ImportanceTrigger(kurtosis=4, work=1e10)

    refits_on_shifted_paths: ClassVar[bool] = False
    """Whether importance sampling needs a new fit, as the first has not seen the tails."""

    inputs: int
    """How many numbers it reads of each path."""

    outputs: tuple[int, ...]
    """`Kind.outputs`: the shape of one state's value."""

    # Whether it suits a problem.

    @classmethod
    @abc.abstractmethod
    def for_problem(cls, problem: CheckedProblem) -> Self | None:
        """The architecture for `problem`, or None if this kind of fit does not suit it."""

    def sees_enough(self, problem: CheckedProblem) -> bool:
        """Whether it reads all that the value can depend on. If not, it is only worth one try."""
        return True

    def comes_second(self, problem: CheckedProblem) -> bool:
        """Whether it is tried only once the next kind's first architecture has fallen short."""
        return False

    # Its inputs.

    @abc.abstractmethod
    def observe(self, path: OnePath, state: Tree, t: Date) -> Tree:
        """What it reads of one path's state, as an array or a list of arrays."""

    @abc.abstractmethod
    def input_rows(
        self, observed: Tree, reward: Float[Array, "*batch"]
    ) -> Float[Array, "inputs paths"]:
        """Its inputs, from `observe` of a batch of paths and from their rewards."""

    # Its function.

    @property
    @abc.abstractmethod
    def row_size(self) -> int:
        """How many numbers it keeps for one date."""

    @abc.abstractmethod
    def function(self, row: Float[Array, " row_size"]) -> Predict:
        """The function with these weights. A row of zeros must give finite values."""

    @property
    def common_in_ladders(self) -> int:
        """How many numbers at the start of a row are the same for the cases of a `ladder`.

        With none, it is not fitted in ladders. With any, its inputs must depend on the state alone.
        """
        return 0

    @property
    def terms(self) -> int:
        """How many functions `basis` gives."""
        return 0

    def basis(
        self, row: Float[Array, " row_size"], inputs: Float[Array, "inputs paths"]
    ) -> Float[Array, "terms paths"]:
        """The functions that the output is a linear combination of. Only policy iteration asks."""
        raise NotImplementedError(f"A {self.name} needs a basis, or has_basis = False.")

    # Its regression for one date.

    @abc.abstractmethod
    def regress(
        self, data: Regression, start: Float[Array, " row_size"], descent: Descent | None
    ) -> Fitted:
        """Fit one date, perhaps from the row `start`. A NaN in `data` must reach the result."""

    def initial_row(self, key: KeyData) -> Float[np.ndarray, " row_size"]:
        """What the first regression of a fresh fit starts from."""
        return np.zeros(self.row_size)

    def path_weights(
        self,
        basis: Float[Array, "terms paths"],
        targets: Float[Array, "*outputs paths"],
        plain: Float[Array, " paths"],
    ) -> Float[Array, " paths"]:
        """The weight of each path in a least-squares problem."""
        return jnp.ones_like(plain)

    def exploration(self, problem: CheckedProblem) -> Exploration | None:
        """How to change the noise of its training paths. With None, they are plain paths."""
        return None

    # Its own training states. Most kinds of fit learn from simulated paths, and need none of this.

    @property
    def node_count(self) -> int:
        """How many states it chooses for itself at each date. `regress` gets them in order."""
        return 0

    def layout(self, sample: Float[Array, "inputs paths"]) -> Float[Array, " row_size"]:
        """A row that says where one date's nodes lie, for `node_states` and as `start`."""
        raise NotImplementedError

    def node_states(
        self, row: Float[Array, " row_size"], like: Tree, index: Int[Array, " paths"]
    ) -> Tree:
        """The nodes with these numbers. What it does not read of a state is as in `like`."""
        raise NotImplementedError

    # Its cost, in the units of `jaxos.limits`.

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """The operations for one value."""

    @property
    @abc.abstractmethod
    def regression_work(self) -> float:
        """The operations that one path adds to a regression."""

    def update_work(self, problem: CheckedProblem, paths: int) -> float:
        """The operations in one of `Effort.updates`, in a regression on `paths`."""
        return 0

    @property
    @abc.abstractmethod
    def widest(self) -> int:
        """The most numbers that it holds at once for one path."""

    @property
    def held_in_regression(self) -> int:
        """The numbers that a regression holds for one path, beside its inputs."""
        return 2 * self.terms

    # Its levels of effort.

    @abc.abstractmethod
    def efforts(self, problem: CheckedProblem) -> list[Effort]:
        """Two or more levels for a CPU, each about three times as costly as the last."""

    def attempts(self, problem: CheckedProblem, first: bool) -> list[tuple["Approximator", Effort]]:
        """The fits that a search should try in turn. `first`: no regression came before."""
        efforts = self.efforts(problem)
        return [
            (self, effort) for effort in (efforts if self.sees_enough(problem) else efforts[:1])
        ]

    def extra_updates(self, problem: CheckedProblem, effort: Effort) -> int:
        """What the first regression of a fresh fit gets, on top of `effort.updates`."""
        return 0

    def inner_points(self, problem: CheckedProblem) -> int:
        """The inner samples in one round of the bounds."""
        return POINTS

    def first_rounds(self, problem: CheckedProblem) -> int:
        """The rounds of inner samples that a search starts with."""
        return 1

    def curvature_samples(self, problem: CheckedProblem) -> int:
        """The inner samples for a second derivative. More pay only where the fit is very close."""
        return 2 * POINTS

    def __str__(self) -> str:
        return self.name
