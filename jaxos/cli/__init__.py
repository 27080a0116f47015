"""The `jaxos` command. Each subcommand is a module in `commands`.

Help, the list of models and a mistyped flag are answered without importing JAX, which is slow. So
only `checkup`, `output` and `pictures` import it at the top, and they are imported late.
"""

from jaxos.cli.entry import main, process

__all__ = ["main", "process"]
