"""Writing results so that they cannot be left half done or be mistaken for code."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from spatialbayes.errors import DataError

type Target = str | os.PathLike[str]


@contextmanager
def replacing(target: Target) -> Iterator[Path]:
    """A scratch path that takes the target's place once the block has succeeded."""
    path = Path(target).expanduser().resolve()
    if path.is_dir() or not path.parent.is_dir():
        raise DataError(f"Cannot write {str(target)!r}. Name a file in a folder that exists.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
        scratch = Path(folder) / path.name
        yield scratch
        scratch.replace(path)


def write_csv(table: pd.DataFrame, target: Target) -> None:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

    with replacing(target) as scratch:
        table.map(inert).rename(index=inert, columns=inert).to_csv(scratch)
