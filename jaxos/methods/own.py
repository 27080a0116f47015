"""Methods that hold a user's code. A file cannot, so it keeps a sample of what the code gives."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxos.methods.method import Method, packing

_PROBE_PATHS = 8


def has_user_code(method: Method) -> bool:
    fields = [getattr(method, field.name) for field in dataclasses.fields(method)]
    return not type(method).__module__.startswith("jaxos.") or any(map(callable, fields))


def probe(method: Method) -> Float[np.ndarray, " numbers"]:
    """What `method` predicts with fixed weights and inputs, which are both of a modest size."""
    flat = packing(method)
    row = np.sin(np.arange(1, flat.size + 1)) / 2
    inputs = 1.5 + np.cos(np.arange(method.inputs * _PROBE_PATHS)).reshape(-1, _PROBE_PATHS) / 2

    @jax.jit
    def predict(row: jax.Array, inputs: jax.Array) -> jax.Array:
        return method.function(flat.unpack(row))(inputs)

    with jax.default_matmul_precision("highest"):
        return np.nan_to_num(predict(jnp.asarray(row, float), jnp.asarray(inputs, float))).ravel()
