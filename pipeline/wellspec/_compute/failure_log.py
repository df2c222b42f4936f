"""Keeps the tracebacks of the items that failed for good, in one file for each stage."""

import os
from pathlib import Path

from wellspec._storage.retry import remove, retried
from wellspec._storage.store import write_atomically

_FAILURES_FOLDER = "failures"


def failure_log_path(store: Path, stage: str) -> Path:
    """The stage's file, which exists only if something failed when the stage last ran."""
    return store / _FAILURES_FOLDER / f"{'-'.join(stage.split())}.log"


def write_failure_log(store: Path, stage: str, details_by_name: dict[str, str]) -> None:
    """Replace the stage's file, or remove it if nothing failed."""
    path = failure_log_path(store, stage)
    if not details_by_name:
        remove(path)
        return
    entries = [f"== {name} ==\n{details.rstrip()}\n" for name, details in details_by_name.items()]
    # An error's message may quote a file name that is not valid text.
    text = "\n".join(entries).encode(errors="backslashreplace").decode()
    retried(os.makedirs, path.parent, exist_ok=True)
    write_atomically(path, text)
