"""The records in progress.json. The names of their fields are the keys of that file, so they stay as they are."""

import json
from dataclasses import asdict, dataclass, field

from wellspec._storage.folder import PROGRESS_FILE, read_json
from wellspec._storage.store import Store, write_atomically


@dataclass
class StageProgress:
    """How far one stage has come, in items."""

    total: int
    #: Includes the cached items.
    done: int
    cached: int
    #: The reason for each item that failed for good, by the item's name.
    failed: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0


@dataclass(frozen=True)
class RunProgress:
    """The process that works in a folder, and how far it has come."""

    host: str
    pid: int
    #: When the process began, which tells it from a later one with the same pid.
    started: float
    #: "running", "finished" or "stopped (the reason)".
    state: str
    updated: float
    planned: list[str]
    #: Only the stages that have begun.
    stages: dict[str, StageProgress]


def write_progress(store: Store, progress: RunProgress) -> None:
    """Replace the store's progress file."""
    write_atomically(store.path / PROGRESS_FILE, json.dumps(asdict(progress)))


def read_progress(store: Store) -> RunProgress | None:
    """What the last run in the store wrote, if there was one."""
    content = read_json(store.path / PROGRESS_FILE)
    if not content:
        return None
    return RunProgress(
        host=content["host"],
        pid=content["pid"],
        started=content["started"],
        state=content["state"],
        updated=content["updated"],
        planned=content["planned"],
        stages={name: StageProgress(**stage) for name, stage in content["stages"].items()},
    )
