"""What a method tells the core about itself. These are data, and all have defaults or are costs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Tree
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import POINTS

BLOCK = 16  # The training paths that share their inner samples.
PLAIN = 4  # The first paths of each block, whose noise is left as it is.
OWN_STEP = 1  # As a number of inner samples: only the step that the path takes, less a hedge.
PLAIN_BLOCKS = 128  # Those that show where nodes should lie.

_Inputs = Float[Array, "inputs paths"]
_Terms = Float[Array, "terms paths"]
_Weights = Float[Array, " paths"]
Found = tuple[Int[Array, " paths"], Bool[Array, " paths"]]


class Work(NamedTuple):
    """A method's costs for one path, in the operations of `jaxos.limits` and in numbers held."""

    value: float  # To predict.
    regression: float  # What it adds to a regression.
    widest: int  # The most numbers that a prediction holds at once.
    held: int = 0  # Those that a regression holds, beside the inputs.
    update: float = 0  # What it adds to one of the `updates`,
    minibatched: bool = False  # and whether those read only a minibatch of the paths.


class Exploration(NamedTuple):
    """How the noise of the training paths in a block is changed, so that they reach the tails."""

    factor: Float[np.ndarray, " BLOCK"]  # For each normal number.
    shift: Float[np.ndarray, " BLOCK"]  # Of the whole path, in its standard deviations.


class Nodes(NamedTuple):
    """Training states that a method chooses for itself. `regress` gets them in order.

    Attributes:
        size: How many there are at each date.
        layout: From the inputs of a sample of paths, weights that say where one date's nodes lie.
            `regress` starts from them.
        states: `(layout, like, index)` gives the nodes with these numbers. What the method does not
            read of a state is as in `like`.
        middle: From a layout, the number of a node that is typical of the paths.
        scouts: Gives the states of more paths, which `layout` gets after the plain ones.
        blocks: Of plain paths. Every device follows the same ones.
        find: Where each state can have a node of its own, `(layout, inputs)` gives the number of
            the nearest, and whether that is the very state.
    """

    size: int
    layout: Callable[[_Inputs], Tree]
    states: Callable[[Tree, Tree, Int[Array, " paths"]], Tree]
    middle: Callable[[Tree], Int[Array, ""]]
    scouts: Callable[[Dynamics], Tree] | None = None
    blocks: int = PLAIN_BLOCKS
    find: Callable[[Tree, _Inputs], Found] | None = None


class Basis(NamedTuple):
    """The functions that a prediction is a linear combination of.

    With no last date they allow policy iteration. Value iteration takes many more regressions.

    Attributes:
        terms: How many there are.
        at: `(weights, inputs)` gives their values.
        iterations: The most regressions of policy iteration.
        path_weights: `(values, targets, plain)` gives each path's weight, if they differ.
    """

    terms: int
    at: Callable[[Tree, _Inputs], _Terms]
    iterations: int
    path_weights: Callable[[_Terms, Array, _Weights], _Weights] | None = None


class SharedValue(NamedTuple):
    """A fit of each date's value itself, which is linear in one basis for all outputs.

    It gives the martingale, whose inner samples then take no Bellman step.

    Attributes:
        basis: `(weights, inputs)` gives its functions.
        coefficients: Picks those of the value out of the weights.
        work: The operations in `basis` for one path.
    """

    basis: Callable[[Tree, _Inputs], _Terms]
    coefficients: Callable[[Tree], Float[Array, "outputs terms"]]
    work: float


class Needs(NamedTuple):
    """How a method is best trained and sampled.

    Attributes:
        nodes: Its own training states. With none, it learns from simulated paths,
        exploration: whose noise may be changed.
        basis: For a problem with no last date.
        extra_updates: What the first regression of a fresh fit gets on top of `updates`.
        smooth: Whether inner means that are exact for cubics pay.
        points: The inner samples in one round of the bounds.
        curvature_inner: Those for a second derivative. More pay only where the fit is very close.
        common_in_ladders: How many weights, from the first, are the same for the cases of a
            `ladder`. With any, its inputs must depend on the state alone.
        hedge: `(weights, inputs, moves)` gives each path's gain, linear in `Regression.moves`.
            With one, the targets are the paths' own cash flows, and there are no inner samples.
        shared_value: With it, `regress` also gets the value at each state.
    """

    nodes: Nodes | None = None
    exploration: Exploration | None = None
    basis: Basis | None = None
    extra_updates: int = 0
    smooth: bool = False
    points: int = POINTS
    curvature_inner: int = 2 * POINTS
    common_in_ladders: int = 0
    hedge: Callable[[Tree, _Inputs, Float[Array, "moves paths"]], _Weights] | None = None
    shared_value: SharedValue | None = None
