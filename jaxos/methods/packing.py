"""A pytree of weights as one flat row. One array keeps the compiled programs small."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import AnyArray, Tree


def _is_weight(leaf: object) -> bool:
    is_number = isinstance(leaf, float | np.generic | np.ndarray | jax.Array)
    return is_number and jnp.issubdtype(getattr(leaf, "dtype", float), jnp.floating)


def _outline(weights: Tree) -> str:
    leaves = jax.tree.leaves_with_path(weights)
    return ", ".join(f"weights{jax.tree_util.keystr(at)} {np.shape(leaf)}" for at, leaf in leaves)


class Packing:
    """For pytrees like `example`. Leaves that are not floats, such as activations, are fixed."""

    def __init__(self, example: Tree) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._shapes = {i: np.shape(leaf) for i, leaf in enumerate(leaves) if _is_weight(leaf)}
        self._fixed = [None if i in self._shapes else leaf for i, leaf in enumerate(leaves)]
        self._outline = _outline(example)
        self.size = sum(map(math.prod, self._shapes.values()))
        if not self.size:
            raise TypeError(
                f"A method's weights must hold some floats, but are {checks.describe(example)}."
            )

    def pack(self, weights: Tree) -> Float[AnyArray, " size"]:
        leaves, structure = jax.tree.flatten(weights)
        shapes = {i: np.shape(leaf) for i, leaf in enumerate(leaves) if i in self._shapes}
        if structure != self._structure or shapes != self._shapes:  # type: ignore[operator]
            raise TypeError(
                f"regress must give weights like those of initial: {self._outline}. "
                f"It gave {_outline(weights)}."
            )
        xp = jnp if checks.is_traced(weights) else np
        return xp.concatenate([xp.ravel(leaves[i]) for i in shapes], dtype=jnp.result_type(float))

    def unpack(self, row: Float[Array, " size"]) -> Tree:
        leaves = list(self._fixed)
        parts = lax.split(row, [math.prod(shape) for shape in self._shapes.values()])
        for (i, shape), part in zip(self._shapes.items(), parts, strict=True):
            leaves[i] = part.reshape(shape)
        return jax.tree.unflatten(self._structure, leaves)
