"""Check where outputs are to go, before any work is done."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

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
                "name or folder; --force does not allow this."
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
