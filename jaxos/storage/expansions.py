"""Saving an `Expansion`, and the `Levels` that the fitted method learned."""

import jax.numpy as jnp

from jaxos.expansion.expanding import Expansion
from jaxos.expansion.levels import Levels
from jaxos.storage import fits
from jaxos.storage.record import Codec, Record
from jaxos.tracing.checked import CheckedProblem

_LEVEL_ARRAYS = ("units", "weights", "scales", "thresholds")


def write_levels(record: Record, levels: Levels) -> None:
    fits.write_outline(record, levels.problem)
    if levels.warm is not None:
        fits.write_values(record, levels.warm, levels.problem)
    record.put_arrays(levels, _LEVEL_ARRAYS)
    if levels.accelerated:
        record.header["accelerated"] = True


def read_levels(record: Record, problem: CheckedProblem) -> Levels:
    fits.check_saved_outline(record, problem)
    values = fits.read_values(record, problem)
    arrays = {name: record.arrays[name].astype(jnp.result_type(float)) for name in _LEVEL_ARRAYS}
    accelerated = bool(record.header.get("accelerated", False))
    levels = Levels(problem, values, **arrays, accelerated=accelerated)
    blank = Levels.blank(problem, values, levels.depth, accelerated)
    if any(array.shape != getattr(blank, name).shape for name, array in arrays.items()):
        raise ValueError("the levels do not match their network")
    return levels


def write_expansion(record: Record, expansion: Expansion) -> None:
    record.put_identity(expansion.made_for)
    record.put_estimate("terms", expansion.terms)
    record.put_estimate("bounds", expansion.bounds)
    if expansion.rules is not None:
        record.put_estimate("rules", expansion.rules)
    if expansion.levels is not None:
        write_levels(record, expansion.levels)


def read_expansion(record: Record, problem: CheckedProblem) -> Expansion:
    return Expansion(
        made_for=record.identity_of(problem),
        terms=record.estimate("terms"),
        bounds=record.estimate("bounds"),
        levels=read_levels(record, problem) if "weights" in record.arrays else None,
        rules=record.estimate("rules") if "rules" in record.arrays else None,
    )


LEVELS = Codec(kind="levels", holds=Levels, write=write_levels, read=read_levels)
EXPANSION = Codec(kind="expansion", holds=Expansion, write=write_expansion, read=read_expansion)
