"""`greeks`: first and second derivatives of the optimal value, with standard errors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxos.batching.runner import Devices, Runner, batch_width
from jaxos.core import checks, limits, streams, support
from jaxos.core.estimate import Estimate, assemble, scaled
from jaxos.core.faults import Fault
from jaxos.core.problem import Problem, Tree, sign
from jaxos.core.profile import admit_concrete, profile
from jaxos.expansion import block_size
from jaxos.sensitivity.kernels import STENCIL, Differences, Pathwise
from jaxos.sensitivity.pure import SAMPLES, Earning
from jaxos.warm_start.effort import HIDDEN, effort_at
from jaxos.warm_start.fitting import Fit, admit_fit
from jaxos.warm_start.martingale import WarmStart
from jaxos.warm_start.training import Training
from jaxos.warm_start.values import Values, architecture

_FIRST_BUMP, _SECOND_BUMP = 0.01, 0.025


def _named(params: Tree) -> list[tuple[str, Any]]:
    flat = jax.tree.leaves_with_path(params)
    return [(jax.tree_util.keystr(path, simple=True, separator=".") or "params", leaf) for path, leaf in flat]


@dataclasses.dataclass(frozen=True, eq=False)
class Greeks:
    """The result of `greeks`.

    Attributes:
        value: What the fitted rule earns.
        first: Shaped like `params`, with an `Estimate` at each float leaf that was asked for, and else None.
        second: An `Estimate` for each name asked for. For an array it is the diagonal of the Hessian.

    >>> print(jaxos.greeks(jax.random.key(0), jaxos.models.iid_uniform(4, discount=0.9)))
    value               0.669...
    d/d discount        0...
    """

    value: Estimate
    first: Tree
    second: dict[str, Estimate]

    def __str__(self) -> str:
        rows = [("value", self.value), *((f"d/d {name}", e) for name, e in _named(self.first))]
        return "\n".join(f"{name:<19} {e}" for name, e in [*rows, *((f"d2/d {n}2", e) for n, e in self.second.items())])


def _chosen(argument: str, names: Any, floats: dict[str, int]) -> list[int]:
    names = [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in floats]:
        raise ValueError(f"{argument} names {unknown}, but the float leaves of params are {list(floats)}.")
    return sorted({floats[name] for name in names})


@dataclasses.dataclass(frozen=True)
class _Bumps:
    """Derivatives by differences, around the fit `values`."""

    problem: Problem
    values: Values
    runner: Runner
    key: streams.Words
    paths: int

    def refit(self, problem: Problem) -> Training:
        network = self.values.network
        return Training(
            problem, network, effort_at(0, problem, network, self.runner.memory)._replace(rounds=4), None, self.values
        )

    def earning(self, problem: Problem, refit: bool = False) -> Earning:
        values = self.refit(problem).run(self.runner, streams.derive(self.key, "refit")) if refit else self.values
        warm_start = WarmStart.of(problem, values, None, SAMPLES)
        return Earning(problem, warm_start, warm_start.block(problem))

    def _moved(self, leaf: int, index: tuple[int, ...], by: float) -> Problem:
        leaves, structure = jax.tree.flatten(self.problem)
        leaves[leaf] = leaves[leaf].copy()
        leaves[leaf][index] += by
        return jax.tree.unflatten(structure, leaves)

    def derivative(self, leaf: int, order: int, bump: float | None) -> Estimate:
        """Of each element of a leaf. A second derivative needs the best rule at each point, so it refits there."""
        name, centre = _named(self.problem.params)[leaf]
        results = np.zeros((3, *centre.shape))
        for index in np.ndindex(centre.shape):
            step = bump or (abs(float(centre[index])) or 1) * (_FIRST_BUMP, _SECOND_BUMP)[order - 1]
            try:
                points = [self.earning(self._moved(leaf, index, k * step), refit=order == 2) for k in STENCIL]
                kernel = Differences(jax.tree.map(lambda *parts: np.stack(parts), *points))
                moments = self.runner.average(name, kernel, self.key, max(self.paths // points[0].block, 2))
            except Fault as fault:
                raise ValueError(
                    f"With {name} moved by {2 * step:g}, {fault.function} is not finite at date {fault.date}. "
                    "Give a smaller bump, or leave it out with first=[...]."
                ) from None
            near, far = (scaled(moments.estimate()[order - 1 + row], step**-order) for row in (0, 2))
            # The bias of a central difference grows fourfold with a doubled step.
            results[:, *index] = near.mean, np.hypot(near.stderr, (far.mean - near.mean) / 3), near.dof
        return assemble(*results)


@streams.key_first
def greeks(
    key: Any,
    problem: Problem,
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
    errors cover sampling and the step of a difference, but not what the fitted rule misses.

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
    problem = admit_concrete("greeks", "jax.grad of jaxos.value", problem, key, fit)
    runner, words = Runner(devices, memory, progress), streams.derive(streams.words(key), "greeks")
    named = _named(problem.params)
    floats = {name: i for i, (name, leaf) in enumerate(named) if jnp.issubdtype(leaf.dtype, jnp.floating)}
    if not floats:
        raise ValueError("greeks differentiates in the float leaves of params, and there are none. Write 36.0 for 36.")
    wanted, curved = _chosen("first", floats if first is None else first, floats), _chosen("second", second, floats)
    if not isinstance(bump, Mapping | None):
        raise TypeError(f"bump must be a dict of steps by name, but got {checks.describe(bump)}.")
    steps = {i: checks.positive("Each bump", bump[named[i][0]]) for i in _chosen("bump", bump, floats)} if bump else {}
    bumped = [i for i in wanted if i in profile(problem).jumps or i in steps]
    smooth = tuple(i for i in wanted if i not in bumped)

    values = Values.blank(architecture(problem, HIDDEN), 0) if fit is None else admit_fit("fit", fit, problem)
    bumps = _Bumps(problem, values, runner, words, 0)
    cost, block = bumps.earning(problem).cost(), bumps.earning(problem).block
    pathwise = Pathwise(problem, values, smooth, 1)
    if paths is None:
        paths = int(np.clip(2e10 * block / cost.work, 2048, 2**16))
        plain_paths = int(np.clip(6e10 / pathwise.cost().work, 2**14, 2**21))
    else:
        paths = plain_paths = checks.integer("paths", paths, 2)
    training = Training(problem, values.network, effort_at(1, problem, values.network, runner.memory))
    firsts, seconds = (len(STENCIL) * sum(named[i][1].size for i in leaves) for leaves in (bumped, curved))
    work = (1 + firsts + seconds) * paths * cost.work / block + seconds * bumps.refit(problem).work
    work += plain_paths * pathwise.cost().work
    limits.check_work("greeks", work, max_work, "Use fewer paths, or fewer names in first and second")
    if fit is None:
        training.check(runner, max_work)
        values = training.run(runner, streams.derive(words, "fit"))
    bumps = dataclasses.replace(bumps, values=values, paths=paths)

    moments = runner.average("value", bumps.earning(problem), words, max(paths // block, 2))
    found = {i: bumps.derivative(i, 1, steps.get(i)) for i in bumped}
    if smooth:
        size = block_size(max(plain_paths // 8, 1), batch_width(pathwise.cost(), "cpu"))
        kernel, start = Pathwise(problem, values, smooth, size), 0
        rows = runner.average("derivatives", kernel, words, max(plain_paths // size, 2)).estimate()
        for i in smooth:
            found[i] = rows[start + np.arange(named[i][1].size).reshape(named[i][1].shape)]
            start += named[i][1].size
    estimates = [moments.estimate()[0], *(found[i] for i in wanted)]
    estimates += [bumps.derivative(i, 2, steps.get(i)) for i in curved]
    worth, *rest = support.vouched(problem, moments, [scaled(e, sign(problem)) for e in estimates])
    slopes = dict(zip(wanted, rest, strict=False))
    return Greeks(
        worth,
        jax.tree.unflatten(jax.tree.structure(problem.params), [slopes.get(i) for i in range(len(named))]),
        {named[i][0]: e for i, e in zip(curved, rest[len(wanted) :], strict=True)},
    )
