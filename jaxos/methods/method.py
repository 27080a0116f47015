"""What a method is: one date's regression, and its prediction.

A method is a frozen dataclass with no weights in it. Users set its public fields, and
`for_problem` adds the `found` ones. All but its sizes are saved beside the weights, so a change to
the meaning of either needs a new format version.
"""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.batching.compiling import ANY_KEY
from jaxos.methods import state_summary
from jaxos.methods.descent import Descent
from jaxos.methods.needs import Needs, Work
from jaxos.methods.packing import Packing
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import MAX_SAMPLES
from jaxos.tracing.path import DATE, OnePath

LEAST_PATHS = 256
_MOST_UPDATES = 2**24

TRAINING_FIELDS = ("paths", "inner", "bounds_inner", "updates", "optimizer")
"""The fields that say how hard to work. Weights mean the same whatever these are."""

Predict: TypeAlias = Callable[[Float[Array, "inputs paths"]], Float[Array, "*outputs paths"]]

Sizes: TypeAlias = dict[str, Any]
"""Values for a method's fields, by name."""

_Method = TypeVar("_Method", bound="Method")


class Unsuitable(ValueError):
    """A method cannot fit a problem. The message names both the method and the cause.

    >>> jaxos.solve(jax.random.key(0), jaxos.models.max_call(), method=jaxos.methods.Spline())
    Traceback (most recent call last):
    jaxos.methods.method.Unsuitable: Spline does not suit this problem: ...
    """

    def __init__(self, method: "Method", reason: str) -> None:
        super().__init__(f"{type(method).__name__} does not suit this problem: {reason}.")


class Regression(NamedTuple):
    """One date's data, for `Method.regress`.

    Attributes:
        inputs: What `Method.read` gave for each training state, shaped `[inputs, paths]`.
        targets: Estimates of the mean of the next date's value, less `centre`, shaped
            `[outputs, paths]`. With one stop there is one row, and otherwise one for each mode.
        centre: The mean target. It is kept apart, so that a large constant costs no digits.
        plain: Weights that sum to 1, on the paths whose noise is unchanged.
        descent: For a method with `updates`, an optimizer's run of that many. Else None.
        hurdles: With one stop, the target below which each state stops. Else None.
        steps: Of the problem.
        moves: For a method with a hedge, the normal scores of each path's next noise. Else None.
        values: For a method that needs them, the value of each state less `centre`. Else None.

    >>> jaxos.methods.Regression._fields[:2]
    ('inputs', 'targets')
    """

    inputs: Float[Array, "inputs paths"]
    targets: Float[Array, "outputs paths"]
    centre: Float[Array, " outputs"]
    plain: Float[Array, " paths"]
    descent: Descent | None = None
    hurdles: Float[Array, " paths"] | None = None
    steps: int = 0
    moves: Float[Array, "moves paths"] | None = None
    values: Float[Array, "outputs paths"] | None = None


def found(default: Any) -> Any:
    """A field that users neither give nor see."""
    return dataclasses.field(default=default, init=False, repr=False)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Method(abc.ABC):
    """The base of all methods. A new one needs `initial`, `regress` and `function`.

    A size that is left as None is chosen for the problem and its target. However poor a method is,
    it can only widen the interval.

    Attributes:
        paths: The training states at each date.
        inner: The inner samples behind each target: 8, 16, or else a multiple of 32.
        bounds_inner: The inner samples at each step of the bounds.
        inputs: How many numbers `read` gives. `for_problem` sets it.
        outputs: The shape of one state's value: `()`, or `(modes,)`. `for_problem` sets it.

    >>> @dataclasses.dataclass(frozen=True)
    ... class Constant(jaxos.methods.Method):
    ...     def initial(self, key):
    ...         return jnp.zeros(1)
    ...     def regress(self, weights, data):
    ...         return data.targets.mean(axis=1)
    ...     def function(self, weights):
    ...         return lambda inputs: weights * jnp.ones(inputs.shape[1])
    >>> learned = jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4), method=Constant())
    >>> round(learned.continuation(0.1, 3), 2)
    0.5
    """

    paths: int | None = None
    inner: int | None = None
    bounds_inner: int | None = None
    updates: int | None = found(0)
    inputs: int = found(0)
    outputs: tuple[int, ...] = found(())

    def __post_init__(self) -> None:
        ranges = {
            "paths": (LEAST_PATHS, 2**31 - 1),
            "inner": (1, MAX_SAMPLES),
            "bounds_inner": (1, MAX_SAMPLES),
            "updates": (0, _MOST_UPDATES),
        }
        for name, (least, most) in ranges.items():
            if (size := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.integer(name, size, least, most))

    def __repr__(self) -> str:
        """The code that makes it, with its own fields before the sizes that all methods have."""
        fields = sorted(dataclasses.fields(self), key=lambda field: field.name in TRAINING_FIELDS)
        given = [
            f"{field.name}={_as_code(getattr(self, field.name))}"
            for field in fields
            if field.init and getattr(self, field.name) is not None
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    @abc.abstractmethod
    def initial(self, key: Key) -> Tree:
        """One date's weights before any fit: a pytree of float arrays."""

    @abc.abstractmethod
    def regress(self, weights: Tree, data: Regression) -> Tree:
        """New weights of the same shapes, whose `function` is near `data.targets`.

        `weights` are those of the next date, or of an earlier fit, to start from. At date 0 all the
        inputs are 0.
        """

    @abc.abstractmethod
    def function(self, weights: Tree) -> Predict:
        """The map from inputs `[inputs, paths]` to values `[*outputs, paths]`.

        It must be finite for weights that are all 0.
        """

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        """One path's inputs, as an array or a list of them.

        By default they are its features or else its state, and then its reward.
        """
        return jnp.append(state_summary.summary(1, path, state, t), reward)

    def for_problem(self, problem: CheckedProblem) -> Self:
        """A copy with `inputs` and `outputs` set. It raises `Unsuitable` if there can be none."""
        return having(self, inputs=inputs_of(self, problem), outputs=problem.decisions.outputs)

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        """Values for the fields that are None, in turn. Each is about four times as dear."""
        return [
            {"paths": 2048, "inner": 32},
            {"paths": 2048, "inner": 128},
            {"paths": 8192, "inner": 128},
        ]

    @property
    def work(self) -> Work:
        """What it costs. By default that is guessed from the number of its weights."""
        size = packing(self).size
        return Work(value=size + 6 * self.inputs, regression=10 * size, widest=self.inputs + 32)

    def needs(self, problem: CheckedProblem) -> Needs:
        """What it asks of its training states and inner samples, beyond the usual."""
        return Needs()


def _as_code(value: object) -> str:
    if hasattr(value, "update") and hasattr(value, "init"):  # An optimizer has no short name.
        return "..."
    return getattr(value, "__name__", None) or repr(value)


def having(method: _Method, **fields: Any) -> _Method:
    """Like `dataclasses.replace`, which would drop the `found` fields."""
    changed = copy.copy(method)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def shape_of(method: _Method) -> _Method:
    """`method` without its `TRAINING_FIELDS`: all that compiled programs and files know of it."""
    fields = [field for field in dataclasses.fields(method) if field.name in TRAINING_FIELDS]
    return having(method, **{field.name: field.default for field in fields})


def public_fields(method: Method) -> set[str]:
    """The names of the fields that a user may give."""
    return {field.name for field in dataclasses.fields(method) if field.init}


def as_given(method: _Method) -> _Method:
    """`method` without what was found for its problem, so that it equals the one a user makes."""
    hidden = [field for field in dataclasses.fields(method) if not field.init]
    return having(method, **{field.name: field.default for field in hidden})


def inputs_of(method: Method, problem: CheckedProblem) -> int:
    """How many numbers `method` reads of each path."""
    path = problem.path()
    read = jax.eval_shape(functools.partial(method.read, path), path.state, DATE, 0.0)
    return sum(part.size for part in jax.tree.leaves(read))


def first_weights(method: Method, key: KeyData) -> Tree:
    """`method.initial`, run at once even inside a user's `jit`."""
    with jax.core.eval_context():
        return method.initial(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"))


@functools.lru_cache(maxsize=64)
def packing(method: Method) -> Packing:
    """How one date's weights lie in a row of a table."""
    return Packing(first_weights(method, ANY_KEY))


def check_method(method: object) -> Method:
    """The user's argument `method`."""
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with brackets.")
    if not isinstance(method, Method):
        raise TypeError(
            "method must be one of jaxos.methods, such as jaxos.methods.Grid(), "
            f"but got {checks.describe(method)}."
        )
    try:
        hash(method)
    except TypeError as error:
        raise TypeError(
            f"The fields of {type(method).__name__} must be hashable, as numbers, tuples and "
            f"functions are ({error})."
        ) from None
    return method
