"""Lets one process at a time work on something, also where the file system has no locks or keeps them to one machine.

A process takes the system's lock if there is one. It then writes a claim beside it, and withdraws if it sees another
that is alive. Each writes before it looks, so two cannot both go on.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from wellspec._storage.retry import names_in, remove, retried
from wellspec._storage.store import write_atomically

#: A process on another machine that has been silent this long is taken for dead. It leaves room for a slow disk.
HEARTBEAT_EXPIRY_SECONDS = 60
_HEARTBEAT_SECONDS = 5
#: A process's start time is derived from the boot time, which moves a little when the clock is set.
_START_TIME_TOLERANCE_SECONDS = 2
#: The kernel's own ENOTSUPP, which Cray's DVS lets through and Python has no name for.
_ENOTSUPP = 524
#: What `flock` answers on NFS with no lock daemon, on Lustre mounted without `flock`, and the like.
_NO_LOCKS_ERRNOS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, _ENOTSUPP}


class InUse(Exception):
    """Another process holds the lock."""


@dataclass(frozen=True)
class _Claimant:
    host: str
    pid: int
    #: When the process began, which tells it from a later one with the same pid.
    started: float


def _try_system_lock(descriptor: int) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InUse from None
    except OSError as error:
        if error.errno not in _NO_LOCKS_ERRNOS:
            raise


def _open_locked(path: Path) -> int:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _try_system_lock(descriptor)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _read_claim(claim: Path) -> tuple[_Claimant, float]:
    """Who wrote it, and when by the file server's clock. NFS refreshes a file's times only when it is opened."""
    with open(claim, "rb") as file:
        return _Claimant(**json.load(file)), os.fstat(file.fileno()).st_mtime


def runs_here(pid: int, started: float) -> bool:
    """Is the process of this machine that began at that time still there?"""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return abs(process.create_time() - started) < _START_TIME_TOLERANCE_SECONDS
    except psutil.Error:
        return False


def _is_alive(claim: Path, now: float) -> bool:
    try:
        claimant, renewed = retried(_read_claim, claim)
    except (FileNotFoundError, ValueError, TypeError):
        return False
    if claimant.host == socket.gethostname():
        return runs_here(claimant.pid, claimant.started)
    return now - renewed < HEARTBEAT_EXPIRY_SECONDS


def _refuse_rivals(our_claim: Path, prefix: str) -> None:
    """Raise if another claim is alive, and clear away those that are not."""
    _, now = retried(_read_claim, our_claim)
    for name in names_in(our_claim.parent):
        if not name.startswith(prefix) or name == our_claim.name:
            continue
        rival = our_claim.with_name(name)
        if _is_alive(rival, now):
            raise InUse
        with suppress(OSError):
            remove(rival)


@contextmanager
def _claimed(path: Path) -> Iterator[None]:
    prefix = f"{path.name}-"
    claim = path.with_name(prefix + uuid.uuid4().hex)
    claimant = _Claimant(socket.gethostname(), os.getpid(), psutil.Process().create_time())
    content = json.dumps(asdict(claimant))
    released = threading.Event()

    def renew_until_released() -> None:
        while not released.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):  # A failing disk is reported by the work that meets it.
                write_atomically(claim, content)

    write_atomically(claim, content)
    heartbeat = threading.Thread(target=renew_until_released, daemon=True)
    heartbeat.start()
    try:
        _refuse_rivals(claim, prefix)
        yield
    finally:
        released.set()
        heartbeat.join()
        with suppress(OSError):
            remove(claim)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of that name, or raise `InUse`."""
    descriptor = retried(_open_locked, path)
    try:
        with _claimed(path):
            yield
    finally:
        with suppress(OSError):
            os.close(descriptor)
