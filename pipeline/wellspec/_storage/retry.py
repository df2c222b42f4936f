"""Outlasts the errors that a network file system gives now and then, as when its server restarts."""

import asyncio
import errno
import os
import random
import stat
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: What NFS, Lustre and GPFS answer while a server is away. A full disk or a refusal does not pass by itself.
_PASSING_ERRNOS = {
    errno.ESTALE,
    errno.EIO,
    errno.EAGAIN,
    errno.EBUSY,
    errno.EINTR,
    errno.ETIMEDOUT,
    errno.ENOTCONN,
    errno.ESHUTDOWN,
    errno.ECONNRESET,
    errno.EHOSTDOWN,
}
#: Short at first, since a stale handle is gone at the next try. In all they outlast the 90 s grace period of NFS.
PAUSES_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 4, 8, 15, 30, 30, 30)
#: A pause is lengthened by up to this factor, so that hundreds of workers do not return to the server at once.
_MOST_STRETCH = 1.25


class LastingError(OSError):
    """An error that should have passed and did not. An enclosing `retried` does not wait for it again."""


def _passing_cause(error: BaseException | None) -> OSError | None:
    """The passing error behind this one, if any. Readers raise their own errors from the system's."""
    while error is not None and not isinstance(error, LastingError):
        if isinstance(error, OSError) and error.errno in _PASSING_ERRNOS:
            return error
        error = error.__cause__
    return None


def _pause_after(error: Exception, pauses: Iterator[float]) -> float:
    """How long to wait before the next try. Raises if there is to be none."""
    cause = _passing_cause(error)
    if cause is None:
        raise error
    pause = next(pauses, None)
    if pause is None:
        raise LastingError(cause.errno, cause.strerror, cause.filename) from error
    return pause * random.SystemRandom().uniform(1, _MOST_STRETCH)


def retried(operation: Callable[_Arguments, _Result], *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
    """Call `operation`, and again after each passing error of the file system. It must be safe to repeat.

    It should also make few calls to the system: one that walks a whole folder may never get through.
    """
    pauses = iter(PAUSES_SECONDS)
    while True:
        try:
            return operation(*args, **kwargs)
        except Exception as error:
            pause = _pause_after(error, pauses)
        time.sleep(pause)


async def retried_async(
    operation: Callable[_Arguments, Awaitable[_Result]], *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> _Result:
    """`retried`, for a coroutine."""
    pauses = iter(PAUSES_SECONDS)
    while True:
        try:
            return await operation(*args, **kwargs)
        except Exception as error:
            pause = _pause_after(error, pauses)
        await asyncio.sleep(pause)


def status_of(path: Path) -> os.stat_result | None:
    """None if there is no such file. `os.path.exists` and `os.access` take any error for that."""
    try:
        return retried(os.stat, path)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return None
        raise


def exists(path: Path) -> bool:
    """Is there a file or folder of that name?"""
    return status_of(path) is not None


def is_file(path: Path) -> bool:
    """Is it a regular file, or a link to one?"""
    status = status_of(path)
    return status is not None and stat.S_ISREG(status.st_mode)


def is_folder(path: Path) -> bool:
    """Is it a folder, or a link to one?"""
    status = status_of(path)
    return status is not None and stat.S_ISDIR(status.st_mode)


def names_in(folder: Path) -> list[str]:
    """What the folder holds, in order; nothing if it is absent. `Path.glob` may take an error for an empty folder."""
    try:
        return sorted(retried(os.listdir, folder))
    except (FileNotFoundError, NotADirectoryError):
        return []


def files_under(folder: Path) -> list[Path]:
    """The files at any depth, in order. Links to folders are not followed."""
    files = []
    for name in names_in(folder):
        path = folder / name
        if is_file(path):
            files.append(path)
        elif stat.S_ISDIR(retried(path.lstat).st_mode):
            files += files_under(path)
    return files


def remove(path: Path) -> None:
    """Remove a file, if it is there."""
    retried(path.unlink, missing_ok=True)


def remove_tree(folder: Path) -> None:
    """Remove a folder and all that it holds, if it is there. `shutil.rmtree` would start again after every error."""
    try:
        is_real_folder = stat.S_ISDIR(retried(folder.lstat).st_mode)
    except FileNotFoundError:
        return
    if not is_real_folder:
        remove(folder)
        return
    for name in names_in(folder):
        remove_tree(folder / name)
    with suppress(FileNotFoundError):
        retried(folder.rmdir)
