"""Turns a stage's missing items into Dask tasks, which carry only paths and indices, and retries those that fail."""

from __future__ import annotations

import errno
import math
import queue
import shutil
import tempfile
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from wellspec._compute.cluster import Workers, check_computing
from wellspec._compute.deaths import DeathToll, cause_of_death
from wellspec._compute.failure_log import failure_log_path, write_failure_log
from wellspec._compute.progress import Progress
from wellspec._compute.tasks import (
    Failures,
    ItemFailure,
    Task,
    TaskOutcome,
    compute_pieces,
    compute_records,
    run_on_worker,
)
from wellspec._config.settings import Settings
from wellspec._storage.folder import Folder, claim
from wellspec._storage.nodes import DamagedCache, Records, Sharded
from wellspec._storage.store import Store
from wellspec.errors import RunError, one_line

if TYPE_CHECKING:
    from distributed import Client, Future

#: With a file a task, this keeps the stages of 8,000 genes well under 20,000 files.
MOST_TASKS = 4000
#: Small runs get smaller batches than asked for, so that every worker has something to do.
_FEWEST_TASKS = 16
#: The same damage coming back more often than this is the disk's fault, and recomputing will not end.
_MOST_REPAIRS = 3
#: How long to wait for a task before seeing to the workers and the progress bars again.
_POLL_SECONDS = 0.5
#: A finished task's answer is a few bytes, so one that takes longer has been lost with its worker.
_ANSWER_TIMEOUT_SECONDS = 2
#: A write that failed gives back its room, which for a piece of a matrix is up to 64 MB.
_FULL_DISK_BYTES = 2**26
_SCHEDULER_GONE = "The Dask scheduler went away; run the same command to resume."

_Record = TypeVar("_Record")
_Result = TypeVar("_Result")


def _batch_size(item_count: int, preferred_size: int) -> int:
    """The size nearest to the preferred one that makes neither too few tasks nor too many."""
    largest = item_count // _FEWEST_TASKS
    smallest = math.ceil(item_count / MOST_TASKS)
    return max(min(preferred_size, largest), smallest, 1)


def _in_batches(items: list[int], size: int) -> list[list[int]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _require_success(stage: str, reason_by_item: dict[int, str]) -> None:
    if reason_by_item:
        first_reason = next(iter(reason_by_item.values()))
        raise RunError(f"The {stage} stage failed: {first_reason}.")


class Runner:
    """Computes what the store lacks. Workers start only when the first task needs them."""

    def __init__(self, store: Path, workers: Workers, progress: Progress) -> None:
        self._store = store
        self._workers = workers
        self._cause_by_dead_worker: dict[str, str] = {}
        self.progress = progress

    def fill_matrix(
        self, stage: str, matrix: Sharded, compute: Callable[[list[int]], None], *, in_one_task: bool = False
    ) -> None:
        """Have `compute` write the matrix's missing pieces."""
        missing = matrix.missing()
        if in_one_task and missing:
            batches = [missing]
        else:
            batches = _in_batches(missing, _batch_size(len(missing), 1))
        task = partial(compute_pieces, compute)
        reason_by_piece = self._run_stage(stage, task, batches, total=len(matrix.pieces), name=str)
        _require_success(stage, reason_by_piece)

    def fill_records(
        self,
        stage: str,
        records: Records[_Record],
        compute: Callable[[int], _Record],
        items: Sequence[int],
        *,
        batch: int = 1,
        name: Callable[[int], str] = str,
    ) -> dict[int, str]:
        """Store `compute(item)` for each item that has no record. Returns why those that kept failing did."""
        missing = records.missing(list(items))
        batches = _in_batches(missing, _batch_size(len(missing), batch))
        task = partial(compute_records, records, compute)
        return self._run_stage(stage, task, batches, total=len(items), name=name)

    def skip(self, stage: str) -> None:
        """Show a stage that has nothing to do as done."""
        self.progress.begin(stage, 0, 0)

    def all_records(
        self, stage: str, records: Records[_Record], compute: Callable[[int], _Record], batch: int = 1
    ) -> list[_Record]:
        """Every item's record, for stages that the run cannot do without."""
        items = list(range(records.size))
        reason_by_item = self.fill_records(stage, records, compute, items, batch=batch)
        _require_success(stage, reason_by_item)
        return list(records.read(items).values())

    def repairing(self, stages: Callable[[], _Result]) -> _Result:
        """Go through the stages again whenever one finds, and removes, a damaged part of the cache."""
        repair_counts: Counter[str] = Counter()
        while True:
            try:
                return stages()
            except DamagedCache as error:
                damage = str(error)
                repair_counts[damage] += 1
                if repair_counts[damage] > _MOST_REPAIRS:
                    raise RunError(f"In {self._store}, {damage} again and again; check that disk.") from None
                self.progress.say(f"In the cache, {damage}; recomputing it.")

    def _run_stage(
        self, stage: str, task: Task, batches: list[list[int]], total: int, name: Callable[[int], str]
    ) -> dict[int, str]:
        """Compute the batches, which are what is missing of `total` items. Returns why items failed for good."""
        missing_count = sum(len(batch) for batch in batches)
        self.progress.begin(stage, total, cached=total - missing_count)

        toll = DeathToll(stage, total, missing_count)
        first_failures = self._run_batches(stage, task, batches, toll)
        failures = self._run_batches(stage, task, _in_batches(list(first_failures), size=1), toll)
        # A dying worker takes its queued tasks with it, so each suspect gets a last try with no neighbour.
        suspects = [item for item, failure in failures.items() if failure.worker_died]
        for item in suspects:
            del failures[item]
            failures |= self._run_batches(stage, task, [[item]], toll)

        reason_by_item = {item: failure.reason for item, failure in failures.items()}
        self.progress.advance(failed={name(item): reason for item, reason in reason_by_item.items()})
        self.progress.log_stage()
        details_by_name = {name(item): failure.traceback or failure.reason for item, failure in failures.items()}
        write_failure_log(self._store, stage, details_by_name)
        if failures:
            self.progress.say(f"{len(failures)} failed in {stage}; see {failure_log_path(self._store, stage)}")
        return reason_by_item

    def _run_batches(self, stage: str, task: Task, batches: list[list[int]], toll: DeathToll) -> Failures:
        """Try each batch once. The failures come back in the order of their items."""
        if not batches:
            return {}
        pending = self._submit(stage, task, batches)
        try:
            failures = self._collect(pending, toll)
        finally:
            for future in pending:
                future.release()
        return {item: failures[item] for item in sorted(failures)}

    def _submit(self, stage: str, task: Task, batches: list[list[int]]) -> dict[Future, list[int]]:
        # A new token each time, or Dask would answer a retry with the failure that it remembers.
        token = uuid.uuid4().hex
        prefix = stage.replace(" ", "_")
        keys = [f"{prefix}-{token}-{position}" for position in range(len(batches))]
        checked_task = partial(run_on_worker, task, requirements=self._workers.requirements)
        client = self._workers.client()
        if client.status != "running":
            raise RunError(_SCHEDULER_GONE)
        futures = client.map(checked_task, batches, key=keys)
        self._workers.tasks_submitted()
        return dict(zip(futures, batches, strict=True))

    def _collect(self, pending: dict[Future, list[int]], toll: DeathToll) -> Failures:
        """Wait for the tasks, and remove each from `pending` as it ends."""
        from distributed import KilledWorker

        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in pending:
            future.add_done_callback(finished.put)

        failures: Failures = {}
        while pending:
            self._workers.tend(len(pending))
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                self.progress.advance()
                continue
            batch = pending[future]
            try:
                outcome = self._outcome_of(future)
            except TimeoutError:
                # Its worker left with the answer, so Dask runs it again.
                finished.put(future)
                continue
            except KilledWorker as death:
                cause = self._cause_of_death(death.last_worker.address)
                toll.task_lost(batch, cause, self._workers.most_at_once)
                failures |= dict.fromkeys(batch, ItemFailure(cause, worker_died=True))
            else:
                if outcome.fatal_error is not None:
                    raise outcome.fatal_error
                done_count = len(batch) - len(outcome.failures)
                failures |= outcome.failures
                toll.task_finished(done_count)
                self._workers.task_finished()
                self.progress.advance(done=done_count)
            del pending[future]
            future.release()
        return failures

    def _outcome_of(self, future: Future) -> TaskOutcome:
        if future.status == "cancelled":
            raise RunError(_SCHEDULER_GONE)
        try:
            return future.result(timeout=_ANSWER_TIMEOUT_SECONDS)
        except (ImportError, AttributeError, TypeError):
            # A worker that joined late with other code may fail to unpack the task, and so never reach its check.
            self._workers.check_connected_workers()
            raise

    def _cause_of_death(self, address: str) -> str:
        if address not in self._cause_by_dead_worker:
            self._cause_by_dead_worker[address] = cause_of_death(self._workers.client(), address)
        return self._cause_by_dead_worker[address]


def _folder_on_full_disk(out: Path) -> Path | None:
    """The run's folder or its cache, which may be a link to another disk, if its disk has next to no room."""
    for folder in (out, Store(out).path.resolve()):
        with suppress(OSError):
            if shutil.disk_usage(folder).free < _FULL_DISK_BYTES:
                return folder
    return None


def _explain_os_error(error: OSError, out: Path) -> RunError:
    """A failed read or write as a sentence, which blames a path only if it is known to have failed."""
    resume = "run the same command to resume"
    if error.errno is None and error.filename is None:
        # The system always gives a number. Dask's errors for a lost connection have none.
        return RunError(f"A connection or a file failed ({one_line(error)}); {resume}.")
    if error.errno not in (errno.ENOSPC, errno.EDQUOT):
        return RunError(f"A file could not be read or written ({error}); fix that and {resume}.")
    what = "disk" if error.errno == errno.ENOSPC else "quota"
    # A failed write names no file, unlike a failed open.
    path = error.filename
    if path is None and error.errno == errno.ENOSPC:
        path = _folder_on_full_disk(out)
    if path is None:
        places = f"{out}, your home folder or {tempfile.gettempdir()}"
        return RunError(
            f"A {what} is full, and the system did not say which; free some space in {places}, and {resume}."
        )
    return RunError(f"The {what} that holds {path} is full; free some space and {resume}.")


@contextmanager
def running(
    out: Path,
    outputs: list[str],
    stages: list[str],
    settings: Settings,
    client: Client | None,
    worker_memory: Callable[[], float],
) -> Iterator[tuple[Folder, Runner]]:
    """Claim a folder and get ready to compute in it. Leaving stops any workers that were started.

    `worker_memory` estimates the bytes that one worker needs. It is called only if there is work to do.
    """
    check_computing(settings, client)
    out = out.expanduser().resolve()
    try:
        with (
            claim(out, outputs) as folder,
            Progress(folder.store, stages) as progress,
            Workers(settings, folder.store.path, client, progress.say, worker_memory) as workers,
        ):
            yield folder, Runner(folder.store.path, workers, progress)
    except OSError as error:
        raise _explain_os_error(error, out) from error
