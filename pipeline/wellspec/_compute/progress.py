"""Progress, shown on standard error and kept in the run's folder for `wellspec status`."""

import os
import socket
import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Self

import psutil
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TaskID, TextColumn
from rich.progress import Progress as Bars

from wellspec._compute.failure_log import failure_log_path
from wellspec._compute.progress_file import RunProgress, StageProgress, read_progress, write_progress
from wellspec._storage.folder import RUNNING, runs_elsewhere
from wellspec._storage.lock import runs_here
from wellspec._storage.retry import exists
from wellspec._storage.store import Store
from wellspec.errors import InputError, printable

_FINISHED = "finished"
#: A line a minute shows that a run is alive, and keeps the log of a long one short.
_LOG_EVERY_SECONDS = 60
#: The file is also the run's heartbeat, so it is written far more often than that expires.
_SAVE_EVERY_SECONDS = 1
#: Room for the longest name of a stage, so that the counts line up.
_NAME_WIDTH = 12


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _time_taken_or_left(stage: StageProgress) -> str:
    if stage.cached >= stage.total:
        return "done (cached)"
    if stage.done + len(stage.failed) >= stage.total:
        return f"done in {_clock(stage.seconds)}"
    computed_count = stage.done - stage.cached
    if computed_count == 0:
        return "time left not yet known"
    seconds_per_item = stage.seconds / computed_count
    seconds_left = seconds_per_item * (stage.total - stage.done)
    return f"{_clock(seconds_left)} left"


def _stage_line(name: str, stage: StageProgress) -> str:
    return f"{name:<{_NAME_WIDTH}} {stage.done}/{stage.total}  {_time_taken_or_left(stage)}"


class Progress:
    """A bar per stage on a terminal, and a line now and then in a log."""

    def __init__(self, store: Store, planned: list[str]) -> None:
        self._store = store
        self._planned = list(planned)
        self._stages: dict[str, StageProgress] = {}
        self._current_stage = ""
        self._stage_began_at = 0.0
        self._logged_at = 0.0

        self._on_terminal = sys.stderr.isatty()
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False)
        self._bars = Bars(
            TextColumn(f"{{task.description:<{_NAME_WIDTH}}}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[timing]}"),
            console=self._console,
            disable=not self._on_terminal,
            refresh_per_second=2,
        )
        self._bar_by_stage: dict[str, TaskID] = {}

        # The heartbeat's thread saves the stages while the run's thread changes them.
        self._stages_lock = threading.Lock()
        self._stopping = threading.Event()
        self._heartbeat = threading.Thread(target=self._save_until_stopped, daemon=True)

    def __enter__(self) -> Self:
        self._save(RUNNING)
        self._heartbeat.start()
        if self._on_terminal:
            self._bars.start()
        return self

    def __exit__(self, _error_type: object, error: BaseException | None, _traceback: object) -> None:
        self._stopping.set()
        self._heartbeat.join()
        if self._on_terminal:
            self._bars.stop()
        if error is None:
            self._save(_FINISHED)
        else:
            reason = str(error) or "interrupted"
            self._save(f"stopped ({reason})")

    def say(self, message: str) -> None:
        """Log a line above the bars."""
        self._console.print(printable(message), soft_wrap=True)

    def begin(self, name: str, total: int, cached: int) -> None:
        """Start a stage of which `cached` items are already done."""
        with self._stages_lock:
            if name not in self._planned:
                # Some stages run only for some inputs. Such a one is listed after those that have begun.
                self._planned.insert(len(self._stages), name)
            self._stages[name] = StageProgress(total=total, done=cached, cached=cached)
        self._current_stage = name
        self._stage_began_at = time.monotonic()
        self._logged_at = self._stage_began_at
        if name not in self._bar_by_stage:
            self._bar_by_stage[name] = self._bars.add_task(name, timing="")
        self._save(RUNNING)

    def advance(self, done: int = 0, failed: dict[str, str] | None = None) -> None:
        """Count items of the current stage as done or as failed for good."""
        now = time.monotonic()
        stage = self._stages[self._current_stage]
        with self._stages_lock:
            stage.done += done
            stage.failed.update(failed or {})
            stage.seconds = now - self._stage_began_at
        bar = self._bar_by_stage[self._current_stage]
        self._bars.update(bar, total=stage.total, completed=stage.done, timing=_time_taken_or_left(stage))
        if now - self._logged_at > _LOG_EVERY_SECONDS:
            self.log_stage()

    def log_stage(self) -> None:
        """Where there are no bars, write the current stage's line."""
        self._logged_at = time.monotonic()
        if not self._on_terminal:
            stage = self._stages[self._current_stage]
            self.say(_stage_line(self._current_stage, stage))

    def seconds_by_stage(self) -> dict[str, float]:
        """How long each stage that has begun took in this run."""
        return {name: round(stage.seconds, 2) for name, stage in self._stages.items()}

    def _save_until_stopped(self) -> None:
        while not self._stopping.wait(_SAVE_EVERY_SECONDS):
            self._save(RUNNING)

    def _save(self, state: str) -> None:
        # A full disk is reported by the task that meets it.
        with self._stages_lock, suppress(OSError):
            progress = RunProgress(
                host=socket.gethostname(),
                pid=os.getpid(),
                started=psutil.Process().create_time(),
                state=state,
                updated=time.time(),
                planned=self._planned,
                stages=self._stages,
            )
            write_progress(self._store, progress)


def _is_alive(store: Store, progress: RunProgress) -> bool:
    """Is the process that wrote this progress still there?"""
    if progress.host != socket.gethostname():
        return runs_elsewhere(store)
    return runs_here(progress.pid, progress.started)


def _checklist_entry(name: str, stage: StageProgress | None) -> list[str]:
    """A stage's line in the checklist, and a line for each item that failed."""
    if stage is None:
        return [f"[ ] {name:<{_NAME_WIDTH}} not started"]
    if stage.done == stage.total:
        mark = "x"
    elif stage.failed:
        mark = "!"
    else:
        mark = " "
    lines = [f"[{mark}] {_stage_line(name, stage)}"]
    for item, reason in stage.failed.items():
        lines.append(f"      failed: {item}: {reason}")
    return lines


def status(out: Path) -> str:
    """A checklist of the stages of the run in `out`, during or after it."""
    store = Store(out)
    progress = read_progress(store) if store.facts() else None
    if progress is None:
        raise InputError(f"{out} holds no wellspec run; give the folder that was passed to --out.")

    if progress.state != RUNNING:
        state = progress.state
        has_stopped = progress.state != _FINISHED
    elif _is_alive(store, progress):
        state = f"running on {progress.host}"
        has_stopped = False
    else:
        state = "stopped (it was killed)"
        has_stopped = True

    lines = [f"{out}: {state}"]
    for name in progress.planned:
        lines += _checklist_entry(name, progress.stages.get(name))
        failure_log = failure_log_path(store.path, name)
        if name in progress.stages and progress.stages[name].failed and exists(failure_log):
            lines.append(f"      details: {failure_log}")
    has_failures = any(stage.failed for stage in progress.stages.values())
    if has_stopped or has_failures:
        lines.append("Run the same command again to continue; what is done is kept.")
    return "\n".join(lines)
