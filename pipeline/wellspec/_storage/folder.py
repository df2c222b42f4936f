"""A run's folder: who may work in it, and which of its files are ours."""

import json
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from wellspec._storage.lock import HEARTBEAT_EXPIRY_SECONDS, InUse, locked
from wellspec._storage.retry import LastingError, exists, is_file, names_in, remove, retried
from wellspec._storage.store import UNFINISHED_PREFIX, Store, write_atomically
from wellspec.errors import InputError, listing

PROGRESS_FILE = "progress.json"
#: The state in the progress file until the run ends, and for ever if it is killed.
RUNNING = "running"
_LOCK_FILE = "run.lock"


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, or nothing if the file is absent or is something else."""
    try:
        content = json.loads(retried(path.read_text, encoding="utf-8"))
    except LastingError:
        raise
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
    return seconds_since_heartbeat < HEARTBEAT_EXPIRY_SECONDS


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
        # A killed run leaves its unfinished results in the store, or among the results if that is on another disk.
        self._remove_unfinished(self.store.path)
        self._remove_unfinished(self.path)
        self.store.remove_partial_files()

    def _remove_unfinished(self, folder: Path) -> None:
        for name in names_in(folder):
            pid, _, final_name = name.removeprefix(UNFINISHED_PREFIX).partition("-")
            if name.startswith(UNFINISHED_PREFIX) and pid.isdigit() and final_name in self._our_files:
                remove(folder / name)

    def withdraw(self, name: str) -> None:
        """Remove an earlier run's file that this run would leave out of date."""
        if name not in self._our_files:
            return
        remove(self.path / name)
        self._our_files.remove(name)
        self.store.remember(files=sorted(self._our_files))

    def refuse_foreign(self, names: Sequence[str]) -> None:
        """Stop if writing these would replace a file that wellspec did not write."""
        existing = [name for name in names if exists(self.path / name)]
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
    if not exists(store.path) or store.facts():
        return False
    for marker in (_LOCK_FILE, PROGRESS_FILE):
        if exists(store.path / marker):
            return False
    return is_file(store.path) or bool(names_in(store.path))


def _acquire_lock(folder: Folder, held: ExitStack) -> None:
    store = folder.store
    try:
        retried(store.path.mkdir, parents=True, exist_ok=True)
        if runs_elsewhere(store):
            raise InUse
        held.enter_context(locked(store.path / _LOCK_FILE))
    except InUse:
        raise InputError(
            f"Another wellspec run is working in {folder.path}; wait for it or choose another --out. "
            f"One that was killed on another machine lets go after {HEARTBEAT_EXPIRY_SECONDS} seconds."
        ) from None
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(
            f"Cannot use {folder.path} as the run's folder ({error.strerror}); choose another --out."
        ) from None


@contextmanager
def claim(path: Path, outputs: Sequence[str]) -> Iterator[Folder]:
    """Work in a folder alone. A process that is killed leaves nothing to clear away by hand."""
    our_files = _files_written_earlier(path)
    folder = Folder(path, our_files)
    folder.refuse_foreign(outputs)
    if _is_foreign(folder.store):
        folder.refuse_foreign([folder.store.path.name])
    with ExitStack() as held:
        _acquire_lock(folder, held)
        folder.store.remember(files=sorted(our_files))
        yield folder
