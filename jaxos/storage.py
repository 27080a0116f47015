"""`save` and `load`. The format is described in docs/files.md."""

from typing import Any

import numpy as np

from jaxos import checks
from jaxos.batching import archive
from jaxos.expansion.expanding import Expansion
from jaxos.problem.problem import Problem
from jaxos.sampling.estimate import Estimate, assemble
from jaxos.solver.solution import Solution
from jaxos.tracing.admitted import admit_concrete
from jaxos.warm_start.learned import Fit, admit_fit, check_shape, opened, state_shapes
from jaxos.warm_start.network import Network
from jaxos.warm_start.values import Values

_SCALARS = ("value", "converged", "reliable", "note", "confidence", "paths", "seconds")


def _packed(estimate: Estimate) -> np.ndarray:
    return np.array([estimate.mean, estimate.stderr, estimate.dof])


def save(path: archive.FilePath, fit_or_solution: Fit | Solution) -> None:
    """Write a `Fit` or a `Solution` to one `.npz` file, whole or not at all. The problem's code is not saved.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.save("uniform.npz", jaxos.fit(jax.random.key(0), problem))
    """
    target, result = archive.as_path("path", path), fit_or_solution
    if not isinstance(result, Fit | Solution):
        raise TypeError(f"save takes a Fit or a Solution, but got {checks.describe(result)}.")
    problem, values = opened(result if isinstance(result, Fit) else result.fit)
    network = values.network
    header: dict[str, Any] = {
        "kind": "fit",
        "network": {"inputs": network.inputs, "pooled": network.pooled, "hidden": network.hidden},
        "state": state_shapes(problem),
        "minimize": problem.minimize,
    }
    arrays = {"table": values.table, "floor": values.floor, "limits": values.limits}
    if isinstance(result, Solution):
        header |= {"kind": "solution", "solution": {name: getattr(result, name) for name in _SCALARS}}
        estimates = {"lower": result.lower, "upper": result.upper, **vars(result.expansion)}
        arrays |= {"interval": np.array(result.interval), **{name: _packed(e) for name, e in estimates.items()}}
    archive.write(target, header, arrays)


def load(path: archive.FilePath, problem: Problem) -> Any:
    """The `Fit` or `Solution` saved at `path`. Given the same `problem`, its policy makes the same decisions.

    >>> problem = jaxos.models.iid_uniform(4)
    >>> jaxos.save("uniform.npz", jaxos.fit(jax.random.key(0), problem))
    >>> jaxos.load("uniform.npz", problem).policy(0.9, 1)
    True
    """
    source, admitted = archive.as_path("path", path), admit_concrete("load", "a Fit loaded outside", problem)
    header, arrays = archive.read(source)
    if header.get("kind") == "checkpoint":
        raise ValueError(f"{source} is a checkpoint. Run the same call with checkpoint= to get its result.")
    try:
        network = Network(header["network"]["inputs"], header["network"]["pooled"], tuple(header["network"]["hidden"]))
        values = Values(arrays["table"], arrays["floor"], arrays["limits"], network)
        shapes, minimize, rest = header["state"], header["minimize"], None
        if values.table.shape[1:] != Values.blank(network, 0).table.shape[1:]:
            raise ValueError("the weights do not match the network")
        if header["kind"] == "solution":
            rest = {name: header["solution"][name] for name in _SCALARS}
            rest |= {name: assemble(*arrays[name]) for name in ("lower", "upper")}
            rest["expansion"] = Expansion(assemble(*arrays["terms"]), assemble(*arrays["bounds"]))
            rest["interval"] = tuple(arrays["interval"].tolist())
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is a damaged jaxos file ({error!r}).") from error
    check_shape(str(source), values, shapes, admitted)
    if minimize != admitted.minimize:
        raise ValueError(f"{source} was fitted with minimize={minimize}, but this problem has {admitted.minimize}.")
    learned = Fit(admitted, admit_fit(str(source), Fit(admitted, values), admitted))
    return learned if rest is None else Solution(fit=learned, **rest)
