"""Checks that a worker can do this run's work: it needs the same code, the same folder and enough memory."""

import errno
import hashlib
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from wellspec import __version__
from wellspec._compute.memory import MemoryNeed, gigabytes, share_of, shared_limit
from wellspec._storage.retry import exists, names_in, retried
from wellspec.errors import InputError, RunError

_PACKAGES = ("wellspec", "wellspec_core")
#: 48 bits, so that two states of the code never meet, and a message stays short.
_DIGEST_LENGTH = 12
_NOT_WRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS)


def _modules_in(folder: Path) -> list[Path]:
    """The source files that can be imported from a package, in order. That leaves out an editor's copies."""
    modules = []
    for name in names_in(folder):
        if name.endswith(".py") and name.removesuffix(".py").isidentifier():
            modules.append(folder / name)
        elif name.isidentifier() and exists(folder / name / "__init__.py"):
            modules += _modules_in(folder / name)
    return modules


def _code_version() -> str:
    """The version number, which stays the same from one commit to the next, and a hash of the code, which does not."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        specification = find_spec(package)
        assert specification is not None and specification.origin is not None
        folder = Path(specification.origin).parent
        for module in _modules_in(folder):
            digest.update(str(module.relative_to(folder.parent)).encode())
            digest.update(retried(module.read_bytes))
    return f"{__version__}+{digest.hexdigest()[:_DIGEST_LENGTH]}"


#: Taken on import, so that it describes the code in this process even after the files have been replaced.
CODE_VERSION = _code_version()


@dataclass(frozen=True)
class Requirements:
    """What the driver asks of every worker."""

    store: Path
    version: str
    memory: MemoryNeed
    #: How many workers are known to share the memory of one job.
    workers_per_job: int = 1


def _write_a_file(folder: Path) -> None:
    tempfile.TemporaryFile(dir=folder).close()


def check_worker(store: Path, version: str) -> None:
    """Raise unless this process has the driver's code and can read and write the run's folder."""
    host = os.uname().nodename
    if version != CODE_VERSION:
        raise RunError(
            f"A worker on {host} has wellspec {CODE_VERSION}, not {version}; "
            "install the same code on both sides, and start the workers and the command again."
        )
    unusable = RunError(f"A worker on {host} cannot read and write {store.parent}; put --out on a shared file system.")
    try:
        if not exists(store / "zarr.json"):
            raise unusable
        retried(_write_a_file, store)
    except OSError as error:
        if error.errno in _NOT_WRITABLE:
            raise unusable from None
        raise


def check_memory(requirements: Requirements) -> None:
    """Raise if the worker that runs this task has far too little memory, by Dask's limit or by the system's."""
    from distributed import get_worker

    limit = share_of(shared_limit(), requirements.workers_per_job)
    limit = min(limit, get_worker().memory_manager.memory_limit or limit)
    if requirements.memory.cannot_fit(limit):
        raise InputError(
            f"A worker {requirements.memory}, but one on {os.uname().nodename} can have only {gigabytes(limit)}; "
            "give the workers more."
        )


def worker_probe(store: Path, version: str) -> Callable[[], str | None]:
    """A function that returns what is wrong with the code or the folder of the worker that calls it, if anything.

    It is nested so that it is pickled by value, and therefore also runs on a worker with no wellspec.
    """
    path = str(store)

    def probe() -> str | None:
        try:
            from wellspec._compute.worker_check import check_worker

            check_worker(Path(path), version)
        except ImportError as error:
            return f"A worker cannot import wellspec {version} ({error}); install it in the workers' environment."
        except RuntimeError as error:
            return str(error)
        return None

    return probe
