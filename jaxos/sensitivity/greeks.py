"""`greeks`: first and second derivatives of the optimal value, with standard errors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxos import checks, limits
from jaxos.aliases import Tree
from jaxos.batching.runner import Devices, Runner
from jaxos.expansion.walks import lives
from jaxos.fitting.effort import default_approximator, effort_at
from jaxos.fitting.result import Fit, check_fit
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, scaled
from jaxos.sensitivity.kernels import STENCIL, Earning, Pathwise, opens
from jaxos.sensitivity.methods import Methods, refit, step_of


def _named(params: Tree) -> list[tuple[str, Any]]:
    flat = jax.tree.leaves_with_path(params)
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "params", leaf)
        for path, leaf in flat
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class Greeks:
    """The result of `greeks`.

    Attributes:
        value: What the fitted rule earns.
        first: Shaped like `params`, with an `Estimate` at each float leaf that was asked for, and else None.
        second: An `Estimate` for each name asked for. For an array it is the diagonal of the Hessian.
        note: What the errors of `second` leave out, where that could matter.

    >>> print(jaxos.greeks(jax.random.key(0), jaxos.models.iid_uniform(4, discount=0.9)))
    value               0.669...
    d/d discount        0...
    """

    value: Estimate
    first: Tree
    second: dict[str, Estimate]
    note: str = ""

    def __str__(self) -> str:
        rows: list[tuple[str, Any]] = [
            ("value", self.value),
            *((f"d/d {name}", e) for name, e in _named(self.first)),
        ]
        rows += [(f"d2/d {name}2", e) for name, e in self.second.items()] + [
            ("note", self.note)
        ] * bool(self.note)
        return "\n".join(f"{name:<19} {e}" for name, e in rows)


def chosen(argument: str, names: Any, params: Tree) -> list[int]:
    """The indices of the float leaves of `params` with these `names`, or of them all for None."""
    floats = {
        name: i
        for i, (name, x) in enumerate(_named(params))
        if jnp.issubdtype(np.asarray(x).dtype, jnp.floating)
    }
    if not floats:
        raise ValueError(
            "greeks differentiates in the float leaves of params, and there are none. Write 36.0 for 36."
        )
    names = list(floats) if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in floats]:
        raise ValueError(
            f"{argument} names {unknown}, but the float leaves of params are {list(floats)}."
        )
    return sorted({floats[name] for name in names})


@streams.key_first
def greeks(
    key: Any,
    problem: Problem | Switching,
    *,
    second: Sequence[str] = (),
    fit: Fit | None = None,
    first: Sequence[str] | None = None,
    paths: int | None = None,
    bump: Mapping[str, float] | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Greeks:
    """Derivatives of the optimal value with respect to `problem.params`.

    Leaves in which the reward is continuous are differentiated along paths, all at once. A leaf that reaches a
    comparison or a rounding, and so may make the reward jump, gets central differences with common noise. The
    errors cover sampling and the step of a difference. Those of second derivatives also cover how far the two
    bounds disagree on them, and `note` says so where the fit could bias them by more.

    Args:
        second: The names of the leaves that need a second derivative. Nested names are joined by dots.
        fit: A `Fit` for these `params`. By default one is made.
        first: The names of the leaves that need a first derivative. By default all the float leaves.
        paths: By default some seconds' work.
        bump: Steps by name, which also force differences. By default 1% of the value, or 2.5% for a second
            derivative, with 1 standing in for a value of 0.
        devices, memory, max_work, progress: As for `solve`.

    >>> result = jaxos.greeks(jax.random.key(0), jaxos.models.put(spot=40, dates=4), paths=8192)
    >>> round(result.first["spot"].mean, 1)
    -0.4
    """
    checked = check_concrete("greeks", "jax.grad of jaxos.value", problem, key, fit)
    runner, words = (
        Runner(devices, memory, progress),
        streams.derive(streams.key_data(key), "greeks"),
    )
    checked = checked.on(runner.platform)
    named = _named(checked.params)
    wanted, curved = (
        chosen("first", first, checked.params),
        chosen("second", second or (), checked.params),
    )
    if not isinstance(bump, Mapping | None):
        raise TypeError(f"bump must be a dict of steps by name, but got {checks.describe(bump)}.")
    given = dict(bump or {})
    steps = {
        i: checks.positive("Each bump", given[named[i][0]])
        for i in chosen("bump", given, checked.params)
    }
    bumped = [
        i for i in wanted if i in checked.facts.jumps or i in steps or checked.infinite_horizon
    ]
    smooth = tuple(i for i in wanted if i not in bumped)

    values = (
        ValueTable.blank(default_approximator(checked), 0)
        if fit is None
        else check_fit("fit", fit, checked)
    )
    earning = Earning.of(checked, values)
    each, plain = (
        earning.cost().work / (earning.block * lives(checked)),
        Pathwise(checked, values, False, smooth, 1).cost().work,
    )
    if paths is None:
        paths, plain_paths = (
            int(
                np.clip(
                    limits.usual(2e10, runner.platform) / each,
                    512 if checked.infinite_horizon else 2048,
                    2**16,
                )
            ),
            int(np.clip(limits.usual(6e10, runner.platform) / plain, 2**14, 2**21)),
        )
    else:
        paths = plain_paths = checks.integer("paths", paths, 2)
    firsts, seconds = (
        len(STENCIL) * sum(named[i][1].size for i in leaves) for leaves in (bumped, curved)
    )
    work = (
        (1 + firsts + seconds) * paths * each
        + seconds * refit(checked, values, runner).work
        + plain_paths * plain
    )
    limits.check_work(
        "greeks", work, max_work, "Use fewer paths, or fewer names in first and second"
    )
    if fit is None:
        training = Training(
            checked, values.approximator, effort_at(1, checked, values.approximator, runner.memory)
        )
        training.check(runner, max_work)
        values = training.run(runner, streams.derive(words, "fit"))

    sample = runner.average(
        "value",
        Earning.of(checked, values),
        words,
        max(paths // (earning.block * lives(checked)), 2),
    )
    at_once = bool(opens(checked) and sample.opening.mean >= sample.earned.mean)
    methods = Methods(checked, values, at_once, runner, words)
    found = methods.along_paths(smooth, plain_paths) if smooth else {}
    found |= {i: methods.by_differences(named[i][0], i, 1, steps.get(i), paths) for i in bumped}
    estimates = [
        (sample.opening if at_once else sample.earned).estimate(),
        *(found[i] for i in wanted),
    ]
    estimates += [methods.by_differences(named[i][0], i, 2, steps.get(i), paths) for i in curved]
    worth, *rest = reliability.qualified(
        checked, sample.diagnostics, [scaled(e, checked.sign) for e in estimates]
    )
    slopes = dict(zip(wanted, rest, strict=False))
    seconds_found = {named[i][0]: e for i, e in zip(curved, rest[len(wanted) :], strict=True)}
    # The rule loses at most the gap at each point of the stencil, which a second difference divides by a square.
    limit = {
        named[i][0]: 2 * max(sample.gap.mean, 0) / step_of(named[i][1], 2, steps.get(i)) ** 2
        for i in curved
    }
    doubtful = [
        f"{name} by up to {np.max(limit[name]):.2g}"
        for name, e in seconds_found.items()
        if np.any(limit[name] > 2 * e.stderr)
    ]
    note = f"The error does not cover all the bias that the fit could have: in {', and in '.join(doubtful)}."
    return Greeks(
        worth,
        jax.tree.unflatten(
            jax.tree.structure(checked.params), [slopes.get(i) for i in range(len(named))]
        ),
        seconds_found,
        note if doubtful else "",
    )
