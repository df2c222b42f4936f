"""Progress, shown on standard error and kept in the run's folder for `wellspec status`."""

import json
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import psutil
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn
from rich.progress import Progress as Bars

from wellspec._storage.folder import PROGRESS_FILE, read_json, runs_elsewhere
from wellspec._storage.store import Store, write_atomically
from wellspec.errors import InputError, printable

_LOG_EVERY = 60


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _stage_state(stage: dict[str, Any]) -> str:
    if stage["done"] + len(stage["failed"]) >= stage["total"]:
        return f"done in {_clock(stage['seconds'])}" if stage["cached"] < stage["total"] else "done (cached)"
    if fresh := stage["done"] - stage["cached"]:
        return f"{_clock(stage['seconds'] / fresh * (stage['total'] - stage['done']))} left"
    return "time left not yet known"


def _stage_line(name: str, stage: dict[str, Any]) -> str:
    return f"{name:<12} {stage['done']}/{stage['total']}  {_stage_state(stage)}"


class Progress:
    """A bar per stage on a terminal, and a line now and then in a log."""

    def __init__(self, store: Store, planned: list[str]) -> None:
        self._path, self._planned = store.path / PROGRESS_FILE, planned
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False)
        self._live = sys.stderr.isatty()
        columns = (
            TextColumn("{task.description:<12}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[left]}"),
        )
        self._bars = Bars(*columns, console=self._console, disable=not self._live, refresh_per_second=2)
        self._bar_of: dict[str, Any] = {}
        self._stopping, self._saving = threading.Event(), threading.Lock()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._current, self._began, self._logged = "", 0.0, 0.0
        self.stages: dict[str, dict[str, Any]] = {}

    def __enter__(self) -> "Progress":
        self._save("running")
        self._heart.start()
        if self._live:
            self._bars.start()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _trace: Any) -> None:
        self._stopping.set()
        self._heart.join()
        if self._live:
            self._bars.stop()
        self._save("finished" if error is None else f"stopped ({str(error) or 'interrupted'})")

    def _beat(self) -> None:
        while not self._stopping.wait(1):
            self._save("running")

    def _save(self, state: str) -> None:
        process = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
        # A full disk is reported by the task that meets it.
        with self._saving, suppress(OSError):
            content = {"state": state, "updated": time.time(), "planned": self._planned, "stages": self.stages}
            write_atomically(self._path, json.dumps(process | content))

    def say(self, message: str) -> None:
        """Log a line above the bars."""
        self._console.print(printable(message), soft_wrap=True)

    def begin(self, name: str, total: int, cached: int) -> None:
        """Start a stage of which `cached` items are already done."""
        with self._saving:
            self.stages[name] = {"total": total, "done": cached, "cached": cached, "failed": {}, "seconds": 0.0}
        self._current, self._began, self._logged = name, time.monotonic(), time.monotonic()
        if name not in self._bar_of:
            self._bar_of[name] = self._bars.add_task(name, left="")
        self._save("running")

    def advance(self, done: int = 0, failed: dict[str, str] | None = None) -> None:
        """Count items of the current stage as done or as failed for good."""
        stage, now = self.stages[self._current], time.monotonic()
        with self._saving:
            stage.update(done=stage["done"] + done, failed=stage["failed"] | (failed or {}), seconds=now - self._began)
        self._bars.update(
            self._bar_of[self._current], total=stage["total"], completed=stage["done"], left=_stage_state(stage)
        )
        if not self._live and now - self._logged > _LOG_EVERY:
            self.log_stage()

    def seconds_by_stage(self) -> dict[str, float]:
        """How long each stage that has begun took in this run."""
        return {name: round(stage["seconds"], 2) for name, stage in self.stages.items()}

    def log_stage(self) -> None:
        """Where there are no bars, write the current stage's line."""
        self._logged = time.monotonic()
        if not self._live:
            self.say(_stage_line(self._current, self.stages[self._current]))


def _is_alive(store: Store, progress: dict[str, Any]) -> bool:
    if progress["host"] != socket.gethostname():
        return runs_elsewhere(store)
    with suppress(psutil.Error):
        process = psutil.Process(progress["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - progress["started"]) < 2
    return False


def status(out: Path) -> str:
    """A checklist of the stages of the run in `out`, during or after it."""
    store = Store(out)
    if not (store.facts() and (progress := read_json(store.path / PROGRESS_FILE))):
        raise InputError(f"{out} holds no wellspec run; give the folder that was passed to --out.")
    state = progress["state"]
    if state == "running":
        state = f"running on {progress['host']}" if _is_alive(store, progress) else "stopped (it was killed)"
    lines = [f"{out}: {state}"]
    for name in progress["planned"]:
        stage = progress["stages"].get(name)
        mark = "x" if stage and stage["done"] == stage["total"] else "!" if stage and stage["failed"] else " "
        lines.append(f"[{mark}] " + (_stage_line(name, stage) if stage else f"{name:<12} not started"))
        lines += [f"      failed: {item}: {reason}" for item, reason in (stage["failed"] if stage else {}).items()]
    if state.startswith("stopped") or any(stage["failed"] for stage in progress["stages"].values()):
        lines.append("Run the same command again to continue; what is done is kept.")
    return "\n".join(lines)
