"""One `.npz` file with a JSON header and a format version, written atomically and read without pickle."""

import contextlib
import glob
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxos import checks

FORMAT_VERSION = 1
FilePath = str | os.PathLike[str]


def as_path(name: str, path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, but got {checks.describe(path)}.")
    return Path(path)


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace `path` whole or not at all. Only process 0 writes."""
    if jax.process_index() != 0:
        return
    text = json.dumps({"format": "jaxos", "version": FORMAT_VERSION, **header})
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
        for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):  # From killed runs.
            stale.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or str(error)
        raise OSError(error.errno, f"Could not write {path}: {reason}. Any earlier file there is intact.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated, damaged or not a jaxos file ({error}).") from error
    try:
        header = json.loads(str(arrays.pop("header")))
        ours, version = header["format"] == "jaxos", int(header["version"])
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not a jaxos file: it has no jaxos header.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that jaxos reads. Upgrade jaxos."
        )
    return header, arrays
