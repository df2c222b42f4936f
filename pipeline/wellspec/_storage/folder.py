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

_LOCK = "run.lock"
PROGRESS_FILE = "progress.json"
_HEARTBEAT_EXPIRY = 60


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, or nothing if the file is absent or is something else."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def runs_elsewhere(store: Store) -> bool:
    """Is another machine reporting progress here? Some parallel file systems keep locks to one machine."""
    progress = read_json(store.path / PROGRESS_FILE)
    fresh = time.time() - progress.get("updated", 0) < _HEARTBEAT_EXPIRY
    return fresh and progress.get("state") == "running" and progress.get("host") != socket.gethostname()


class Folder:
    """A folder that this process has claimed."""

    def __init__(self, path: Path, ours: set[str]) -> None:
        self.path, self.store, self._ours = path, Store(path), ours

    def publish(self, files: Mapping[str, str | Callable[[Path], Any]]) -> None:
        """Write result files, each complete or not at all."""
        self.refuse_foreign(list(files))
        self._ours |= set(files)
        self.store.remember(files=sorted(self._ours))
        for name, content in files.items():
            write_atomically(self.path / name, content, self.store.path)

    def withdraw(self, name: str) -> None:
        """Remove an earlier run's file that this run would leave out of date."""
        if name in self._ours:
            (self.path / name).unlink(missing_ok=True)
            self._ours.remove(name)
            self.store.remember(files=sorted(self._ours))

    def refuse_foreign(self, names: Sequence[str]) -> None:
        """Stop if writing these would replace a file that wellspec did not write."""
        if foreign := [name for name in names if name not in self._ours and (self.path / name).exists()]:
            raise InputError(
                f"{self.path} holds {listing(foreign)}, which wellspec did not write and would replace; "
                "move that away or choose another --out."
            )


@contextmanager
def claim(path: Path, outputs: Sequence[str]) -> Iterator[Folder]:
    """Work in a folder alone. The lock is the operating system's, so it ends with the process."""
    store = Store(path)
    facts, summary = store.facts(), read_json(path / "summary.json")
    ours = {*facts.get("files", ()), *(summary.get("files", ()) if "wellspec" in summary.get("versions", ()) else ())}
    folder = Folder(path, ours)
    folder.refuse_foreign(outputs)
    marked = facts or (store.path / _LOCK).exists() or (store.path / PROGRESS_FILE).exists()
    if store.path.exists() and not marked and (store.path.is_file() or any(store.path.iterdir())):
        folder.refuse_foreign([store.path.name])
    lock = FileLock(store.path / _LOCK, timeout=0)
    try:
        store.path.mkdir(parents=True, exist_ok=True)
        if runs_elsewhere(store):
            raise Timeout(lock.lock_file)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another wellspec run is working in {path}; wait for it or choose another --out.") from None
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot use {path} as the run's folder ({error.strerror}); choose another --out.") from None
    try:
        store.remember(files=sorted(ours))
        yield folder
    finally:
        lock.release()
