"""A run's folder: who may work in it, and which of its files are ours."""

import json
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from wellspec._storage.store import Store, write_atomically
from wellspec.errors import InputError, listing

PROGRESS_FILE = "progress.json"
#: The state in the progress file until the run ends, and for ever if it is killed.
RUNNING = "running"
_LOCK_FILE = "run.lock"
#: A run saves its progress every second. This leaves room for a slow file system and for clocks that differ.
_HEARTBEAT_EXPIRY_SECONDS = 60


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, or nothing if the file is absent or is something else."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not isinstance(content, dict):
        return {}
    return content


def runs_elsewhere(store: Store) -> bool:
    """Is another machine reporting progress here? Some parallel file systems keep locks to one machine."""
    progress = read_json(store.path / PROGRESS_FILE)
    if progress.get("state") != RUNNING:
        return False
    if progress.get("host") == socket.gethostname():
        return False
    seconds_since_heartbeat = time.time() - progress.get("updated", 0)
    return seconds_since_heartbeat < _HEARTBEAT_EXPIRY_SECONDS


class Folder:
    """A folder that this process has claimed."""

    def __init__(self, path: Path, our_files: set[str]) -> None:
        self.path = path
        self.store = Store(path)
        self._our_files = our_files

    def publish(self, files: Mapping[str, str | Callable[[Path], object]]) -> None:
        """Write result files, each complete or not at all. A file is given as its text or as its writer."""
        self.refuse_foreign(list(files))
        # Noted first, so that a run that is killed while writing still knows these files as its own.
        self._our_files.update(files)
        self.store.remember(files=sorted(self._our_files))
        for name, content in files.items():
            write_atomically(self.path / name, content, self.store.path)

    def withdraw(self, name: str) -> None:
        """Remove an earlier run's file that this run would leave out of date."""
        if name not in self._our_files:
            return
        (self.path / name).unlink(missing_ok=True)
        self._our_files.remove(name)
        self.store.remember(files=sorted(self._our_files))

    def refuse_foreign(self, names: Sequence[str]) -> None:
        """Stop if writing these would replace a file that wellspec did not write."""
        existing = [name for name in names if (self.path / name).exists()]
        foreign = [name for name in existing if name not in self._our_files]
        if foreign:
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which wellspec did not write and would replace; "
                "move that away or choose another --out."
            )


def _files_written_earlier(path: Path) -> set[str]:
    """What earlier runs wrote here. The summary lists it too, in case the cache has been deleted."""
    names = set(Store(path).facts().get("files", ()))
    summary = read_json(path / "summary.json")
    if "wellspec" in summary.get("versions", ()):
        names.update(summary.get("files", ()))
    return names


def _is_foreign(store: Store) -> bool:
    """Does something that wellspec did not make have the store's name? An empty folder is free to use."""
    if not store.path.exists() or store.facts():
        return False
    for marker in (_LOCK_FILE, PROGRESS_FILE):
        if (store.path / marker).exists():
            return False
    return store.path.is_file() or any(store.path.iterdir())


def _acquire_lock(folder: Folder) -> FileLock:
    store = folder.store
    in_use = InputError(f"Another wellspec run is working in {folder.path}; wait for it or choose another --out.")
    lock = FileLock(store.path / _LOCK_FILE, timeout=0)
    try:
        store.path.mkdir(parents=True, exist_ok=True)
        if runs_elsewhere(store):
            raise in_use
        lock.acquire()
    except Timeout:
        raise in_use from None
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(
            f"Cannot use {folder.path} as the run's folder ({error.strerror}); choose another --out."
        ) from None
    return lock


@contextmanager
def claim(path: Path, outputs: Sequence[str]) -> Iterator[Folder]:
    """Work in a folder alone. The lock is the operating system's, so it ends with the process."""
    our_files = _files_written_earlier(path)
    folder = Folder(path, our_files)
    folder.refuse_foreign(outputs)
    if _is_foreign(folder.store):
        folder.refuse_foreign([folder.store.path.name])
    lock = _acquire_lock(folder)
    try:
        folder.store.remember(files=sorted(our_files))
        yield folder
    finally:
        lock.release()
