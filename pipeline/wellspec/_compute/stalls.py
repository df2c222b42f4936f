"""Says why a run is not moving, and stops one that never will."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from wellspec._compute.memory import gigabytes
from wellspec.errors import RunError

if TYPE_CHECKING:
    from distributed import Client

#: Looking at the workers is a call to the scheduler, so it is not done for every task.
_LOOK_EVERY_SECONDS = 5
#: Longer than a worker takes to restart, so that this goes unremarked.
_FIRST_NOTICE_SECONDS = 10
#: Keeps the log of a long wait short. Busy workers are first remarked on after this long, too.
_NOTICE_EVERY_SECONDS = 300
#: An idle worker frees what it can within seconds. One that is still paused after this long stays so.
_PAUSED_PATIENCE_SECONDS = 120
#: A worker on this machine starts within seconds, so after this long none will.
_LOCAL_PATIENCE_SECONDS = 300


@dataclass(frozen=True)
class _WorkerState:
    """What the scheduler last heard from a worker."""

    is_paused: bool
    is_computing: bool
    memory_limit: int


def _worker_states(client: Client) -> list[_WorkerState]:
    states = []
    for worker in client.scheduler_info(n_workers=-1).get("workers", {}).values():
        task_counts = worker["metrics"].get("task_counts", {})
        state = _WorkerState(
            is_paused=worker["status"] == "paused",
            is_computing=task_counts.get("executing", 0) > 0,
            memory_limit=worker["memory_limit"] or 0,
        )
        states.append(state)
    return states


class StallWatch:
    """Watches the workers while tasks are unfinished."""

    def __init__(
        self, client: Client, say: Callable[[str], None], why_no_workers: Callable[[], str], *, is_local: bool
    ) -> None:
        self._client = client
        self._say = say
        self._why_no_workers = why_no_workers
        self._is_local = is_local
        self._looked_at = -math.inf
        self._quiet_until = -math.inf
        self._progressed_at = time.monotonic()
        # When there last was a worker, and when one last was computing.
        self._staffed_at = self._progressed_at
        self._busy_at = self._progressed_at
        #: The most workers that there have been at once.
        self.most_workers = 0

    def restart(self) -> None:
        """Count the wait from now: a task has finished, or new ones have been submitted."""
        self._progressed_at = time.monotonic()
        self._staffed_at = self._progressed_at
        self._busy_at = self._progressed_at
        self._quiet_until = -math.inf

    def look(self) -> None:
        """Say what the run is waiting for, if it has been waiting."""
        now = time.monotonic()
        if now - self._looked_at < _LOOK_EVERY_SECONDS:
            return
        self._looked_at = now
        workers = _worker_states(self._client)
        self.most_workers = max(self.most_workers, len(workers))
        if not workers:
            self._busy_at = now
            self._report_no_workers(now)
            return

        self._staffed_at = now
        computing_count = sum(worker.is_computing for worker in workers)
        paused_workers = [worker for worker in workers if worker.is_paused]
        seconds_waited = now - self._progressed_at
        if computing_count > 0:
            self._busy_at = now
        if paused_workers and computing_count == 0:
            self._report_paused(paused_workers, now)
        elif seconds_waited > _NOTICE_EVERY_SECONDS:
            self._notice(
                f"no task has finished for {seconds_waited / 60:.0f} minutes; of {len(workers)} worker(s), "
                f"{computing_count} are computing and {len(paused_workers)} are paused for lack of memory",
                now,
            )

    def _report_no_workers(self, now: float) -> None:
        seconds_without = now - self._staffed_at
        if self._is_local and seconds_without > _LOCAL_PATIENCE_SECONDS:
            raise RunError(
                "The workers on this machine die as they start; check its free memory and its temporary folder, "
                "and run the same command to resume."
            )
        if seconds_without > _FIRST_NOTICE_SECONDS:
            self._notice(self._why_no_workers(), now)

    def _report_paused(self, paused_workers: list[_WorkerState], now: float) -> None:
        limit = min(worker.memory_limit for worker in paused_workers)
        reason = f"Dask has paused {len(paused_workers)} worker(s) near the memory limit of {gigabytes(limit)}"
        seconds_idle = now - self._busy_at
        if seconds_idle > _PAUSED_PATIENCE_SECONDS:
            raise RunError(
                f"{reason}, and nothing is being computed; restart the workers with more memory, or with "
                "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False, and run the same command to resume."
            )
        if seconds_idle > _FIRST_NOTICE_SECONDS:
            self._notice(reason, now)

    def _notice(self, reason: str, now: float) -> None:
        if now >= self._quiet_until:
            self._quiet_until = now + _NOTICE_EVERY_SECONDS
            self._say(f"Waiting: {reason}.")
