"""The `jaxos` command."""

from jaxos.cli.commands import main, process

__all__ = ["main", "process"]
