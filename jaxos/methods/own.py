"""Methods that hold a user's code. A file cannot, so it keeps a sample of what the code gives."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxos.aliases import AnyArray
from jaxos.methods.method import Method, packing
from jaxos.tracing.checked import CheckedProblem

_PROBE_PATHS = 8


def has_user_code(method: Method) -> bool:
    fields = [getattr(method, field.name) for field in dataclasses.fields(method)]
    return not type(method).__module__.startswith("jaxos.") or any(map(callable, fields))


def _modest(like: AnyArray | jax.ShapeDtypeStruct, phase: int = 0) -> jax.Array:
    """Fixed numbers from 1 to 2."""
    numbers = 1.5 + np.cos(np.arange(like.size) + phase).reshape(like.shape) / 2
    return jnp.asarray(numbers, like.dtype)


def probe(method: Method, problem: CheckedProblem) -> Float[np.ndarray, " numbers"]:
    """What `method` reads of a fixed state with fixed `params`, and predicts with fixed weights."""
    flat = packing(method)
    row = np.sin(np.arange(1, flat.size + 1)) / 2
    inputs = jax.ShapeDtypeStruct((method.inputs, _PROBE_PATHS), jnp.result_type(float))

    @jax.jit
    def sample(row: jax.Array) -> jax.Array:
        path = problem.with_params(jax.tree.map(lambda x: _modest(x, 2), problem.params)).path()
        read = method.read(path, jax.tree.map(_modest, path.state), jnp.int32(1), jnp.ones(()))
        predicted = method.function(flat.unpack(row))(_modest(inputs))
        return ravel_pytree((predicted, read))[0]

    with jax.default_matmul_precision("highest"):
        return np.nan_to_num(sample(jnp.asarray(row, float)))
