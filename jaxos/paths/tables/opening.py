"""Tells a file's format from its first bytes, and refuses one that is too large to read."""

import contextlib
import csv
import gzip
import importlib.util
import io
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxos.paths.tables import arrays
from jaxos.paths.tables.grid import Grid, Quantity, join
from jaxos.paths.tables.recipe import Recipe, Spelling

_BAD_FILE = (
    ValueError,
    LookupError,
    OSError,
    EOFError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
    csv.Error,
)
_ZIP = b"PK\3\4"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def check_extra(*modules: str) -> None:
    if not all(
        map(importlib.util.find_spec, ("pyarrow", "dateutil", "charset_normalizer", *modules))
    ):
        raise ImportError(
            'Tables need an extra: run pip install ".[tables]" in the checkout, '
            "or pip install pyarrow python-dateutil charset-normalizer python-calamine."
        )


def open_all(sources: Mapping[str, Any], recipe: Recipe, spelling: Spelling) -> Grid:
    """The quantities of all files and frames. A matrix is named by its key, or alone `value`."""
    whole = None
    for key, source in sources.items():
        file = source if _is_file(source) else key
        with _naming(file):
            parts = _open(source, key if len(sources) > 1 else "value", recipe, spelling)
        for title, to_grid in parts.items():
            where = f"{file}, sheet {title} (choose with --sheet)" if len(parts) > 1 else file
            with _naming(where):
                grid = to_grid()
                if len(grid.date_labels) < 2:
                    raise ValueError("It has only one date, so there is nothing to decide.")
                named = [Quantity(name, _naming(where)(read)) for name, read in grid.quantities]
                whole = join(whole, grid._replace(quantities=named))
    assert whole is not None
    return whole


@contextlib.contextmanager
def _naming(file: object) -> Iterator[None]:
    try:
        yield
    except _BAD_FILE as error:
        raise ValueError(f"{file}: {error}") from error


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _open(
    source: Any, name: str, recipe: Recipe, spelling: Spelling
) -> dict[str, Callable[[], Grid]]:
    """A way to the grid of each sheet, or of the whole."""
    content = _unpacked(source, spelling) if _is_file(source) else b""
    found = _arrays(content, name, spelling)
    if found is not None:
        lean = 0.5 * content.startswith(_ZIP)  # An .npz has its paths in rows, failing other signs.
        return {name: partial(arrays.to_grid, found, recipe.date, spelling.paths_in, lean)}

    check_extra()
    from jaxos.paths.tables import delimited, layouts, table

    if not _is_file(source):
        tables = {name: table.from_frame(source)}
    elif content.startswith(b"PAR1"):
        tables = {name: table.from_parquet(content, spelling)}
    elif content.startswith((_ZIP, _OLD_EXCEL)):
        check_extra("python_calamine")
        from jaxos.paths.tables import workbooks

        tables = workbooks.read(content, name, spelling)
    else:
        tables = {name: delimited.read(content, spelling)}
    return {key: partial(layouts.to_grid, tables[key], key, recipe, spelling) for key in tables}


def _unpacked(file: str | os.PathLike, spelling: Spelling) -> bytes:
    if not os.path.isfile(file):
        raise ValueError("There is no such file.")
    spelling.check_size(os.path.getsize(file))
    with open(file, "rb") as stream:
        content = stream.read()
    if content.startswith(b"\x1f\x8b"):
        with gzip.open(file) as packed:
            while packed.read(2**24):
                spelling.check_size(packed.tell())
        content = gzip.decompress(content)
    return content


def _arrays(content: bytes, name: str, spelling: Spelling) -> dict[str, np.ndarray] | None:
    stream = io.BytesIO(content)
    if content.startswith(b"\x93NUMPY"):
        return {name: np.load(stream)}
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("It is of MATLAB's version 7.3. Save it with -v7.")
    if content.startswith(b"MATLAB "):
        from scipy.io import loadmat, whosmat

        spelling.check_size(sum(8 * math.prod(shape) for _, shape, _ in whosmat(stream)))
        return {key: np.asarray(a) for key, a in loadmat(stream, squeeze_me=True).items()}
    if content.startswith(_ZIP):
        entries = zipfile.ZipFile(stream).infolist()
        spelling.check_size(sum(entry.file_size for entry in entries))
        if all(entry.filename.endswith(".npy") for entry in entries):
            archive, found = np.load(io.BytesIO(content)), {}
            for key in archive:
                with contextlib.suppress(ValueError):  # It holds objects, and no numbers.
                    found[key] = archive[key]
            return found
    return None
