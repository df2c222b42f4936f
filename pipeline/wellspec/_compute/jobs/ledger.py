"""Keeps account of every job that a run submits, so that none outlives it."""

import json
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from wellspec._compute.jobs import commands
from wellspec._compute.jobs.commands import JobId, Listing, Refusal
from wellspec._compute.jobs.script import new_job_name
from wellspec._compute.jobs.systems import BATCH_SYSTEMS
from wellspec._storage.folder import read_json
from wellspec._storage.retry import remove
from wellspec._storage.store import write_atomically

#: Names the jobs that are out, so that the next run can cancel them if this one is killed outright.
_SUBMITTED_FILE = "submitted.json"
#: Version 0.1.0 gave this name to the jobs of every run, so that only their numbers tell them apart.
_SHARED_JOB_NAME = "wellspec"
#: The pauses between a run's last tries at cancelling. The user is waiting, so they are few.
_CANCEL_PAUSES_SECONDS = (1, 4)


class JobLedger:
    """Submits, lists and cancels the jobs of one run. A job stays in its books until it has been cancelled."""

    def __init__(self, system_name: str, folder: Path, say: Callable[[str], None]) -> None:
        self.job_name = new_job_name()
        self._system_name = system_name
        self._system = BATCH_SYSTEMS[system_name]
        self._file = folder / _SUBMITTED_FILE
        self._say = say
        self._wanted_ids: set[JobId] = set()
        self._ids_to_cancel: set[JobId] = set()
        self._clusters: set[str] = set()
        # Submitting on another thread means that an interrupt cannot fall between a job's birth and its record.
        self._submitter = ThreadPoolExecutor(max_workers=1)

    def submit(self, script: str) -> JobId | Refusal:
        """Submit a job that has the ledger's `job_name`."""
        return self._submitter.submit(self._submit_and_record, script).result()

    def list_jobs(self) -> Listing | None:
        """The user's jobs, if the batch system answers. Cancels those of this run that should not be there."""
        listing = commands.list_jobs(self._system, self._clusters)
        # A submission that timed out may have made a job whose number was never printed.
        named_ids = {job_id for job_id, words in (listing or {}).items() if self.job_name in words}
        wanted_numbers = {job_id.number for job_id in self._wanted_ids}
        self.cancel(job_id for job_id in named_ids if job_id.number not in wanted_numbers)
        return listing

    def cancel(self, job_ids: Iterable[JobId]) -> None:
        """Cancel these jobs, and any that could not be cancelled before."""
        self._ids_to_cancel.update(job_ids)
        self._wanted_ids -= self._ids_to_cancel
        self._ids_to_cancel = commands.cancel(self._system, self._ids_to_cancel)

    def close(self) -> None:
        """Cancel every job, or say which are left."""
        self._submitter.shutdown()
        self.cancel(list(self._wanted_ids))
        listing = self.list_jobs()
        for pause in _CANCEL_PAUSES_SECONDS:
            if self._ids_to_cancel:
                time.sleep(pause)
                self.cancel([])
        if self._ids_to_cancel:
            line = commands.cancel_line(self._system, self._ids_to_cancel)
            self._say(f"{self._system.cancel_command} got no answer; cancel these jobs yourself: {line}")
        elif listing is not None:
            remove(self._file)

    def cancel_jobs_of_killed_run(self) -> None:
        """Cancel what the folder's last run left. They go by name, since a number may have been given out again."""
        submitted = read_json(self._file)
        if submitted.get("system") != self._system_name:
            return
        name = submitted.get("name", _SHARED_JOB_NAME)
        listing = commands.list_jobs(self._system, submitted.get("clusters", []))
        if listing is None:
            self._say(f"{self._system.list_command[0]} got no answer; an earlier run may have left jobs named {name}.")
            return
        leftover_ids = [job_id for job_id, words in listing.items() if name in words]
        if name == _SHARED_JOB_NAME:
            leftover_ids = [job_id for job_id in leftover_ids if job_id.number in submitted.get("jobs", [])]
        self.cancel(leftover_ids)

    def save(self) -> None:
        """Write what the next run needs to find this one's jobs."""
        submitted = {"system": self._system_name, "name": self.job_name, "clusters": sorted(self._clusters)}
        write_atomically(self._file, json.dumps(submitted))

    def _submit_and_record(self, script: str) -> JobId | Refusal:
        answer = commands.submit(self._system, script)
        if isinstance(answer, JobId):
            self._wanted_ids.add(answer)
            if answer.cluster is not None and answer.cluster not in self._clusters:
                self._clusters.add(answer.cluster)
                self.save()
        return answer
