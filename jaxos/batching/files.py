"""Files that are replaced whole or not at all, on a disk or at a URL.

Every process writes, since hosts need not share a disk.
"""

import contextlib
import errno
import glob
import os
import posixpath
import re
import shutil
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import jax

from jaxos import checks

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

FilePath: TypeAlias = str | os.PathLike[str]

_TAG_DIGITS = 8
_GLOB_CHARACTERS = re.compile(r"[*?\[\]]")


class File:
    """A local path, or a URL that `fsspec` opens. It names one file, and is never a pattern.

    `name` is the argument that gave the `path`, for messages.
    """

    def __init__(self, name: str, path: FilePath) -> None:
        checks.instance(name, path, str | os.PathLike, "be a file's path")
        self._given = os.fspath(path)
        self._system, self._path = _locate(self._given)

    def __str__(self) -> str:
        return self._given

    def content(self) -> bytes:
        if self._system is None:
            return Path(self._path).read_bytes()
        return self._system.cat_file(self._path)

    def replace(self, content: bytes) -> None:
        """Write `content` to a draft, which then takes the file's place."""
        try:
            if self._system is None:
                _replace_on_disk(Path(self._path).resolve(), content)
            else:
                _replace_remotely(self._system, self._path, content)
        except OSError as error:
            reason = error.strerror or str(error)
            raise OSError(
                error.errno, f"Could not write {self}: {reason}. Any earlier file there is intact."
            ) from error


def _locate(path: str) -> tuple["AbstractFileSystem | None", str]:
    """The file system of `path`, which is None for the local disk, and the path within it."""
    if "://" not in path:
        if path.split("/")[0] in ("gs:", "s3:"):
            raise ValueError(
                f"{path} looks like a URL that pathlib has shortened. Give it as a string."
            )
        return None, path
    try:
        import fsspec
        from fsspec.implementations.cached import CachingFileSystem
        from fsspec.implementations.local import LocalFileSystem

        system, inside = fsspec.core.url_to_fs(path)
    except ImportError as error:
        raise ImportError(
            f"{path} is a URL, which needs fsspec and its driver: pip install fsspec, "
            f"and gcsfs for gs:// or s3fs for s3://. ({error})"
        ) from error
    # A cache would go on giving a file's first content after it has been replaced.
    while isinstance(system, CachingFileSystem):
        system = system.fs
    if isinstance(system, LocalFileSystem):
        return None, inside
    return system, inside


def _random_tag() -> str:
    return uuid.uuid4().hex[:_TAG_DIGITS]


def _replace_on_disk(target: Path, content: bytes) -> None:
    process = jax.process_index()
    stem = f".{target.name}" if process == 0 else f".{target.name}.{process}"
    draft = target.with_name(f"{stem}.{_random_tag()}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
        drafts_of_killed_runs = f"{glob.escape(stem)}.{'[0-9a-f]' * _TAG_DIGITS}.tmp"
        for stale in target.parent.glob(drafts_of_killed_runs):
            stale.unlink(missing_ok=True)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _replace_remotely(system: "AbstractFileSystem", target: str, content: bytes) -> None:
    if system.isdir(target):  # `mv` would put the draft inside it.
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    folder, name = posixpath.split(target)
    draft = posixpath.join(folder, f"{_GLOB_CHARACTERS.sub('_', name)}.{_random_tag()}.tmp")
    try:
        system.pipe_file(draft, content)
        _put_in_place(system, draft, target)
    finally:
        with contextlib.suppress(OSError):
            system.rm_file(draft)


def _put_in_place(system: "AbstractFileSystem", draft: str, target: str) -> None:
    """Give `target` the content of `draft`.

    A driver's `mv` is a true rename where the store has one. But fsspec's own `mv` reads its source
    as a pattern, so a draft in a folder such as `run[1]` is copied, as `mv` would have done.
    """
    if _GLOB_CHARACTERS.search(draft):
        with contextlib.suppress(NotImplementedError):
            system.cp_file(draft, target)
            return
    system.mv(draft, target)
