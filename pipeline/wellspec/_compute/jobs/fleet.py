"""Keeps the right number of batch jobs alive."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from wellspec._compute.jobs.backoff import Backoff
from wellspec._compute.jobs.commands import JobId, Listing, Refusal
from wellspec._compute.jobs.ledger import JobLedger
from wellspec._compute.jobs.script import CREDENTIALS, ENDED_IN_LOG, TLS_FOLDER, build_script, log_path
from wellspec._compute.jobs.settings import ClusterSettings
from wellspec._compute.jobs.systems import BATCH_SYSTEMS
from wellspec._storage.retry import exists, remove_tree, retried
from wellspec.errors import RunError

if TYPE_CHECKING:
    from distributed import Client, Scheduler

_PRIVATE_FOLDER_MODE = 0o700
_PRIVATE_FILE_MODE = 0o600

#: A spare job is held this long, since the next stage may need it and a new one would have to queue.
_IDLE_SECONDS = 120

# Polls are frequent at first, to catch bad settings. They grow a second apart each minute, to spare the batch system.
_SHORTEST_POLL_SECONDS = 2
_LONGEST_POLL_SECONDS = 30

#: A job that the batch system has never listed, and that gives no sign of life, is taken for queued this long.
_UNLISTED_PATIENCE_SECONDS = 1800

# One fruitless job may have been cancelled or met a bad node. More than a whole fleet, within these bounds, is a
# pattern.
_FEWEST_FRUITLESS_TOLERATED = 2
_MOST_FRUITLESS_TOLERATED = 10

#: What Dask logs when a worker retires on time.
_RETIRED_IN_LOG = "worker-lifetime-reached"
#: Enough of a log to hold a traceback.
_LOG_LINES_SHOWN = 20


@dataclass(frozen=True)
class _WorkerLoad:
    """A connected worker, and how many tasks it has."""

    name: str
    task_count: int


@dataclass
class _SubmittedJob:
    """A job that is queued or running."""

    name: str
    submitted_at: float
    last_needed_at: float
    #: When it was last listed or had a worker, or else when it was submitted.
    last_seen_at: float
    was_ever_listed: bool = False

    def runs(self, worker: _WorkerLoad) -> bool:
        """A job's only worker has the job's name; several have it with a number."""
        return worker.name == self.name or worker.name.startswith(f"{self.name}-")


def _worker_loads(dask_scheduler: Scheduler) -> list[_WorkerLoad]:
    """Runs on the scheduler, which Dask passes to an argument of this name."""
    workers = dask_scheduler.workers.values()
    return [_WorkerLoad(str(worker.name), len(worker.processing)) for worker in workers]


class JobFleet:
    """Keeps as many jobs queued or running as the work can use, and cancels them all at the end.

    It asks the batch system which jobs still exist, so it also replaces those that never reached the scheduler.
    """

    def __init__(
        self, settings: ClusterSettings, client: Client, address: str, folder: Path, say: Callable[[str], None]
    ) -> None:
        self._settings = settings
        self._client = client
        self._address = address
        self._folder = folder
        self._system = BATCH_SYSTEMS[settings.system]
        self._ledger = JobLedger(settings.system, folder, say)
        self._backoff = Backoff(self._system.submit_command, say)

        self._job_by_id: dict[JobId, _SubmittedJob] = {}
        self._submission_count = 0
        self._queue_answers = True

        # Jobs that were submitted and have ended since a task last finished.
        self._fruitless_jobs = 0
        self._started_at = time.monotonic()
        self._progressed_at = -math.inf
        self._polled_at = -math.inf

    def __enter__(self) -> Self:
        self._ledger.cancel_jobs_of_killed_run()
        # An earlier job that is still ending may hold its log open, and on NFS that keeps the folder.
        with suppress(OSError):
            remove_tree(self._folder)
        retried(self._write_credentials)
        self._ledger.save()
        return self

    def __exit__(self, *_error: object) -> None:
        try:
            self._ledger.close()
        finally:
            # Credentials that stay behind open nothing, since the scheduler ends with the run.
            with suppress(OSError):
                remove_tree(self._folder / TLS_FOLDER)

    def task_finished(self) -> None:
        """Note that the jobs are of use."""
        self._progressed_at = time.monotonic()
        self._fruitless_jobs = 0

    def tend(self, unfinished_tasks: int) -> None:
        """Replace the jobs that ended, and scale to the number of unfinished tasks."""
        now = time.monotonic()
        if not self._poll_is_due(now):
            return
        self._polled_at = now

        listing = self._ledger.list_jobs()
        self._queue_answers = listing is not None
        workers = self._client.run_on_scheduler(_worker_loads)
        self._forget_ended_jobs(listing, workers, now)

        useful_jobs = math.ceil(unfinished_tasks / self._settings.cores)
        wanted_jobs = min(useful_jobs, self._settings.jobs)
        self._cancel_spare_jobs(wanted_jobs, workers, now)
        while len(self._job_by_id) < wanted_jobs and self._backoff.may_submit():
            self._submit_job()

    def why_no_workers(self) -> str:
        """What the run is waiting for while it has no workers."""
        jobs = list(self._job_by_id.values())
        if not jobs and self._backoff.refusal is not None:
            return f"{self._system.submit_command} refuses every job ({self._backoff.refusal.message})"
        if not self._queue_answers:
            return f"no job has a worker yet, and {self._system.list_command[0]} does not answer"
        started_jobs = [job for job in jobs if exists(log_path(self._folder, job.name))]
        if started_jobs:
            return f"{len(started_jobs)} job(s) started, but no worker has connected yet; see {self._folder}"
        return f"{len(jobs)} job(s) in the {self._settings.system} queue, none running yet"

    def _poll_is_due(self, now: float) -> bool:
        minutes_running = (now - self._started_at) / 60
        interval = min(_SHORTEST_POLL_SECONDS + minutes_running, _LONGEST_POLL_SECONDS)
        return now - self._polled_at >= interval

    def _write_credentials(self) -> None:
        """Write the workers' credentials, so that no other user can read them at any moment."""
        tls_folder = self._folder / TLS_FOLDER
        remove_tree(tls_folder)
        os.makedirs(self._folder, exist_ok=True)
        tls_folder.mkdir(_PRIVATE_FOLDER_MODE)
        secrets = self._client.security.get_tls_config_for_role("worker")
        for credential in CREDENTIALS:
            path = tls_folder / credential.file_name
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _PRIVATE_FILE_MODE)
            with open(descriptor, "w") as file:
                file.write(secrets[credential.security_key])

    def _submit_job(self) -> None:
        job_name = self._ledger.job_name
        # A refused job's name is not used again, since the job may exist after all.
        name = f"{job_name}-{self._submission_count}"
        self._submission_count += 1
        answer = self._ledger.submit(build_script(self._settings, self._address, job_name, name, self._folder))
        if isinstance(answer, Refusal):
            self._backoff.refused(answer, has_jobs=bool(self._job_by_id))
            return
        self._backoff.accepted()
        now = time.monotonic()
        self._job_by_id[answer] = _SubmittedJob(name, submitted_at=now, last_needed_at=now, last_seen_at=now)

    def _cancel_spare_jobs(self, wanted_jobs: int, workers: list[_WorkerLoad], now: float) -> None:
        busy_workers = [worker for worker in workers if worker.task_count > 0]
        for job_id, job in list(self._job_by_id.items()):
            is_busy = any(job.runs(worker) for worker in busy_workers)
            if is_busy or len(self._job_by_id) <= wanted_jobs:
                job.last_needed_at = now
            elif now - job.last_needed_at > _IDLE_SECONDS:
                del self._job_by_id[job_id]
                self._ledger.cancel([job_id])

    def _log_text(self, job: _SubmittedJob) -> str:
        try:
            return retried(log_path(self._folder, job.name).read_text, errors="replace")
        except OSError:
            return ""

    def _has_ended(self, job: _SubmittedJob, now: float) -> bool:
        """For a job that is not listed and has no worker. Some sites never list a job, and some lists fail."""
        if job.was_ever_listed and self._queue_answers:
            return True
        if ENDED_IN_LOG in self._log_text(job):
            return True
        return now - job.last_seen_at > _UNLISTED_PATIENCE_SECONDS

    def _forget_ended_jobs(self, listing: Listing | None, workers: list[_WorkerLoad], now: float) -> None:
        """Drop the jobs that are over, and stop the run if they keep ending in vain."""
        ended_ids = []
        for job_id, job in self._job_by_id.items():
            if listing is not None and job_id in listing:
                job.was_ever_listed = True
                job.last_seen_at = now
            elif any(job.runs(worker) for worker in workers):
                job.last_seen_at = now
            elif self._has_ended(job, now):
                ended_ids.append(job_id)
        if not ended_ids:
            return
        # This does nothing to a job that has ended, and stops one that was only out of sight.
        self._ledger.cancel(ended_ids)

        tolerated = max(self._settings.jobs, _FEWEST_FRUITLESS_TOLERATED)
        tolerated = min(tolerated, _MOST_FRUITLESS_TOLERATED)
        for job_id in ended_ids:
            job = self._job_by_id.pop(job_id)
            if job.submitted_at > self._progressed_at:
                self._fruitless_jobs += 1
            if self._fruitless_jobs > tolerated:
                raise self._explain_fruitless_job(job_id, job)

    def _explain_fruitless_job(self, job_id: JobId, job: _SubmittedJob) -> RunError:
        log_text = self._log_text(job)
        if _RETIRED_IN_LOG in log_text:
            return RunError("Jobs reach their wall time before any task finishes; raise walltime and run again.")
        log_end = "\n".join(log_text.splitlines()[-_LOG_LINES_SHOWN:])
        if not log_end:
            log_end = f"(empty: can the compute nodes write to {self._folder}?)"
        log = log_path(self._folder, job.name)
        return RunError(f"Jobs end before they finish any task. The log of job {job_id}, {log}, ends:\n{log_end}")
