"""Outputs that appear whole or not at all, and never in place of an input."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from dipy_antipodal.messages import AntipodalError


def _identities(path: Path) -> set[object]:
    """Return what two names of one file share, through links of either kind."""
    found: set[object] = {os.path.realpath(path)}
    with suppress(OSError):
        status = path.stat()
        found.add((status.st_dev, status.st_ino or path))
    return found


def refuse_overlap(outputs: Iterable[tuple[Path, str]], inputs: Iterable[Path]) -> None:
    """Refuse outputs, each with what it holds, that meet an input or each other."""
    protected = {key: path for path in inputs for key in _identities(path)}
    claimed: dict[str, str] = {}
    for path, holds in outputs:
        for key in _identities(path) & protected.keys():
            raise AntipodalError(
                f"{path} would overwrite the input {protected[key]}. Choose another "
                "name or --out_dir; --force does not allow this."
            )
        # Folded, because a result may land on a file system that ignores case.
        name = os.path.join(os.path.realpath(path.parent), path.name.casefold())
        if name in claimed:
            raise AntipodalError(
                f"Outputs collide: {path} would hold both {claimed[name]} and {holds}. "
                "Give each its own name, or its own run with another --out_dir."
            )
        claimed[name] = holds


def check_writable(outputs: Iterable[Path], *, force: bool) -> None:
    """Refuse paths that cannot be written, or that exist without `force`."""
    for path in outputs:
        if path.exists() and not path.is_file():
            raise AntipodalError(f"{path} exists and is not a regular file.")
        if os.path.lexists(path) and not force:
            raise AntipodalError(f"{path} exists. Use --force to replace it.")
        folder = next(p for p in path.absolute().parents if os.path.lexists(p))
        if not folder.is_dir():
            raise AntipodalError(f"Cannot write {path}: {folder} is not a folder.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise AntipodalError(f"Cannot write {path}: {folder} is read-only.")


class Staging:
    """Files written under hidden names, and renamed together if all goes well.

    A label is a file that describes the others. Old labels go first and new ones
    come last, so that even a kill between two renames mislabels nothing.
    """

    def __init__(self) -> None:
        self._staged: dict[Path, Path] = {}
        self._labels: list[Path] = []
        self._new_folders: list[Path] = []

    def add(self, path: Path, *, label: bool = False) -> Path:
        """Create and return the empty temporary file that will become `path`."""
        temporary = path.with_name(f"{_hidden(path)}.{os.urandom(4).hex()}.part")
        self._staged[path] = temporary
        if label:
            self._labels.append(path)
        if not path.parent.is_dir():
            self._new_folders.append(path.parent)
            path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
        return temporary

    def __getitem__(self, path: Path) -> Path:
        return self._staged[path]

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            if error is None:
                self._commit()
        except KeyboardInterrupt:
            self._commit()  # past this point, finishing is the way to lose nothing
            raise
        finally:
            self._discard()
        if isinstance(error, OSError) and self._staged:
            folder = list(self._staged)[-1].absolute().parent
            raise AntipodalError(
                f"Cannot write the outputs in {folder}: {error.strerror or error}. "
                "Earlier results are untouched."
            ) from error

    def _commit(self) -> None:
        pending = [path for path in self._staged if self._staged[path].exists()]
        for path in pending:
            if path in self._labels:
                path.unlink(missing_ok=True)
        for path in sorted(pending, key=self._labels.__contains__):
            os.replace(self._staged[path], path)
            # What killed runs left behind.
            for stale in path.parent.glob(
                f"{glob.escape(_hidden(path))}.????????.part"
            ):
                with suppress(OSError):
                    stale.unlink()

    def _discard(self) -> None:
        for temporary in self._staged.values():
            with suppress(OSError):
                temporary.unlink()
        for folder in reversed(self._new_folders):
            with suppress(OSError):  # not empty, as it should be after a commit
                folder.rmdir()


def _hidden(path: Path) -> str:
    return f".{path.name}"


def write_files(
    files: dict[Path, bytes], *, force: bool, inputs: Iterable[Path] = ()
) -> None:
    """Write small files together, with all the checks above."""
    refuse_overlap([(path, path.name) for path in files], inputs)
    check_writable(files, force=force)
    with Staging() as staging:
        for path, content in files.items():
            staging.add(path).write_bytes(content)
