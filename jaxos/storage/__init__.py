"""`save` and `load`, with a writer and a reader for each kind of result. See docs/files.md."""

from jaxos.storage.saving import load, save

__all__ = ["load", "save"]
