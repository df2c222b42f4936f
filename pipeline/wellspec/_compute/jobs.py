"""Batch jobs that run workers: their settings, their script, and keeping the right number of them alive."""

import asyncio
import getpass
import json
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from wellspec._config.settings import validated
from wellspec._config.workflows import read_toml, shipped
from wellspec._storage.store import Store
from wellspec.errors import InputError, RunError, listing, suggestion

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), 1)
# Dask's default makes glibc hand back every freed array at once, and faulting them in again takes a third of a run.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
# Workers hold no Dask data to spill, so pausing one would only hang the run. At its limit it is restarted.
WORKER_CONFIG: dict[str, Any] = {
    "distributed.nanny.pre-spawn-environ": _ONE_THREAD | _KEEP_FREED_MEMORY,
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
JOBS_FOLDER = "jobs"
_IDLE_SECONDS = 120
_IMPORTING = threading.Lock()
_Word = Annotated[str, Field(pattern=r"^[\w@.,:/+=][\w@.,:/+=-]*$")]
_Line = Annotated[str, Field(pattern=r"^[^\n\r]*$")]


class ClusterSettings(BaseModel):
    """What one job asks for, and how many may run at once."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    system: Literal["slurm", "pbs", "sge", "lsf"] = Field(description="slurm, pbs, sge or lsf.")
    queue: _Word | None = Field(None, description="The queue or partition.")
    account: _Word | None = Field(None, description="The account or project to charge.")
    cores: int = Field(4, ge=1, description="Cores per job. Each runs one worker.")
    memory: str = Field("16GB", description="Memory per job, shared equally by its workers.")
    walltime: str = Field("04:00:00", description="Time per job, as HH:MM:SS.")
    jobs: int = Field(10, ge=1, description="The most jobs at once.")
    interface: _Word | None = Field(None, description="The network interface between nodes, such as ib0.")
    setup: list[str] = Field([], description="Shell lines to run before the workers, such as module loads.")
    directives: list[_Line] = Field([], description="Further options for the job's header.")
    parallel_environment: _Word = Field("smp", description="SGE only: the environment for several cores.")

    @field_validator("walltime")
    @classmethod
    def _is_a_time(cls, walltime: str) -> str:
        if not re.fullmatch(r"\d+:[0-5]\d:[0-5]\d", walltime) or not walltime.strip("0:"):
            raise ValueError("write it as HH:MM:SS")
        return walltime

    @field_validator("memory")
    @classmethod
    def _is_a_size(cls, memory: str) -> str:
        if not re.fullmatch(r"[1-9]\d*(\.\d+)? ?[MGT]i?B?", memory, re.IGNORECASE):
            raise ValueError("write it with a unit, such as 16GB")
        return memory

    @property
    def seconds(self) -> int:
        """The wall time."""
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds


def load_cluster(name: str) -> ClusterSettings:
    """The settings of a shipped template or of the user's file."""
    templates = shipped("workflows/clusters")
    if not (path := templates.get(name, Path(name).expanduser())).is_file():
        raise InputError(
            f"--cluster {name!r} is neither a file nor one of {listing(templates)}{suggestion(name, templates)}."
        )
    return validated(ClusterSettings, read_toml(path), f" in {path.name}")


@cache
def _jobqueue() -> Any:
    """dask-jobqueue, imported without the signal handler that it would set.

    That handler makes Ctrl-C a silent exit with status 0, and setting it fails on any thread but the main one.
    """
    import distributed  # noqa: F401  First, so that only dask-jobqueue meets the stand-in.

    with _IMPORTING:
        install, importer = signal.signal, threading.get_ident()
        signal.signal = lambda *call: None if threading.get_ident() == importer else install(*call)  # type: ignore[assignment]
        try:
            import dask_jobqueue
        finally:
            signal.signal = install
    return dask_jobqueue


def _job(settings: ClusterSettings, address: str, name: str, folder: Path) -> Any:
    """dask-jobqueue's job. Paths appear only in the script's body, where the shell's quoting rules are known."""
    from dask.utils import parse_bytes

    per_core = math.ceil(parse_bytes(settings.memory) / settings.cores / 2**20)
    minutes = math.ceil(settings.seconds / 60)
    options: dict[str, Any] = {"walltime": settings.walltime}
    directives = ["-o /dev/null", "-e /dev/null"]
    kind = getattr(getattr(_jobqueue(), settings.system), f"{settings.system.upper()}Job")
    if settings.system in ("slurm", "pbs"):
        options["account"] = settings.account
    elif settings.system == "sge":
        options |= {"project": settings.account, "resource_spec": f"mem_free={per_core}M"}
        directives += [
            "-S /bin/bash",
            *([f"-pe {settings.parallel_environment} {settings.cores}"] * (settings.cores > 1)),
        ]
    else:
        options = {"project": settings.account, "walltime": f"{minutes // 60}:{minutes % 60:02}", "use_stdin": True}
    margin = min(max(settings.seconds // 10, 20), 300, settings.seconds // 2)
    credentials = {"ca-file": "ca.pem", "cert": "worker.pem", "key": "worker.key"}
    config = {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): repr(value) for key, value in WORKER_CONFIG.items()
    }
    return kind(
        scheduler=address,
        name=name,
        job_name="wellspec",
        queue=settings.queue,
        cores=settings.cores,
        processes=settings.cores,
        memory=settings.memory,
        interface=settings.interface,
        protocol="tls://",
        python=shlex.quote(sys.executable),
        shebang="#!/bin/bash",
        local_directory='"${TMPDIR:-/tmp}"',
        job_extra_directives=[*directives, *settings.directives],
        job_script_prologue=[
            f"exec >{shlex.quote(str(folder / f'{name}.log'))} 2>&1",
            *settings.setup,
            "export " + " ".join(f"{variable}=1" for variable in _ONE_THREAD),
            *(f"export {variable}={shlex.quote(value)}" for variable, value in config.items()),
        ],
        worker_extra_args=[
            *(f"--tls-{option} {shlex.quote(str(folder / 'tls' / file))}" for option, file in credentials.items()),
            f"--no-dashboard --lifetime {settings.seconds - margin}s --lifetime-stagger {margin // 4}s",
        ],
        **options,
    )


def job_script(cluster: str | None, out: Path) -> str:
    """The script that `--cluster` would submit."""
    if cluster is None:
        raise InputError("--dry-run prints a job script, so it needs --cluster.")
    folder = Store(out.resolve()).path / JOBS_FOLDER
    return _job(load_cluster(cluster), "tls://SCHEDULER:PORT", "wellspec-0", folder).job_script()


@dataclass
class _Submitted:
    name: str
    submitted_at: float
    needed_at: float


class JobFleet:
    """Keeps as many jobs queued or running as the work can use, and cancels them all at the end.

    It asks the batch system which jobs still exist, so it also replaces those that never reached the scheduler.
    """

    def __init__(
        self, settings: ClusterSettings, client: Any, security: Any, folder: Path, say: Callable[[str], None]
    ) -> None:
        self._settings, self._client, self._security, self._folder, self._say = settings, client, security, folder, say
        self._jobs: dict[str, _Submitted] = {}
        self._token, self._count, self._fruitless = uuid.uuid4().hex[:6], 0, 0
        self._polled, self._started, self._told = -math.inf, time.monotonic(), time.monotonic() - 290
        self._tasks, self._progressed_at = 0, -math.inf
        # Submitting on another thread means that an interrupt cannot fall between a job's birth and its record.
        self._submitter = ThreadPoolExecutor(1)
        self._cancel_command = _job(settings, "", "", folder).cancel_command

    def __enter__(self) -> "JobFleet":
        with suppress(OSError, ValueError, KeyError):  # Jobs of a run that was killed outright.
            left = json.loads((self._folder / "submitted.json").read_text())
            if left["system"] == self._settings.system:
                self._cancel([job for job in left["jobs"] if job in (self._listed(named=True) or ())])
        shutil.rmtree(self._folder, ignore_errors=True)
        (self._folder / "tls").mkdir(0o700, parents=True)
        secrets = self._security.get_tls_config_for_role("worker")
        for file, key in ("ca.pem", "ca_file"), ("worker.pem", "cert"), ("worker.key", "key"):
            with open(os.open(self._folder / "tls" / file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as handle:
                handle.write(secrets[key])
        return self

    def __exit__(self, *_error: Any) -> None:
        self._submitter.shutdown()
        self._cancel(list(self._jobs))
        shutil.rmtree(self._folder / "tls", ignore_errors=True)
        (self._folder / "submitted.json").unlink(missing_ok=True)

    def _cancel(self, job_ids: list[str]) -> None:
        if job_ids:
            subprocess.run([self._cancel_command, *job_ids], capture_output=True, check=False, start_new_session=True)
        for job_id in job_ids:
            self._jobs.pop(job_id, None)

    def _listed(self, named: bool = False) -> set[str] | None:
        """The user's queued and running jobs, or only wellspec's; None if the batch system did not answer."""
        user = getpass.getuser()
        command = {
            "slurm": ["squeue", "--all", "--noheader", "--format=%i %j", "--user", user],
            "pbs": ["qstat", "-u", user],
            "sge": ["qstat", "-u", user],
            "lsf": ["bjobs", "-w", "-u", user],
        }[self._settings.system]
        try:
            answer = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        except (OSError, subprocess.TimeoutExpired):
            return None
        if answer.returncode and "No unfinished job" not in answer.stderr:
            return None
        # Torque keeps listing a finished job for a while, in state C.
        lines = [line for line in answer.stdout.splitlines() if " C " not in line and (not named or "wellspec" in line)]
        return {found[1] for line in lines if (found := re.match(r"\s*(\d+)", line))}

    def _submit(self) -> None:
        name = f"wellspec-{self._token}-{self._count}"
        self._count += 1
        job = _job(self._settings, self._client.scheduler.address, name, self._folder)
        try:
            asyncio.run(job.start())
        except FileNotFoundError:
            raise InputError(f"{job.submit_command} is not installed here; use --cluster on a login node.") from None
        except (RuntimeError, ValueError) as error:
            answer = " ".join(str(error).rpartition("stderr:")[2].split())
            raise RunError(
                f"{job.submit_command} refused the job ({answer}); correct the --cluster settings."
            ) from None
        self._jobs[job.job_id] = _Submitted(name, time.monotonic(), time.monotonic())
        (self._folder / "submitted.json").write_text(
            json.dumps({"system": self._settings.system, "jobs": [*self._jobs]})
        )

    def _forget_ended(self) -> None:
        listed = self._listed()
        for job_id in [] if listed is None else sorted(set(self._jobs) - listed):
            ended = self._jobs.pop(job_id)
            # One fruitless job may have been cancelled or met a bad node. More than a whole fleet is a pattern.
            self._fruitless += ended.submitted_at > self._progressed_at
            if self._fruitless > max(2, min(self._settings.jobs, 10)):
                log = self._folder / f"{ended.name}.log"
                text = log.read_text(errors="replace") if log.exists() else ""
                if "worker-lifetime-reached" in text:
                    raise RunError("Jobs reach their wall time before any task finishes; raise walltime and run again.")
                tail = "\n".join(text.splitlines()[-20:]) or f"(empty: can the compute nodes write to {self._folder}?)"
                raise RunError(f"Jobs end before they finish any task. The log of job {job_id}, {log}, ends:\n{tail}")

    def tend(self, tasks: int) -> None:
        """Replace the jobs that ended, and scale to `tasks` unfinished tasks."""
        now = time.monotonic()
        if tasks != self._tasks:
            self._tasks, self._progressed_at, self._fruitless = tasks, now, 0
        # Often at first, to catch bad settings; then seldom, to spare the batch system.
        if now - self._polled < min(2 + (now - self._started) / 60, 30):
            return
        self._polled = now
        self._forget_ended()
        wanted = min(self._settings.jobs, math.ceil(tasks / self._settings.cores))
        while len(self._jobs) < wanted:
            self._submitter.submit(self._submit).result()
        workers = self._client.run_on_scheduler(_workers_and_loads)
        for job_id, submitted in list(self._jobs.items()):
            busy = any(load for name, load in workers if f"{name}-".startswith(f"{submitted.name}-"))
            if busy or len(self._jobs) <= wanted:
                submitted.needed_at = now
            elif now - submitted.needed_at > _IDLE_SECONDS:
                self._cancel([job_id])
        if not workers and now - self._told > 300 and (queued := self._queued()):
            self._told = now
            self._say(f"Waiting: {queued} job(s) in the {self._settings.system} queue, none running yet.")

    def _queued(self) -> int:
        return sum(not (self._folder / f"{job.name}.log").exists() for job in self._jobs.values())


def _workers_and_loads(dask_scheduler: Any) -> list[tuple[str, int]]:
    return [(str(worker.name), len(worker.processing)) for worker in dask_scheduler.workers.values()]
