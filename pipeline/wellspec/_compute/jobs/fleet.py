"""Keeps the right number of batch jobs alive."""

from __future__ import annotations

import asyncio
import json
import math
import os
import shutil
import subprocess
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from wellspec._compute.jobs.script import CREDENTIALS, TLS_FOLDER, build_job, log_path
from wellspec._compute.jobs.settings import ClusterSettings
from wellspec._compute.jobs.systems import BATCH_SYSTEMS, JOB_NAME
from wellspec.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client, Scheduler, Security

#: Lists the jobs that are out, so that the next run can cancel them if this one is killed outright.
_SUBMITTED_FILE = "submitted.json"
_PRIVATE_FOLDER_MODE = 0o700
_PRIVATE_FILE_MODE = 0o600

#: A spare job is held this long, since the next stage may need it and a new one would have to queue.
_IDLE_SECONDS = 120

# Polls are frequent at first, to catch bad settings. They grow a second apart each minute, to spare the batch system.
_SHORTEST_POLL_SECONDS = 2
_LONGEST_POLL_SECONDS = 30

# A wait in the queue is mentioned once it is noticeable, and then seldom enough to keep the log short.
_FIRST_NOTICE_SECONDS = 10
_NOTICE_EVERY_SECONDS = 300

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
        self, settings: ClusterSettings, client: Client, security: Security, folder: Path, say: Callable[[str], None]
    ) -> None:
        self._settings = settings
        self._client = client
        self._security = security
        self._folder = folder
        self._say = say
        self._system = BATCH_SYSTEMS[settings.system]
        self._cancel_command = str(build_job(settings, "", "", folder).cancel_command)

        self._job_by_id: dict[str, _SubmittedJob] = {}
        self._name_prefix = f"{JOB_NAME}-{uuid.uuid4().hex[:6]}"
        self._submission_count = 0
        # Submitting on another thread means that an interrupt cannot fall between a job's birth and its record.
        self._submitter = ThreadPoolExecutor(max_workers=1)

        self._unfinished_tasks = 0
        # Jobs that were submitted and have ended since a task last finished.
        self._fruitless_jobs = 0
        self._started_at = time.monotonic()
        self._progressed_at = -math.inf
        self._polled_at = -math.inf
        self._quiet_until = self._started_at + _FIRST_NOTICE_SECONDS

    def __enter__(self) -> Self:
        self._cancel_jobs_of_killed_run()
        shutil.rmtree(self._folder, ignore_errors=True)
        self._write_credentials()
        return self

    def __exit__(self, *_error: object) -> None:
        self._submitter.shutdown()
        self._cancel(list(self._job_by_id))
        shutil.rmtree(self._folder / TLS_FOLDER, ignore_errors=True)
        (self._folder / _SUBMITTED_FILE).unlink(missing_ok=True)

    def tend(self, unfinished_tasks: int) -> None:
        """Replace the jobs that ended, and scale to the number of unfinished tasks."""
        now = time.monotonic()
        if unfinished_tasks != self._unfinished_tasks:
            self._unfinished_tasks = unfinished_tasks
            self._progressed_at = now
            self._fruitless_jobs = 0
        if not self._poll_is_due(now):
            return
        self._polled_at = now

        self._forget_ended_jobs()
        useful_jobs = math.ceil(unfinished_tasks / self._settings.cores)
        wanted_jobs = min(useful_jobs, self._settings.jobs)
        while len(self._job_by_id) < wanted_jobs:
            self._submitter.submit(self._submit_job).result()

        workers = self._client.run_on_scheduler(_worker_loads)
        self._cancel_spare_jobs(wanted_jobs, workers, now)
        if not workers:
            self._report_queued_jobs(now)

    def _poll_is_due(self, now: float) -> bool:
        minutes_running = (now - self._started_at) / 60
        interval = min(_SHORTEST_POLL_SECONDS + minutes_running, _LONGEST_POLL_SECONDS)
        return now - self._polled_at >= interval

    def _write_credentials(self) -> None:
        """Write the workers' credentials, so that no other user can read them at any moment."""
        tls_folder = self._folder / TLS_FOLDER
        tls_folder.mkdir(_PRIVATE_FOLDER_MODE, parents=True)
        secrets = self._security.get_tls_config_for_role("worker")
        for credential in CREDENTIALS:
            path = tls_folder / credential.file_name
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _PRIVATE_FILE_MODE)
            with open(descriptor, "w") as file:
                file.write(secrets[credential.security_key])

    def _submit_job(self) -> None:
        name = f"{self._name_prefix}-{self._submission_count}"
        self._submission_count += 1
        job = build_job(self._settings, self._client.scheduler.address, name, self._folder)
        try:
            asyncio.run(job.start())
        except FileNotFoundError:
            raise InputError(f"{job.submit_command} is not installed here; use --cluster on a login node.") from None
        except (RuntimeError, ValueError) as error:
            # dask-jobqueue's message ends with what the batch system printed.
            _, _, printed = str(error).rpartition("stderr:")
            answer = " ".join(printed.split())
            raise RunError(
                f"{job.submit_command} refused the job ({answer}); correct the --cluster settings."
            ) from None
        now = time.monotonic()
        self._job_by_id[job.job_id] = _SubmittedJob(name, submitted_at=now, last_needed_at=now)
        submitted = {"system": self._settings.system, "jobs": list(self._job_by_id)}
        (self._folder / _SUBMITTED_FILE).write_text(json.dumps(submitted))

    def _cancel(self, job_ids: list[str]) -> None:
        if not job_ids:
            return
        # In its own session, a second Ctrl-C does not stop the cancelling.
        subprocess.run([self._cancel_command, *job_ids], capture_output=True, check=False, start_new_session=True)
        for job_id in job_ids:
            self._job_by_id.pop(job_id, None)

    def _cancel_jobs_of_killed_run(self) -> None:
        with suppress(OSError, ValueError, KeyError):
            submitted = json.loads((self._folder / _SUBMITTED_FILE).read_text())
            if submitted["system"] != self._settings.system:
                return
            # An old id may since have been given to another of the user's jobs.
            active_ids = self._system.active_jobs(only_wellspec=True) or set()
            self._cancel([job_id for job_id in submitted["jobs"] if job_id in active_ids])

    def _cancel_spare_jobs(self, wanted_jobs: int, workers: list[_WorkerLoad], now: float) -> None:
        busy_workers = [worker for worker in workers if worker.task_count > 0]
        for job_id, job in list(self._job_by_id.items()):
            is_busy = any(job.runs(worker) for worker in busy_workers)
            if is_busy or len(self._job_by_id) <= wanted_jobs:
                job.last_needed_at = now
            elif now - job.last_needed_at > _IDLE_SECONDS:
                self._cancel([job_id])

    def _forget_ended_jobs(self) -> None:
        """Drop the jobs that the batch system no longer lists, and stop the run if they keep ending in vain."""
        active_ids = self._system.active_jobs()
        if active_ids is None:
            return
        tolerated = max(self._settings.jobs, _FEWEST_FRUITLESS_TOLERATED)
        tolerated = min(tolerated, _MOST_FRUITLESS_TOLERATED)
        ended_ids = set(self._job_by_id) - active_ids
        for job_id in sorted(ended_ids):
            job = self._job_by_id.pop(job_id)
            if job.submitted_at > self._progressed_at:
                self._fruitless_jobs += 1
            if self._fruitless_jobs > tolerated:
                raise self._explain_fruitless_job(job_id, job)

    def _explain_fruitless_job(self, job_id: str, job: _SubmittedJob) -> RunError:
        log = log_path(self._folder, job.name)
        log_text = log.read_text(errors="replace") if log.exists() else ""
        if _RETIRED_IN_LOG in log_text:
            return RunError("Jobs reach their wall time before any task finishes; raise walltime and run again.")
        log_end = "\n".join(log_text.splitlines()[-_LOG_LINES_SHOWN:])
        if not log_end:
            log_end = f"(empty: can the compute nodes write to {self._folder}?)"
        return RunError(f"Jobs end before they finish any task. The log of job {job_id}, {log}, ends:\n{log_end}")

    def _report_queued_jobs(self, now: float) -> None:
        if now <= self._quiet_until:
            return
        queued_jobs = [job for job in self._job_by_id.values() if not log_path(self._folder, job.name).exists()]
        if queued_jobs:
            self._quiet_until = now + _NOTICE_EVERY_SECONDS
            self._say(f"Waiting: {len(queued_jobs)} job(s) in the {self._settings.system} queue, none running yet.")
