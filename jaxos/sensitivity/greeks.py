"""`greeks`: first and second derivatives of the optimal value, with standard errors."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxos import checks, limits
from jaxos.aliases import Key, KeyData, Tree
from jaxos.batching.devices import Devices
from jaxos.batching.identity import Identity
from jaxos.batching.runner import Runner
from jaxos.fitting.result import Fit, rule_inside
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds import reliability
from jaxos.kinds.checking import check_concrete
from jaxos.methods.method import Method
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.ranges import named_leaves
from jaxos.problem.switching import Switching
from jaxos.sampling import frames, streams
from jaxos.sampling.estimate import Estimate, assemble, scaled
from jaxos.sensitivity.differences import Derivative, FiniteDifferences, refit_method
from jaxos.sensitivity.earnings import EarningsKernel, fitted_first_choice
from jaxos.sensitivity.parameters import Names, Parameter, select_parameters
from jaxos.sensitivity.pathwise import PathwiseKernel, leaves_of_rare_outcomes, pathwise_derivatives
from jaxos.sensitivity.stencils import CENTRAL, NEARLY_ZERO
from jaxos.solver.candidates import Request
from jaxos.solver.driver import Driver
from jaxos.solver.duality import check_gap, settled, share_of
from jaxos.solver.solution import Solution
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem

if TYPE_CHECKING:
    import pandas


class _Budget(NamedTuple):
    """The default size of one run: as many paths as `work` buys on a CPU, within limits."""

    work: float
    least_paths: int
    most_paths: int

    def paths(self, work_per_path: float, platform: str) -> int:
        affordable = limits.usual(self.work, platform) / work_per_path
        return int(np.clip(affordable, self.least_paths, self.most_paths))


_EARNINGS_BUDGET = _Budget(work=2e10, least_paths=2048, most_paths=2**16)
_BOUNDS_BUDGET = _Budget(work=1e10, least_paths=512, most_paths=2**16)
_INFINITE_HORIZON_BUDGET = _EARNINGS_BUDGET._replace(least_paths=512)
_PATHWISE_BUDGET = _Budget(work=6e10, least_paths=2**14, most_paths=2**21)


@dataclasses.dataclass(frozen=True, eq=False)
class Greeks:
    """The result of `greeks`.

    Attributes:
        value: The middle of the two bounds. Its error includes half of their gap.
        first: Shaped like `params`, with an `Estimate` at each float leaf that was asked for, and
            else None. It is NaN in those elements of an array that were not asked for.
        second: An `Estimate` for each name asked for. For an array it is the Hessian's diagonal.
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
        rows = [("value", str(self.value))]
        rows += [(f"d/d {name}", str(slope)) for name, slope in self._slopes()]
        rows += [(f"d2/d {name}2", str(bend)) for name, bend in self.second.items()]
        if self.note:
            rows.append(("note", self.note))
        return "\n".join(f"{label:<19} {text}" for label, text in rows)

    def _slopes(self) -> list[tuple[str, Estimate]]:
        """The first derivatives that were asked for: whole leaves, or else their elements."""
        slopes = []
        for name, slope in named_leaves(self.first):
            parts = _elements(name, slope) if np.isnan(slope.mean).any() else [(name, slope)]
            slopes += [(label, part) for label, part in parts if not np.isnan(part.mean).any()]
        return slopes

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each number: its `name`, the derivative's `order`, `mean` and `stderr`."""
        by_order = [[("value", self.value)], self._slopes(), list(self.second.items())]
        rows = [
            (label, order, element.mean, element.stderr)
            for order, estimates in enumerate(by_order)
            for name, estimate in estimates
            for label, element in _elements(name, estimate)
        ]
        names = ("name", "order", "mean", "stderr")
        return frames.data_frame(zip(names, zip(*rows, strict=True), strict=True))


def _elements(name: str, estimate: Estimate) -> list[tuple[str, Estimate]]:
    shape = np.shape(estimate.mean)
    elements = [estimate[index] for index in np.ndindex(shape)] if shape else [estimate]
    return list(zip(frames.element_names(name, shape), elements, strict=True))


class _Request(NamedTuple):
    """The derivatives that a user asks for, sorted by the method that takes them."""

    pathwise: list[Parameter]
    bumped: list[Parameter]  # First derivatives that need finite differences.
    second: list[Parameter]
    bumps: dict[int, np.ndarray]  # By leaf: the user's own step for each number, or 0.
    rare: set[int]  # The leaves that move the chance of an outcome that is seldom or never drawn.

    @property
    def pathwise_leaves(self) -> tuple[int, ...]:
        return tuple(sorted({parameter.leaf for parameter in self.pathwise}))

    def by_differences(
        self, differences: FiniteDifferences, parameters: list[Parameter]
    ) -> list[Derivative]:
        """Each number gets an equal share of the time."""
        found = []
        for place, parameter in enumerate(parameters):
            bumps = self.bumps.get(parameter.leaf, np.zeros(parameter.value.shape))
            with differences.runner.sharing(_numbers(parameters[place:]) / _numbers([parameter])):
                found.append(differences.derivative(parameter, bumps, parameter.leaf in self.rare))
        return found


class _Paths(NamedTuple):
    """The size of each kind of run."""

    earnings: int  # With a martingale, for each point of a difference.
    pathwise: int


def _numbers(parameters: list[Parameter]) -> int:
    return sum(math.prod(parameter.shape) for parameter in parameters)


def _check_bumps(
    problem: CheckedProblem, bump: Mapping[str, float] | None
) -> dict[int, np.ndarray]:
    """An element's own step overrules that of its array."""
    if not isinstance(bump, Mapping | None):
        raise TypeError(f"bump must be a dict of steps by name, but got {checks.describe(bump)}.")
    given = dict(bump or {})
    bumps: dict[int, np.ndarray] = {}
    for parameter in select_parameters("bump", given, problem.given):
        steps = bumps.setdefault(parameter.leaf, np.zeros(parameter.value.shape))
        steps[parameter.part] = checks.positive("Each bump", given[parameter.name])
    return bumps


def _check_request(
    problem: CheckedProblem,
    first: Names,
    second: Names,
    bump: Mapping[str, float] | None,
    key: KeyData,
    paths: int | None,
) -> _Request:
    wanted = select_parameters("first", first, problem.given)
    twice = select_parameters("second", second or (), problem.given)
    bumps = _check_bumps(problem, bump)
    leaves = tuple(sorted({parameter.leaf for parameter in wanted + twice}))
    rare = leaves_of_rare_outcomes(problem, leaves, key, paths or _PATHWISE_BUDGET.least_paths)
    if problem.facts.thresholds:  # A small number may be a chance, as in `u < chance`.
        small = {each.leaf for each in wanted + twice if (np.abs(each.value) < NEARLY_ZERO).any()}
        rare |= small & problem.facts.jumps
    request = _Request(pathwise=[], bumped=[], second=twice, bumps=bumps, rare=rare)
    for parameter in wanted:
        pathwise_fails = parameter.leaf in problem.facts.jumps or parameter.leaf in rare
        has_bump = parameter.leaf in bumps and bumps[parameter.leaf][parameter.part].any()
        if pathwise_fails or has_bump or not problem.horizon.fixed_length:
            request.bumped.append(parameter)
        else:
            request.pathwise.append(parameter)
    return request


def _plan_paths(
    problem: CheckedProblem,
    method: Method,
    request: _Request,
    paths: int | None,
    runner: Runner,
    max_work: float,
) -> _Paths:
    """The user's `paths` or the defaults, unless all the runs would take more than `max_work`."""
    values = ValueTable.blank(method, 0)
    earnings = EarningsKernel.of(problem, values)
    pathwise = PathwiseKernel(problem, values, None, request.pathwise_leaves)
    earnings_work = earnings.cost().work / earnings.paths
    pathwise_work = pathwise.cost().work
    if paths is None:
        budget = _EARNINGS_BUDGET if problem.horizon.fixed_length else _INFINITE_HORIZON_BUDGET
        plan = _Paths(
            earnings=budget.paths(earnings_work, problem.platform),
            pathwise=_PATHWISE_BUDGET.paths(pathwise_work, problem.platform),
        )
    else:
        plan = _Paths(earnings=paths, pathwise=paths)

    frozen_points = len(CENTRAL.offsets) * _numbers(request.bumped)
    refitted_points = len(CENTRAL.offsets) * _numbers(request.second)
    work = (1 + frozen_points + refitted_points) * plan.earnings * earnings_work
    work += refitted_points * Training(problem, refit_method(problem, method, runner), values).work
    work += plan.pathwise * pathwise_work
    advice = "Use fewer paths, or fewer names in first and second"
    limits.check_work("greeks", work, max_work, advice)
    return plan


def _is_for(fit: Fit, problem: CheckedProblem) -> bool:
    """A fit for other `params` can have a small gap, and yet bias a derivative."""
    return not Identity.of(rule_inside(fit).problem, probed=False).difference(problem)


def _bounds(driver: Driver, paths: int | None) -> Trial:
    """A run of the best fit on fresh keys. It refuses a fit whose bounds lie far apart."""
    best = driver.best
    work_per_path = best.work_per_block[0] / best.bounds_kernel.paths
    if paths is None:
        paths = _BOUNDS_BUDGET.paths(work_per_path, driver.goal.problem.platform)
    trial = driver.pilots.attempt(paths * work_per_path)
    if not driver.runner.timed:  # Under a deadline there is an answer, whose errors have the gap.
        check_gap("greeks", driver)
    return trial


def _widened(estimate: Estimate, error: float | np.ndarray) -> Estimate:
    return assemble(estimate.mean, np.hypot(estimate.stderr, error), estimate.dof)


def _first_derivatives(
    differences: FiniteDifferences, request: _Request, pathwise_paths: int, gap_share: float
) -> dict[int, Estimate]:
    """By the index of each leaf. A pathwise one is as unsure as the gap leaves the value."""
    found: list[tuple[Parameter, Estimate]] = []
    if request.pathwise:
        kernel = PathwiseKernel(
            problem=differences.problem,
            values=differences.values,
            first_choice=differences.first_choice,
            leaves=request.pathwise_leaves,
        )
        runner = differences.runner
        with runner.sharing(1 + _numbers(request.bumped)):
            slopes = pathwise_derivatives(kernel, runner, differences.key, pathwise_paths)
        slopes = {leaf: _widened(slope, gap_share * slope.mean) for leaf, slope in slopes.items()}
        for parameter in request.pathwise:
            slope = slopes[parameter.leaf]
            found.append((parameter, slope[parameter.part] if parameter.part else slope))
    bumped = request.by_differences(differences, request.bumped)
    found += zip(request.bumped, (derivative.estimate for derivative in bumped), strict=True)
    return _by_leaf(found)


def _by_leaf(found: list[tuple[Parameter, Estimate]]) -> dict[int, Estimate]:
    """Puts each estimate in its place within its leaf, whose other numbers are NaN."""
    leaves = {each.leaf: [np.full(each.value.shape, np.nan) for _ in range(3)] for each, _ in found}
    for parameter, estimate in found:
        fields = (estimate.mean, estimate.stderr, estimate.dof)
        for numbers, field in zip(leaves[parameter.leaf], fields, strict=True):
            numbers[parameter.part] = field
    return {leaf: assemble(*fields) for leaf, fields in leaves.items()}


def _second_derivatives(differences: FiniteDifferences, request: _Request) -> dict[str, Derivative]:
    """By name."""
    differences = dataclasses.replace(differences, order=2)
    found = request.by_differences(differences, request.second)
    return {parameter.name: each for parameter, each in zip(request.second, found, strict=True)}


def _note_on_fit_bias(second: dict[str, Derivative], gap: float) -> str:
    """Names the second derivatives that the fit could bias by more than their errors cover."""
    doubtful = []
    for name, derivative in second.items():
        # The rule loses at most the gap at each point, and that is divided by the squared step.
        most_bias = 2 * max(gap, 0) / derivative.steps**2
        if np.any(most_bias > 2 * derivative.estimate.stderr):
            doubtful.append(f"{name} by up to {np.max(most_bias):.2g}")
    if not doubtful:
        return ""
    places = ", and in ".join(doubtful)
    return f"The error does not cover all the bias that the fit could have: in {places}."


def _shaped_like(params: Tree, slopes: dict[int, Estimate]) -> Tree:
    leaves, structure = jax.tree.flatten(params)
    return jax.tree.unflatten(structure, [slopes.get(index) for index in range(len(leaves))])


@streams.key_first
def greeks(
    key: Key,
    problem: Problem | Switching | Control,
    *,
    second: Sequence[str] = (),
    method: Method | None = None,
    start: Fit | Solution | None = None,
    fit: Fit | None = None,
    first: Sequence[str] | None = None,
    paths: int | None = None,
    bump: Mapping[str, float] | None = None,
    seconds: float | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Greeks:
    """Derivatives of the optimal value with respect to `problem.params`.

    Leaves in which the reward is continuous are differentiated along paths, all at once. A leaf
    that reaches a comparison or a rounding, and so may make the reward jump, gets central
    differences with common noise. The errors cover sampling, the step of a difference, and how far
    the two bounds disagree on it. `note` says where the fit could bias a second derivative by more.

    It takes the fit that `solve` would settle on. Bounds more than 4% apart are an error, unless
    `seconds` is given.

    Differences stay inside a parameter's domain: at its edge they are one-sided, and they shrink
    where they would not fit.

    Args:
        second: The names of the leaves that need a second derivative. Nested names are joined by
            dots, and "spot.0" is one element of an array. So it is in `first` and `bump`.
        fit: A `Fit` to use, if it was made for this problem and its bounds are close.
        first: The names of the leaves that need a first derivative. By default all float leaves
            whose range is more than one point.
        paths: By default some seconds' work.
        bump: Steps by name, which also force differences. By default 1% of the value, up to 8%
            across a jump, and 2.5% for a second derivative. For a value of 0, 1 stands in.
        seconds: A cap on the time, which the fit and the derivatives share. Errors grow to suit.
        method, start, devices, memory, max_work, progress: As for `solve`.

    >>> result = jaxos.greeks(jax.random.key(0), jaxos.models.put(spot=40, dates=4), paths=8192)
    >>> round(result.first["spot"].mean, 1)
    -0.4
    """
    checked = check_concrete("greeks", "jax.grad of jaxos.optimum", problem, key, fit)
    runner = Runner(devices, memory, progress, seconds)
    checked = checked.on(runner.platform)
    key_data = streams.derive(streams.key_data(key), "greeks")
    if paths is not None:
        paths = checks.integer("paths", paths, 2)
    request = _check_request(checked, first, second, bump, key_data, paths)

    wishes = Request.of(checked, method, start, fit)
    if fit is not None and not _is_for(fit, checked):
        wishes = wishes._replace(fit=None)
    first_fit, *_ = wishes.fits(checked, runner.memory)
    _plan_paths(checked, first_fit, request, paths, runner, max_work)  # It refuses at once.
    refits = len(CENTRAL.offsets) * _numbers(request.second)
    with runner.sharing(2 + refits):
        driver = settled(checked, wishes, key_data, runner, max_work)
    found, values, *_ = driver.best.setting
    plan = _plan_paths(checked, found, request, paths, runner, max_work)
    with runner.sharing(2 + bool(request.pathwise) + _numbers(request.bumped + request.second)):
        trial = _bounds(driver, paths)
    differences = FiniteDifferences(
        problem=checked,
        values=values,
        first_choice=jax.device_get(fitted_first_choice(checked, values)),
        refit=refit_method(checked, found, runner),
        runner=runner,
        key=key_data,
        paths=plan.earnings,
        max_work=max_work,
        order=1,
    )
    with runner.sharing(1 + bool(refits)):
        slopes = _first_derivatives(differences, request, plan.pathwise, share_of(trial))
    twice = _second_derivatives(differences, request)
    bends = {name: derivative.estimate for name, derivative in twice.items()}

    lower = trial.bracket.lower.estimate()
    value = _widened(dataclasses.replace(lower, mean=lower.mean + trial.gap / 2), trial.gap / 2)
    estimates, structure = jax.tree.flatten((value, slopes, bends))
    estimates = [scaled(estimate, checked.sign) for estimate in estimates]
    estimates = reliability.qualified(checked, trial.bracket.diagnostics, estimates)
    value, slopes, bends = jax.tree.unflatten(structure, estimates)
    return Greeks(
        value=value,
        first=_shaped_like(checked.params, slopes),
        second={name: bends[name] for name in twice},
        note=_note_on_fit_bias(twice, trial.gap),
    )
