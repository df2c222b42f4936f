"""Why a worker died, and when so many die that the stage is hopeless."""

from __future__ import annotations

import signal
import time
from typing import TYPE_CHECKING

from wellspec.errors import RunError

if TYPE_CHECKING:
    from distributed import Client, Nanny

# The topics in the scheduler's log of events: ours, and the one under which a nanny says that it enforced the limit.
_EXIT_TOPIC = "wellspec-worker-exit"
_MEMORY_TOPIC = "worker-restart-memory"
#: The scheduler misses a worker a moment before its nanny can say why.
_REPORT_WAIT_SECONDS = 2
_REPORT_POLL_SECONDS = 0.1

#: A dying worker takes a queued task with it, so this many tasks in a row means at least four that kill.
_HOPELESS_TASKS_IN_A_ROW = 8
#: Up to this share of a stage may be left as failed, so that a few bad targets cannot hold back the results.
_TOLERATED_SHARE = 0.1
#: The loss of every item of a stage says something about the workers only if there were this many.
_FEWEST_TELLING_ITEMS = 3


def dask_setup(nanny: Nanny) -> None:
    """Have a nanny tell the scheduler how each of its workers ended. Dask calls this on loading the module."""
    # Dask has no public hook for this. Without the private one, deaths are reported with no cause.
    on_worker_exit = getattr(nanny, "_on_worker_exit", None)
    if on_worker_exit is None:
        return

    async def report_exit(exit_code: int) -> None:
        # A nanny that is closing has stopped the worker itself, and has no connection left.
        if nanny.status.name == "running":
            nanny.log_event(_EXIT_TOPIC, {"worker": nanny.worker_address, "exit_code": exit_code})
        await on_worker_exit(exit_code)

    nanny._on_worker_exit = report_exit  # type: ignore[method-assign,assignment]


def _describe_exit(exit_code: int) -> str:
    if exit_code >= 0:
        return f"its worker exited with status {exit_code}"
    number = -exit_code
    if number == signal.SIGKILL:
        return "its worker was killed with SIGKILL, by a person or by the system, as when that runs short of memory"
    return f"its worker died of signal {number} ({signal.strsignal(number)})"


def _reported_cause(client: Client, address: str) -> str | None:
    # In this order, because a worker that is stopped for its memory is reported for that before it exits.
    exits = client.get_events(_EXIT_TOPIC)
    memory_restarts = client.get_events(_MEMORY_TOPIC)
    for _time, event in memory_restarts:
        if event["worker"] == address:
            return "its worker ran out of memory"
    for _time, event in exits:
        if event["worker"] == address:
            return _describe_exit(event["exit_code"])
    return None


def cause_of_death(client: Client, address: str) -> str:
    """What became of the worker that had this address, as the reason why its task failed."""
    deadline = time.monotonic() + _REPORT_WAIT_SECONDS
    while time.monotonic() < deadline:
        cause = _reported_cause(client, address)
        if cause is not None:
            return cause
        time.sleep(_REPORT_POLL_SECONDS)
    return "its worker was lost, and only that worker's or its job's log can say why"


class DeathToll:
    """Stops a stage in which workers die and nothing finishes, since trying every item could take days."""

    def __init__(self, stage: str, total: int, missing: int) -> None:
        self._stage = stage
        self._total = total
        self._missing = missing
        # Both since a task last finished. A task goes by its first item, so that a retry does not count again.
        self._lost_tasks: set[int] = set()
        self._lost_items: set[int] = set()

    def task_finished(self, done_count: int) -> None:
        """Note that a worker lived through a task."""
        self._missing -= done_count
        self._lost_tasks.clear()
        self._lost_items.clear()

    def task_lost(self, batch: list[int], cause: str, worker_count: int) -> None:
        """Note that Dask gave up a task whose workers died. Raises if the stage is hopeless."""
        self._lost_tasks.add(batch[0])
        self._lost_items.update(batch)
        # Deaths come sooner than results, so with many workers a few bad targets can make a long row.
        is_long_row = len(self._lost_tasks) >= max(_HOPELESS_TASKS_IN_A_ROW, worker_count)
        much_is_missing = self._missing > _TOLERATED_SHARE * self._total
        all_are_lost = len(self._lost_items) == self._total and self._total >= _FEWEST_TELLING_ITEMS
        if all_are_lost or (is_long_row and much_is_missing):
            raise RunError(
                f"Workers die and nothing finishes in the {self._stage} stage: {len(self._lost_tasks)} tasks in a row "
                f"were lost, the last because {cause}. If memory is short, give each worker more, with fewer "
                "--workers or a larger memory in the --cluster settings; the same command resumes."
            )
