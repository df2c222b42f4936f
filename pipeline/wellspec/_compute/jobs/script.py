"""The script of one job. Paths appear only in its body, where the shell's quoting rules are known."""

from __future__ import annotations

import re
import shlex
import signal
import sys
import threading
import uuid
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from wellspec._compute.jobs.settings import ClusterSettings, load_cluster
from wellspec._compute.jobs.systems import BATCH_SYSTEMS
from wellspec._compute.worker_config import NANNY_PRELOAD, THREAD_LIMITS, WORKER_CONFIG
from wellspec._storage.store import Store
from wellspec.errors import InputError, listing

#: Inside the store: the jobs' logs and, in `TLS_FOLDER`, their credentials.
JOBS_FOLDER = "jobs"
TLS_FOLDER = "tls"
#: Begins the last line of a job's log, unless the job was killed outright.
ENDED_IN_LOG = "wellspec: the job ended with status"
#: PBS and SGE list no more of a job's name than this.
_LONGEST_JOB_NAME = 10

# Workers retire a tenth of the wall time early, so that they leave before the batch system kills them.
_MARGIN_DIVISOR = 10
#: The wall time also covers the job's start, which takes this long however short the job.
_SHORTEST_MARGIN_SECONDS = 20
#: More would waste the time of a long job.
_LONGEST_MARGIN_SECONDS = 300
#: Workers retire up to a quarter of the margin apart, so that they do not all leave at once.
_STAGGER_DIVISOR = 4

#: The script writes its own log, because a path in the header cannot be quoted safely.
_DISCARD_OUTPUT = ("-o /dev/null", "-e /dev/null")
_IMPORT_LOCK = threading.Lock()


@dataclass(frozen=True)
class Credential:
    """One of the files with which a worker and the scheduler know each other."""

    file_name: str
    worker_option: str
    #: Its key in the TLS configuration of Dask's `Security`.
    security_key: str


CREDENTIALS = (
    Credential(file_name="ca.pem", worker_option="--tls-ca-file", security_key="ca_file"),
    Credential(file_name="worker.pem", worker_option="--tls-cert", security_key="cert"),
    Credential(file_name="worker.key", worker_option="--tls-key", security_key="key"),
)


@cache
def _import_jobqueue() -> ModuleType:
    """dask-jobqueue, imported without the signal handler that it would set.

    That handler makes Ctrl-C a silent exit with status 0, and setting it fails on any thread but the main one.
    """
    import distributed  # noqa: F401  First, so that only dask-jobqueue meets the stand-in.

    with _IMPORT_LOCK:
        set_handler = signal.signal
        importing_thread = threading.get_ident()

        def set_handler_unless_importing(*arguments: Any) -> Any:
            if threading.get_ident() == importing_thread:
                return None
            return set_handler(*arguments)

        signal.signal = set_handler_unless_importing  # type: ignore[assignment]
        try:
            import dask_jobqueue
        finally:
            signal.signal = set_handler
    return dask_jobqueue


def new_job_name() -> str:
    """A name for all the jobs of one run, by which they can be told from any others in the queue."""
    return f"ws-{uuid.uuid4().hex}"[:_LONGEST_JOB_NAME]


def log_path(folder: Path, name: str) -> Path:
    """The log of the job of that name. It appears when the job starts."""
    return folder / f"{name}.log"


def _prologue(settings: ClusterSettings, log: Path) -> list[str]:
    """The shell lines before the workers start."""
    lines = [f"exec >{shlex.quote(str(log))} 2>&1"]
    lines.append(f"trap 'echo \"{ENDED_IN_LOG} $?\"' EXIT")
    lines += settings.setup
    thread_limits = [f"{variable}={limit}" for variable, limit in THREAD_LIMITS.items()]
    lines.append("export " + " ".join(thread_limits))
    for key, value in WORKER_CONFIG.items():
        # Dask reads its key a.b-c from the variable DASK_A__B_C, as a Python literal.
        variable = "DASK_" + key.upper().replace(".", "__").replace("-", "_")
        lines.append(f"export {variable}={shlex.quote(repr(value))}")
    return lines


def _retirement_margin(walltime_seconds: int) -> int:
    """How many seconds before the wall time the workers retire. They get at least half of it."""
    margin = max(walltime_seconds // _MARGIN_DIVISOR, _SHORTEST_MARGIN_SECONDS)
    return min(margin, _LONGEST_MARGIN_SECONDS, walltime_seconds // 2)


def _worker_options(settings: ClusterSettings, folder: Path) -> list[str]:
    options = []
    for credential in CREDENTIALS:
        path = folder / TLS_FOLDER / credential.file_name
        options.append(f"{credential.worker_option} {shlex.quote(str(path))}")
    margin = _retirement_margin(settings.walltime_seconds)
    options.append("--no-dashboard")
    options.append(f"--preload-nanny {NANNY_PRELOAD}")
    options.append(f"--lifetime {settings.walltime_seconds - margin}s")
    options.append(f"--lifetime-stagger {margin // _STAGGER_DIVISOR}s")
    return options


def _has_option(header_line: str, option: str) -> bool:
    """Does the line begin with the whole of this option? "--mem" is in "--mem=4G", but not in "--mem-per-cpu=1G"."""
    _prefix, _, directive = header_line.partition(" ")
    return re.match(rf"{re.escape(option)}(?![\w-])", directive) is not None


def _site_header(standard_header: str, settings: ClusterSettings) -> str:
    """The header without the directives that the user omits, and with those that they add."""
    standard_lines = standard_header.splitlines()
    lines = standard_lines
    for option in settings.omit_directives:
        if not any(_has_option(line, option) for line in standard_lines):
            directives = [line.partition(" ")[2] for line in standard_lines]
            raise InputError(f"omit-directives names {option!r}, but the job's header has only {listing(directives)}.")
        lines = [line for line in lines if not _has_option(line, option)]
    prefix, _, _ = standard_lines[0].partition(" ")
    added_lines = [f"{prefix} {directive}" for directive in settings.directives]
    return "\n".join(lines + added_lines)


def build_script(settings: ClusterSettings, scheduler_address: str, job_name: str, name: str, folder: Path) -> str:
    """The script of a job that the queue lists as `job_name`. Its log and its workers are named after `name`."""
    system = BATCH_SYSTEMS[settings.system]
    module = getattr(_import_jobqueue(), system.jobqueue_module)
    job_class = getattr(module, system.jobqueue_class)
    request = system.resource_request(settings)
    job = job_class(
        scheduler=scheduler_address,
        name=name,
        job_name=job_name,
        queue=settings.queue,
        cores=settings.cores,
        processes=settings.cores,
        memory=settings.memory,
        interface=settings.interface,
        protocol="tls://",
        python=shlex.quote(sys.executable),
        shebang="#!/bin/bash",
        local_directory='"${TMPDIR:-/tmp}"',
        job_extra_directives=[*_DISCARD_OUTPUT, *request.directives],
        job_script_prologue=_prologue(settings, log_path(folder, name)),
        worker_extra_args=_worker_options(settings, folder),
        **request.arguments,
    )
    job.job_header = _site_header(job.job_header, settings)
    return job.job_script()


def job_script(cluster: str | None, out: Path) -> str:
    """The script that `--cluster` would submit."""
    if cluster is None:
        raise InputError("--dry-run prints a job script, so it needs --cluster.")
    folder = Store(out.resolve()).path / JOBS_FOLDER
    job_name = new_job_name()
    return build_script(load_cluster(cluster), "tls://SCHEDULER:PORT", job_name, f"{job_name}-0", folder)
