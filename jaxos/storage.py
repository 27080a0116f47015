"""`save` and `load`. The format is described in docs/files.md."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxos import checks
from jaxos.batching import archive
from jaxos.expansion.expanding import Expansion
from jaxos.expansion.levels import Levels
from jaxos.fitting.network import Network
from jaxos.fitting.result import Fit, check_fit, check_outline, outline, rule_inside
from jaxos.fitting.spline import Spline
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling.estimate import Estimate, assemble
from jaxos.solver.indices import Index
from jaxos.solver.solution import Solution
from jaxos.tracing.checked import CheckedProblem

_SCALARS = ("value", "converged", "reliable", "note", "confidence", "paths", "seconds")
_LEVELS = ("units", "weights", "scales", "thresholds")
_MODELS: dict[str, Any] = {"network": Network, "spline": Spline}
_KINDS = {
    Fit: "fit",
    Solution: "solution",
    Levels: "levels",
    Expansion: "expansion",
    Index: "index",
}


def _packed(estimates: dict[str, Any]) -> dict[str, np.ndarray]:
    found = {name: e for name, e in estimates.items() if isinstance(e, Estimate)}
    return {
        name: np.array(np.broadcast_arrays(e.mean, e.stderr, e.dof)) for name, e in found.items()
    }


def save(
    path: archive.FilePath, fit_or_solution: Fit | Solution | Expansion | Levels | Index
) -> None:
    """Write a `Fit`, a `Solution`, an `Expansion`, its levels or an `Index` to one `.npz` file, whole or not at all.

    The problem's code is not saved. `path` may be a URL, if fsspec is installed.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.save("uniform.npz", jaxos.fit(jax.random.key(0), problem))
    """
    target, result = archive.File("path", path), fit_or_solution
    if type(result) not in _KINDS:
        raise TypeError(
            f"save takes a Fit or a Solution, an Expansion, its levels or an Index, not {checks.describe(result)}."
        )
    header: dict[str, Any] = {"kind": _KINDS[type(result)]}
    arrays, problem, values = _packed(vars(result)), None, None
    if isinstance(result, Index):
        header["index"] = dataclasses.asdict(result)
    if isinstance(result, Solution):
        header["solution"] = {name: getattr(result, name) for name in _SCALARS}
        arrays |= {"interval": np.array(result.interval), **_packed(vars(result.expansion))}
    if isinstance(result, Fit | Solution):
        problem, values = rule_inside(result if isinstance(result, Fit) else result.fit)
    if isinstance(levels := getattr(result, "levels", result), Levels):
        problem, values = levels.problem, levels.warm
        arrays |= {name: getattr(levels, name) for name in _LEVELS}
    if problem:
        header |= {"outline": outline(problem), "minimize": problem.minimize}
    if values:
        header["spline" if isinstance(values.approximator, Spline) else "network"] = (
            dataclasses.asdict(values.approximator)
        )
        arrays |= {name: getattr(values, name) for name in ("table", "floor", "limits")}
    target.replace(archive.packed(header, arrays))


def _values(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> ValueTable | None:
    for name, kind in _MODELS.items():
        if name in header:
            approximator = kind(
                **{key: tuple(x) if isinstance(x, list) else x for key, x in header[name].items()}
            )
            if arrays["table"].shape[1:] != ValueTable.blank(approximator, 0).table.shape[1:]:
                raise ValueError(f"the weights do not match the {name}")
            return ValueTable(arrays["table"], arrays["floor"], arrays["limits"], approximator)
    return None


def _restored(
    header: dict[str, Any], arrays: dict[str, np.ndarray], problem: CheckedProblem, values: Any
) -> Any:
    kind, levels = header["kind"], None
    if kind == "index":
        return Index(**header["index"] | {"interval": tuple(header["index"]["interval"])})
    if "weights" in arrays:
        levels = Levels(
            problem, values, *(arrays[name].astype(jnp.result_type(float)) for name in _LEVELS)
        )
        blank = Levels.blank(problem, values, levels.depth)
        if any(getattr(levels, name).shape != getattr(blank, name).shape for name in _LEVELS):
            raise ValueError("the levels do not match their network")
    if kind == "levels":
        return levels
    if kind != "expansion" and values is None:
        raise ValueError("it has no value function")
    if kind == "fit":
        return Fit(problem, values)
    rules = assemble(*arrays["rules"]) if "rules" in arrays else None
    expansion = Expansion(assemble(*arrays["terms"]), assemble(*arrays["bounds"]), levels, rules)
    if kind == "expansion":
        return expansion
    rest: dict[str, Any] = {name: header["solution"][name] for name in _SCALARS} | {
        name: assemble(*arrays[name]) for name in ("lower", "upper")
    }
    return Solution(
        fit=Fit(problem, values),
        expansion=expansion,
        interval=tuple(arrays["interval"].tolist()),
        **rest,
    )


def load(path: archive.FilePath, problem: Problem | Switching) -> Any:
    """What `save` wrote to `path`. Given the same `problem`, its policy makes the same decisions.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.save("uniform.npz", jaxos.fit(jax.random.key(0), problem))
    >>> jaxos.load("uniform.npz", problem).policy(0.9, 1)
    True
    """
    source, checked = (
        archive.File("path", path),
        check_concrete("load", "a Fit loaded outside", problem),
    )
    header, arrays = archive.unpacked(source, source.content())
    if header.get("kind") == "checkpoint":
        raise ValueError(
            f"{source} is a checkpoint. Run the same call with checkpoint= to get its result."
        )

    def intact(read: Any) -> Any:
        try:
            return read()
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise ValueError(f"{source} is a damaged jaxos file ({error!r}).") from error

    values = intact(lambda: _values(header, arrays))
    if header["version"] == 1:
        header["outline"] = intact(
            lambda: {
                "steps": len(values.table) - 1,
                "state shapes": header["state"],
                "features": values.approximator.inputs - 1,
                "modes": None,
            }
        )
    if values or "weights" in arrays:
        fitted, minimize = intact(
            lambda: (
                {name: header["outline"][name] for name in outline(checked)},
                header["minimize"],
            )
        )
        check_outline(str(source), fitted, checked)
        if minimize != checked.minimize:
            raise ValueError(
                f"{source} was fitted with minimize={minimize}, but this problem has {checked.minimize}."
            )
    values = values and check_fit(str(source), Fit(checked, values), checked)
    return intact(lambda: _restored(header, arrays, checked, values))
