"""Turns a stage's missing items into Dask tasks. Tasks carry paths and indices, and return only their failures."""

import errno
import queue
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from wellspec import __version__
from wellspec._compute.cluster import Workers, check_computing, check_worker
from wellspec._compute.progress import Progress
from wellspec._config.settings import Settings
from wellspec._storage.folder import Folder, claim
from wellspec._storage.nodes import DamagedCache, Matrix, Records
from wellspec.errors import InputError, RunError, one_line

#: With a file a task, this keeps the stages of 8,000 genes well under 20,000 files.
MOST_TASKS = 4000
_Task = Callable[[list[int]], dict[int, str]]
_T = TypeVar("_T")
_WORKER_DIED = "its worker died, most likely out of memory"


def _compute_records(records: Records, compute: Callable[[int], Any], items: list[int]) -> dict[int, str]:
    done, failures = {}, {}
    for item in items:
        try:
            done[item] = compute(item)
        except (DamagedCache, InputError, OSError):
            raise
        except Exception as error:
            failures[item] = one_line(error)
    records.write(done)
    return failures


def _compute_pieces(compute: Callable[[list[int]], None], items: list[int]) -> dict[int, str]:
    compute(items)
    return {}


def _on_worker(task: _Task, items: list[int], store: Path, version: str) -> tuple[dict[int, str], Exception | None]:
    """Expected errors are returned, not raised, so that the worker logs no traceback for them."""
    try:
        check_worker(store, version)  # Also here, since workers may join at any time.
        # One thread, on a user's own workers too: it avoids oversubscription and keeps sums in one order.
        with threadpool_limits(1):
            return task(items), None
    except (DamagedCache, InputError, RunError, OSError) as error:
        return {}, error


def _explain_os_error(error: OSError, out: Path) -> RunError:
    """A failed read or write as a sentence."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return RunError(f"The disk that holds {out} is full; free some space and run the same command to resume.")
    return RunError(f"A file could not be read or written ({error}); fix that and run the same command to resume.")


class Runner:
    """Computes what the store lacks. Workers start only when the first task needs them."""

    def __init__(self, store: Path, workers: Workers, progress: Progress) -> None:
        self._store, self._workers, self.progress = store, workers, progress

    def fill_matrix(
        self, stage: str, matrix: Matrix, compute: Callable[[list[int]], None], *, in_one_task: bool = False
    ) -> None:
        """Have `compute` write the matrix's missing pieces."""
        missing = matrix.missing()
        size = len(missing) if in_one_task else 1
        self._require(
            stage, self._run(stage, partial(_compute_pieces, compute), missing, len(matrix.pieces), size, str)
        )

    def fill_records(
        self, stage: str, records: Records, compute: Callable[[int], Any], items: Sequence[int], *, batch: int = 1,
        name: Callable[[int], str] = str,
    ) -> dict[int, str]:  # fmt: skip
        """Store `compute(item)` for each item that has no record. Returns why those that kept failing did."""
        missing = records.missing(list(items))
        # Small runs get smaller batches than asked for, so that every worker has something to do.
        size = max(min(batch, len(missing) // 16), -(-len(missing) // MOST_TASKS))
        return self._run(stage, partial(_compute_records, records, compute), missing, len(items), size, name)

    def all_records(self, stage: str, records: Records, compute: Callable[[int], Any]) -> list[Any]:
        """Every item's record, for stages that the run cannot do without."""
        self._require(stage, self.fill_records(stage, records, compute, range(records.size)))
        return list(records.read(list(range(records.size))).values())

    def repairing(self, stages: Callable[[], _T]) -> _T:
        """Go through the stages again whenever one finds, and removes, a damaged part of the cache."""
        repairs: Counter[str] = Counter()
        while True:
            try:
                return stages()
            except DamagedCache as damage:
                repairs[str(damage)] += 1
                if repairs[str(damage)] > 3:
                    raise RunError(f"In {self._store}, {damage} again and again; check that disk.") from None
                self.progress.say(f"In the cache, {damage}; recomputing it.")

    def _require(self, stage: str, failures: dict[int, str]) -> None:
        if failures:
            raise RunError(f"The {stage} stage failed: {next(iter(failures.values()))}.")

    def _run(
        self, stage: str, task: _Task, items: list[int], total: int, size: int, name: Callable[[int], str]
    ) -> dict[int, str]:
        self.progress.begin(stage, total, total - len(items))
        size = max(size, 1)
        failures = self._submit(stage, task, [items[at : at + size] for at in range(0, len(items), size)])
        failures = self._submit(stage, task, [[item] for item in failures])
        # A dying worker takes its queued tasks with it, so each suspect gets a last try with no neighbour.
        for item in [item for item, reason in failures.items() if reason == _WORKER_DIED]:
            del failures[item]
            failures |= self._submit(stage, task, [[item]])
        self.progress.advance(failed={name(item): reason for item, reason in failures.items()})
        self.progress.log_stage()
        return failures

    def _submit(self, stage: str, task: _Task, batches: list[list[int]]) -> dict[int, str]:
        if not batches:
            return {}
        from distributed import KilledWorker

        client, token = self._workers.client(), uuid.uuid4().hex
        keys = [f"{stage.replace(' ', '_')}-{token}-{at}" for at in range(len(batches))]
        futures = client.map(partial(_on_worker, task, store=self._store, version=__version__), batches, key=keys)
        pending = dict(zip(futures, batches, strict=True))
        failures: dict[int, str] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        del futures
        try:
            while pending:
                self._workers.tend(len(pending))
                try:
                    future = finished.get(timeout=0.5)
                except queue.Empty:
                    self.progress.advance()
                    continue
                if future.status == "cancelled":
                    raise RunError("The Dask scheduler went away; run the same command to resume.")
                try:
                    failed, fatal = future.result(timeout=2)
                except KilledWorker:
                    failed, fatal = dict.fromkeys(pending[future], _WORKER_DIED), None
                except TimeoutError:  # Its worker left with the answer, so Dask runs the task again.
                    finished.put(future)
                    continue
                if fatal is not None:
                    raise fatal
                failures |= failed
                self.progress.advance(len(pending.pop(future)) - len(failed))
                future.release()
        finally:
            for future in pending:
                future.release()
        return dict(sorted(failures.items()))


@contextmanager
def running(
    out: Path, outputs: list[str], stages: list[str], settings: Settings, client: Any
) -> Iterator[tuple[Folder, Runner]]:
    """Claim a folder and get ready to compute in it. Leaving stops any workers that were started."""
    check_computing(settings, client)
    out = out.expanduser().resolve()
    try:
        with (
            claim(out, outputs) as folder,
            Progress(folder.store, stages) as progress,
            Workers(settings, folder.store.path, client, progress.say) as workers,
        ):
            yield folder, Runner(folder.store.path, workers, progress)
    except OSError as error:
        raise _explain_os_error(error, out) from error
