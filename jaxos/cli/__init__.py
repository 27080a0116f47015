"""The `jaxos` command."""

from jaxos.cli.commands import main

__all__ = ["main"]
