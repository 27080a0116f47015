"""One `.npz` file with a JSON header and a format version, written atomically and read without pickle."""

import contextlib
import glob
import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxos import checks

FORMAT_VERSION = 2
FilePath = str | os.PathLike[str]


class File:
    """A local path, or a URL that `fsspec` opens. Every process writes, since hosts need not share a disk."""

    def __init__(self, name: str, path: FilePath) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"{name} must be a file's path, but got {checks.describe(path)}.")
        self._path, self._remote = os.fspath(path), None
        if "://" in self._path:
            try:
                import fsspec

                self._remote = fsspec.core.url_to_fs(self._path)
            except ImportError as error:
                raise ImportError(
                    f"{self._path} is a URL, which needs fsspec and its driver: pip install fsspec, and gcsfs for "
                    f"gs:// or s3fs for s3://. ({error})"
                ) from error
        elif self._path.split("/")[0] in ("gs:", "s3:"):
            raise ValueError(
                f"{self._path} looks like a URL that pathlib has shortened. Give it as a string."
            )

    def __str__(self) -> str:
        return self._path

    def content(self) -> bytes:
        return (
            self._remote[0].cat_file(self._remote[1])
            if self._remote
            else Path(self._path).read_bytes()
        )

    def replace(self, content: bytes) -> None:
        """Whole or not at all."""
        try:
            (self._upload if self._remote else self._store)(content)
        except OSError as error:
            reason = error.strerror or str(error)
            raise OSError(
                error.errno, f"Could not write {self}: {reason}. Any earlier file there is intact."
            ) from error

    def _upload(self, content: bytes) -> None:
        system, target = self._remote  # type: ignore[misc]
        draft = f"{target}.{uuid.uuid4().hex[:8]}.tmp"
        try:
            system.pipe_file(draft, content)
            system.mv(draft, target)
        finally:
            with contextlib.suppress(OSError):
                system.rm_file(draft)

    def _store(self, content: bytes) -> None:
        target, process = Path(self._path).resolve(), jax.process_index()
        stem = f".{target.name}.{process}" if process else f".{target.name}"
        draft = target.with_name(f"{stem}.{uuid.uuid4().hex[:8]}.tmp")
        try:
            with open(draft, "xb") as file:
                with contextlib.suppress(OSError):
                    shutil.copymode(target, draft)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
            for stale in target.parent.glob(
                f"{glob.escape(stem)}.{'[0-9a-f]' * 8}.tmp"
            ):  # From killed runs.
                stale.unlink(missing_ok=True)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def packed(header: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    buffer, text = (
        io.BytesIO(),
        json.dumps({"format": "jaxos", "version": FORMAT_VERSION, **header}),
    )
    np.savez(buffer, header=np.array(text), **arrays)
    return buffer.getvalue()


def unpacked(path: File, content: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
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
