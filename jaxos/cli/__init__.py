"""The `jaxos` command. `parser` lists its subcommands, with their flags and their functions.

Help, the list of models and a mistyped flag are answered without importing JAX, which is slow. So
`entry`, `parser`, `flags`, `catalog` and `sources` must not import it.
"""

from jaxos.cli.entry import main, process

__all__ = ["main", "process"]
