"""Checks that a worker can do this run's work: it needs the same wellspec and the same folder."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from wellspec import __version__
from wellspec.errors import RunError


def check_worker(store: Path, version: str) -> None:
    """Raise unless this process has the driver's wellspec and can read and write the run's folder."""
    host = os.uname().nodename
    if version != __version__:
        raise RunError(f"A worker on {host} has wellspec {__version__}, not {version}; install the same version there.")
    sees_store = (store / "zarr.json").is_file()
    if not sees_store or not os.access(store, os.R_OK | os.W_OK):
        raise RunError(f"A worker on {host} cannot read and write {store.parent}; put --out on a shared file system.")


def worker_probe(store: Path, version: str) -> Callable[[], str | None]:
    """A function that returns what is wrong with the worker that calls it, if anything.

    It is nested so that it is pickled by value, and therefore also runs on a worker with no wellspec.
    """
    path = str(store)

    def probe() -> str | None:
        try:
            from wellspec._compute.worker_check import check_worker

            check_worker(Path(path), version)
            tempfile.TemporaryFile(dir=path).close()
        except ImportError as error:
            return f"A worker cannot import wellspec {version} ({error}); install it in the workers' environment."
        except OSError as error:
            return f"A worker cannot write to {path} ({error.strerror}); put --out on a shared file system."
        except RuntimeError as error:
            return str(error)
        return None

    return probe
