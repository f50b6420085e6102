"""Replace a set of files all together, or not at all.

A run has a token, made of its machine and a random part. It writes each output NAME as
``.NAME.TOKEN.part``, and holds a lock on ``.dipy-antipodal.TOKEN.lock`` in each folder
to show that it is alive. To commit, it moves every earlier file aside to
``.NAME.TOKEN.old``, and only then moves the new ones in. So files of two runs never lie
together, and any step can be undone.

The locks are advisory, and the system releases them even when their owner is killed.
Where the system or the file system has none, work goes on without them. Hidden files of
such a run, or of one on another machine, are cleared up after a day.
"""

import hashlib
import math
import os
import platform
import re
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

from dipy_antipodal.messages import AntipodalError

if sys.platform != "win32":
    import fcntl

SYNC_LIMIT = 50_000_000
"""Outputs up to this many bytes in all are flushed to the disk before they commit."""

_LOCK_NAME = "dipy-antipodal"
_HIDDEN = re.compile(
    r"\.(?P<name>.+)\.(?P<token>[0-9a-f]{16})\.(?P<role>part|old|lock)"
)

Stamp = tuple[int, int] | None
"""A file's size and modification time, or None if there is no file."""


_ABANDONED_SECONDS = 24 * 3600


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
                "Give each output its own name, or make them in separate runs with "
                "different --out_dir folders."
            )
        claimed[name] = holds


def check_writable(
    outputs: Iterable[Path], *, force: bool, can_resume: bool = False
) -> None:
    """Refuse paths that cannot be written, or that exist without `force`."""
    for path in outputs:
        if path.exists() and not path.is_file():
            raise AntipodalError(f"{path} exists and is not a regular file.")
        if os.path.lexists(path) and not force:
            other = ", or --skip_existing to go on from it" if can_resume else ""
            raise AntipodalError(f"{path} exists. Use --force to replace it{other}.")
        folder = next(p for p in path.absolute().parents if os.path.lexists(p))
        if not folder.is_dir():
            raise AntipodalError(f"Cannot write {path}: {folder} is not a folder.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise AntipodalError(f"Cannot write {path}: {folder} is read-only.")


class OutputAppearedError(AntipodalError):
    """Something else wrote an output while this run was working."""


def stamp(path: Path) -> Stamp:
    """Note the state of `path`, to see later whether it has changed."""
    try:
        status = path.lstat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _machine() -> str:
    """Return the first half of the tokens that are made on this machine."""
    return hashlib.sha256(platform.node().encode()).hexdigest()[:8]


def _hidden(path: Path, token: str, role: str) -> Path:
    return path.with_name(f".{path.name}.{token}.{role}")


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def _modified(path: Path) -> int:
    """Return a file's modification time in nanoseconds, or 0 if there is no file."""
    _, modified = stamp(path) or (0, 0)
    return modified


class Staging:
    """Holds new files under hidden names until `commit`. Use it in a ``with`` block.

    Parameters
    ----------
    force : bool
        Whether any existing file may be replaced.
    replaceable : mapping of path to `Stamp`, optional
        Files that may be replaced without `force`, as long as they are unchanged.
    """

    def __init__(
        self, *, force: bool = False, replaceable: Mapping[Path, Stamp] | None = None
    ) -> None:
        self._force = force
        self._replaceable = replaceable or {}
        self._token = _machine() + os.urandom(4).hex()
        self._paths: list[Path] = []
        self._locks: dict[str, BinaryIO] = {}  # by folder
        self._new_folders: list[Path] = []

    def add(self, path: Path) -> Path:
        """Create and return the empty file that will become `path`.

        Files appear in the order in which they were added, and the earlier ones
        leave in the reverse order. So add sidecars last.
        """
        self._paths.append(path)
        folder = os.path.realpath(path.parent)
        if folder not in self._locks:
            self._new_folders += [p for p in path.parents if not p.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            with folders_locked([path.parent]):
                name = _hidden(Path(folder, _LOCK_NAME), self._token, "lock")
                self._locks[folder] = name.open("xb", buffering=0)
                lock(self._locks[folder].fileno())
        self[path].touch(exist_ok=False)
        return self[path]

    def discard(self, path: Path) -> None:
        """Take back a file that was added. Any earlier file at `path` stays."""
        self[path].unlink()
        self._paths.remove(path)

    def __getitem__(self, path: Path) -> Path:
        return _hidden(path, self._token, "part")

    def commit(self, last_check: Callable[[], None] = lambda: None) -> None:
        """Put every file in its place, unless `last_check` raises."""
        self._sync()
        with folders_locked(map(Path, self._locks)):
            last_check()
            self._refuse_newcomers()
            earlier = [path for path in self._paths if os.path.lexists(path)]
            moves = [(p, _hidden(p, self._token, "old")) for p in reversed(earlier)]
            moves += [(self[path], path) for path in self._paths]
            for file in self._locks.values():
                file.write(b"complete")  # tells `recover` that the parts are whole
            _rename_all(moves)
        _remove(_hidden(path, self._token, "old") for path in earlier)

    def _sync(self) -> None:
        parts = [self[path] for path in self._paths]
        if sum(part.stat().st_size for part in parts) <= SYNC_LIMIT:
            for part in parts:
                with part.open("r+b") as file:
                    os.fsync(file.fileno())

    def _refuse_newcomers(self) -> None:
        for path in self._paths:
            if path.is_dir():
                raise AntipodalError(f"{path} exists and is not a regular file.")
            allowed = (None, self._replaceable.get(path))
            if not self._force and stamp(path) not in allowed:
                raise OutputAppearedError(
                    f"{path} was written by something else while this run was "
                    "working, and is left as it is. Use --force to replace it."
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        aside = [_hidden(path, self._token, "old") for path in self._paths]
        stranded = list(filter(os.path.lexists, aside))
        for file in self._locks.values():
            file.close()
        if not stranded:  # otherwise `recover` needs all that is left
            _remove(self[path] for path in self._paths)
            _remove(Path(file.name) for file in self._locks.values())
        for folder in sorted(self._new_folders, key=lambda p: -len(p.parts)):
            with suppress(OSError):  # not empty, as it should be after a commit
                folder.rmdir()
        if isinstance(error, OSError) and self._paths:
            outcome = "Earlier results are untouched."
            if stranded:
                names = ", ".join(map(str, stranded))
                outcome = f"Earlier results are kept as {names}."
            raise AntipodalError(
                f"Cannot write the outputs in {self._paths[-1].absolute().parent}: "
                f"{error.strerror or error}. {outcome}"
            ) from error


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or undo those made so far."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))  # first, since a signal may land between
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if os.path.lexists(target) and not os.path.lexists(source):
                os.replace(target, source)
        raise


def recover(outputs: Iterable[Path]) -> None:
    """Clear up after killed runs in the folders of `outputs`. Live ones are left."""
    outputs = list(outputs)
    folders = {Path(os.path.realpath(path.parent)) for path in outputs}
    names = {path.name for path in outputs}
    with folders_locked(folders):
        for token, found in _hidden_files(folders).items():
            locks = [_hidden(path, token, "lock") for path in found["lock"]]
            # Without a lock file, only a part's name shows whose it is.
            is_ours = locks or any(path.name in names for path in found["part"])
            is_local = token.startswith(_machine())
            if is_ours and all(is_abandoned(path, is_local) for path in locks):
                with suppress(OSError):  # it can be tried again, and loses nothing
                    _settle(token, found["part"], found["old"], locks)


def _hidden_files(folders: Iterable[Path]) -> dict[str, dict[str, list[Path]]]:
    """List the paths that hidden files stand for, by token and then by role."""
    found: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for folder in folders:
        with suppress(OSError):
            for name in os.listdir(folder):
                match = _HIDDEN.fullmatch(name)
                if match is None:
                    continue
                if match["role"] != "lock" or match["name"] == _LOCK_NAME:
                    found[match["token"]][match["role"]].append(folder / match["name"])
    return found


def _settle(token: str, new: list[Path], old: list[Path], locks: list[Path]) -> None:
    """Finish a dead run's commit if nothing is in its way. Otherwise undo it."""
    complete = any(path.stat().st_size for path in locks)
    # A later run has written here, so nothing of the dead one belongs beside that.
    began = max((path.stat().st_mtime_ns for path in locks), default=math.inf)
    if complete and any(_modified(path) > began for path in new + old):
        _remove(_hidden(path, token, "old") for path in old)
        _remove(_hidden(path, token, "part") for path in new)
    elif complete and not any(map(os.path.lexists, new)):
        for path in sorted(new, key=lambda path: path.suffix == ".json"):
            os.replace(_hidden(path, token, "part"), path)
        _remove(_hidden(path, token, "old") for path in old)
    else:
        for path in old:
            if not os.path.lexists(path):
                os.replace(_hidden(path, token, "old"), path)
        _remove(_hidden(path, token, "part") for path in new)
    _remove(locks)


def write_files(
    files: dict[Path, bytes], *, force: bool, inputs: Iterable[Path] = ()
) -> None:
    """Write small files together, after checking that they may be written."""
    refuse_overlap([(path, path.name) for path in files], inputs)
    recover(files)
    check_writable(files, force=force)
    with Staging(force=force) as staging:
        for path, content in files.items():
            staging.add(path).write_bytes(content)
        staging.commit()


def lock(descriptor: int, *, wait: bool = True) -> bool:
    """Lock an open file until it is closed. Return False if locks do not work here.

    Without `wait`, raise BlockingIOError if someone else has the lock.
    """
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def is_abandoned(path: Path, is_local: bool) -> bool:
    """Tell whether the owner of a lock file has ended. If in doubt, it has not.

    On some network file systems, another machine's lock looks free while it is held.
    """
    try:
        with path.open("r+b") as file:
            age = time.time() - path.stat().st_mtime
            is_free = lock(file.fileno(), wait=False)
            return (is_free and is_local) or age > _ABANDONED_SECONDS
    except OSError:
        return False


@contextmanager
def folders_locked(folders: Iterable[Path]) -> Iterator[None]:
    """Make other runs wait before they rename anything in these folders."""
    with ExitStack() as stack:
        # Each once, and in an order that all runs agree on, so that none deadlocks.
        for folder in sorted(set(map(os.path.realpath, folders))):
            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                lock(descriptor)
        yield
