"""Outputs appear under their names only when the whole run has succeeded, and then all together or not at all."""

from __future__ import annotations

import itertools
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.runtime.errors import InputError
from ..core.runtime.wording import listed

# Left over from an earlier file of the same name, these would describe the wrong data: after its whole name, and in
# place of its ending.
_SIDECARS = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", "-wal", "-shm", "-journal")
_OF_SHAPEFILE = (".shp", ".shx", ".prj", ".qpj", ".cpg", ".qix", ".sbn", ".sbx")
_SIBLINGS = {
    ".shp": _OF_SHAPEFILE,
    ".dbf": _OF_SHAPEFILE,
    ".asc": (".prj",),
    ".img": (".rrd", ".rde"),
    ".csv": (".csvt",),
}
_IN_USE = "If it is open in QGIS or another program, remove or close it there; or choose another name."


def identity(path: str | Path) -> object:
    """The same for all names of one file, whether it exists or not."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


def _require_replaceable(path: Path, *, ours: bool = False) -> None:
    """If it is `ours`, it may be open for now."""
    if not path.exists():
        return
    try:
        if not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(0, "it is read-only, or no file")
        # This changes nothing, but Windows refuses it for a file that is open.
        if not ours:
            os.rename(path, path)
    except OSError as error:
        raise InputError(f"The output '{path}' cannot be replaced: {error.strerror}. {_IN_USE}") from error


class Staging:
    """Each output is written in a hidden folder beside its destination, then moved into place."""

    def __init__(self, inputs: Iterable[str]) -> None:
        self._inputs = {identity(path) for path in inputs}
        self._folders: dict[Path, Path] = {}
        self._hidden: dict[Path, Path] = {}

    def aside(self, destination: Path) -> Path:
        """A new folder beside a destination, which is discarded with the rest."""
        try:
            if (parent := destination.parent) not in self._hidden:
                parent.mkdir(parents=True, exist_ok=True)
                # Not `mkdtemp`: on Windows, files keep that folder's private permissions when they are moved out.
                (hidden := parent / f".unfinished-{uuid.uuid4().hex[:8]}").mkdir()
                self._hidden[parent] = hidden
            folder = self._hidden[parent] / str(len(list(self._hidden[parent].iterdir())))
            folder.mkdir()
        except OSError as error:
            raise InputError(
                f"The output '{destination}' cannot be written: {error.strerror}. Choose another folder."
            ) from error
        return folder

    @property
    def written(self) -> list[str]:
        """The files that are about to be replaced."""
        return [
            str(path.parent / each.name)
            for path, folder in self._folders.items()
            for each in folder.iterdir()
        ]

    def holds(self, path: str | Path) -> bool:
        """Whether this file is to be replaced."""
        return identity(path) in map(identity, self._folders)

    def reserve(self, destination: str, *, ours: bool = False) -> str:
        """Check a destination now, and return the path to write to instead. `ours` if the project has it open."""
        path = Path(destination).absolute()
        if identity(path) in self._inputs:
            raise InputError(f"The output '{destination}' is also an input. Choose another name for it.")
        if self.holds(path):
            raise InputError(
                f"Two outputs are both named '{destination}'. Give each its own name, or its own layer in a GeoPackage."
            )
        _require_replaceable(path, ours=ours)
        self._folders[path] = self.aside(path)
        return str(self._folders[path] / path.name)

    def _moves(self) -> list[tuple[Path, Path]]:
        """Every old file out of the way, then every new one into place, each main file after its sidecars."""
        new = [
            (file, path.parent / file.name)
            for path, folder in self._folders.items()
            for file in sorted(folder.iterdir(), key=lambda file: file.name == path.name)
        ]
        old = [target for _, target in new]
        for path in (path for path, folder in self._folders.items() if any(folder.iterdir())):
            old += [Path(f"{path}{ending}") for ending in _SIDECARS]
            old += map(path.with_suffix, _SIBLINGS.get(path.suffix.lower(), ()))
        old = [
            each
            for each in dict.fromkeys(old)
            if os.path.lexists(each) and identity(each) not in self._inputs
        ]
        for each in old:
            _require_replaceable(each)
        return [(each, self._hidden[each.parent] / f"earlier {each.name}") for each in old] + new

    @contextmanager
    def published(self) -> Iterator[None]:
        """Move everything into place. If that fails, or the body does, every earlier file is put back."""
        done: list[tuple[Path, Path]] = []
        try:
            for source, target in self._moves():
                try:
                    os.replace(source, target)
                except OSError as error:
                    file = target if source.parent.parent in self._hidden.values() else source
                    raise InputError(
                        f"The output '{file}' cannot be replaced: {error.strerror}. {_IN_USE}"
                    ) from error
                done.append((source, target))
            yield
        except BaseException:
            for source, target in reversed(done):
                with suppress(OSError):
                    os.replace(target, source)
            raise

    def rescue(self) -> str:
        """Keep the results that could not be published, in folders that can be seen. Returns a sentence on where."""
        kept = []
        for parent, hidden in list(self._hidden.items()):
            del self._hidden[parent]
            with suppress(OSError):
                for file in list(hidden.glob("*/*")):
                    if not (hidden / file.name).exists():
                        os.replace(file, hidden / file.name)
                for folder in hidden.iterdir():
                    if folder.is_dir() and not any(folder.iterdir()):
                        folder.rmdir()
                names = (parent / f"new results {number}" for number in itertools.count(1))
                hidden = hidden.rename(next(name for name in names if not name.exists()))
            kept.append(f"'{hidden}'")
        return f"The new results are kept in {listed(kept)}." if kept else ""

    def discard(self) -> None:
        """Remove whatever has not been published, and the files that were replaced."""
        for folder in self._hidden.values():
            shutil.rmtree(folder, ignore_errors=True)
