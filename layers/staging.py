"""Outputs appear under their names only when the whole run has succeeded."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from ..core.runtime.errors import InputError

# Left over from an earlier file of the same name, these would describe the wrong data.
_SIDECARS = (".aux.xml", ".ovr", ".msk", "-wal", "-shm")
_SHAPEFILE_SIDECARS = (".prj", ".qpj", ".cpg", ".qix", ".sbn", ".sbx")


def _identity(path: str | Path) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


def refuse_input_table(destination: str, tables: Iterable[tuple[str, str]]) -> None:
    """Stop if a destination inside a GeoPackage is one of the input (file, table) pairs."""
    named = re.match(r"ogr:dbname='(.+?)' table=\"(.+?)\"", destination) or re.match(
        r"(.+)\|layername=([^|]+)", destination
    )
    for path, table in tables if named else ():
        # An input that names no table is the file's first, which is usually called as the file is.
        if (
            named
            and _identity(path) == _identity(named[1])
            and (table or Path(path).stem).lower() == named[2].lower()
        ):
            raise InputError(f"The output table '{named[2]}' is also an input. Choose another name for it.")


class Staging:
    """Each output is written in a hidden folder beside its destination, then moved into place."""

    def __init__(self, inputs: Iterable[str]) -> None:
        self._inputs = {_identity(path) for path in inputs}
        self._folders: dict[Path, Path] = {}

    def reserve(self, destination: str) -> str:
        """Check a destination now, and return the path to write to instead."""
        path = Path(destination).absolute()
        if _identity(path) in self._inputs:
            raise InputError(f"The output '{destination}' is also an input. Choose another name for it.")
        if _identity(path) in map(_identity, self._folders):
            raise InputError(f"Two outputs are both named '{destination}'. Give each its own name.")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(
                f"The output '{destination}' is not a file that can be replaced. Choose another."
            )
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._folders[path] = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=path.parent))
        except OSError as error:
            raise InputError(
                f"The output '{destination}' cannot be written: {error.strerror}. Choose another folder."
            ) from error
        return str(self._folders[path] / path.name)

    def publish(self) -> None:
        """Move everything into place, each main file after its sidecars."""
        for path, folder in self._folders.items():
            files = sorted(folder.iterdir(), key=lambda file: file.name == path.name)
            if not files:
                continue
            stale = [Path(f"{path}{ending}") for ending in _SIDECARS]
            if path.suffix.lower() == ".shp":
                stale += map(path.with_suffix, _SHAPEFILE_SIDECARS)
            for file in stale:
                with contextlib.suppress(FileNotFoundError):
                    file.unlink()
            for file in files:
                os.replace(file, path.parent / file.name)

    def discard(self) -> None:
        """Remove whatever has not been published."""
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)
