"""The container of saved results and checkpoints: an `.npz` with a JSON header, and no pickle."""

import io
import json
import zipfile
import zlib
from typing import Any, TypeAlias

import numpy as np

from jaxos.batching.files import File

FORMAT_VERSION = 4
"""The format that this release writes. It reads all earlier ones too."""

Header: TypeAlias = dict[str, Any]
"""A JSON object."""

_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)


def pack(header: Header, arrays: dict[str, Any]) -> bytes:
    text = json.dumps({"format": "jaxos", "version": FORMAT_VERSION, **header})
    buffer = io.BytesIO()
    np.savez(buffer, header=np.array(text), **arrays)
    return buffer.getvalue()


def unpack(source: File, content: bytes) -> tuple[Header, dict[str, np.ndarray]]:
    """The header and the arrays in `content`, which came from `source`."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as entries:
            arrays = dict(entries)
    except _UNREADABLE as error:
        raise ValueError(
            f"{source} is truncated, damaged or not a jaxos file ({error})."
        ) from error
    try:
        header = json.loads(str(arrays.pop("header")))
        is_ours = header["format"] == "jaxos"
        version = int(header["version"])
    except (KeyError, TypeError, ValueError):
        is_ours = False
    if not is_ours:
        raise ValueError(f"{source} is not a jaxos file: it has no jaxos header.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} "
            "that jaxos reads. Upgrade jaxos."
        )
    return header, arrays
