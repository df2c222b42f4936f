"""The workers on this machine: as many as fit its memory, each replaced when it is gone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil

from wellspec._compute.memory import MemoryNeed, gigabytes, share_of, shared_limit
from wellspec.errors import InputError

if TYPE_CHECKING:
    from distributed import LocalCluster


@dataclass(frozen=True)
class LocalPlan:
    """How many workers to start, and the memory at which each is restarted."""

    worker_count: int
    bytes_per_worker: int


def plan_local_workers(asked_for: int | None, need: MemoryNeed, say: Callable[[str], None]) -> LocalPlan:
    """One worker a core, or as many as fit if that is fewer. A number that was asked for stands unless it cannot."""
    from dask.system import CPU_COUNT

    driver_bytes = psutil.Process().memory_info().rss
    available = max(shared_limit() - driver_bytes, 0)
    fitting_count = max(int(available // need.estimated_bytes), 1)
    worker_count = asked_for or min(CPU_COUNT, fitting_count)
    share = share_of(available, worker_count)

    most_for_one = share_of(available, 1)
    if need.cannot_fit(most_for_one):
        raise InputError(
            f"A worker {need}, but can have only {gigabytes(most_for_one)} here; "
            "run with more memory or with --cluster, or make the work smaller."
        )
    if need.cannot_fit(share):
        raise InputError(
            f"A worker {need}, but each of {worker_count} would have {gigabytes(share)}; "
            f"pass --workers {fitting_count}."
        )
    if need.may_not_fit(share):
        say(f"A worker {need} and has {gigabytes(share)}, so it may run out.")
    elif asked_for is None and worker_count < CPU_COUNT:
        say(f"Using {worker_count} of {CPU_COUNT} cores: a worker {need}, and there are {gigabytes(available)}.")
    return LocalPlan(worker_count, share)


def replace_closed_nannies(cluster: LocalCluster) -> None:
    """A nanny restarts its worker, but closes for good if one start fails or the scheduler drops the worker."""
    from distributed import Status

    closed_names = [name for name, nanny in list(cluster.workers.items()) if nanny.status == Status.closed]
    for name in closed_names:
        del cluster.workers[name]
    if closed_names:
        cluster.scale(len(cluster.worker_spec))
