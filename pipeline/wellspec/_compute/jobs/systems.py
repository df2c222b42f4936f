"""All that differs between the batch systems, as one record for each."""

import getpass
import math
import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field

from wellspec._compute.jobs.settings import ClusterSettings

#: The name under which the batch system lists our jobs.
JOB_NAME = "wellspec"
#: A busy batch system is slow to answer. After this long the question is left to the next poll.
_LISTING_TIMEOUT_SECONDS = 60
#: LSF reports an empty queue as an error, with these words.
_LSF_EMPTY_QUEUE = "No unfinished job"
#: Torque keeps listing a finished job for a while, in this state.
_TORQUE_COMPLETED = " C "
_LEADING_JOB_ID = re.compile(r"\s*(\d+)")
_MEBIBYTE = 2**20


@dataclass(frozen=True)
class ResourceRequest:
    """How one system is asked for the account, the time and whatever else it spells in its own way."""

    #: Arguments of the system's class in dask-jobqueue.
    arguments: dict[str, str | bool | None]
    #: Options for the header that dask-jobqueue has no argument for.
    directives: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BatchSystem:
    """How to describe a job to a batch system, and how to ask which jobs it has."""

    jobqueue_module: str
    jobqueue_class: str
    resource_request: Callable[[ClusterSettings], ResourceRequest]
    #: Followed by a user's name, prints that user's jobs, one to a line that begins with its id.
    list_command: tuple[str, ...]

    def active_jobs(self, *, only_wellspec: bool = False) -> set[str] | None:
        """The ids of the user's queued and running jobs; None if the batch system did not answer."""
        command = [*self.list_command, getpass.getuser()]
        try:
            answer = subprocess.run(
                command, capture_output=True, text=True, timeout=_LISTING_TIMEOUT_SECONDS, check=False
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
        if answer.returncode != 0 and _LSF_EMPTY_QUEUE not in answer.stderr:
            return None

        job_ids = set()
        for line in answer.stdout.splitlines():
            if _TORQUE_COMPLETED in line:
                continue
            if only_wellspec and JOB_NAME not in line:
                continue
            job_id = _LEADING_JOB_ID.match(line)
            if job_id is not None:
                job_ids.add(job_id[1])
        return job_ids


def _slurm_or_pbs_request(settings: ClusterSettings) -> ResourceRequest:
    return ResourceRequest({"account": settings.account, "walltime": settings.walltime})


def _sge_request(settings: ClusterSettings) -> ResourceRequest:
    """SGE counts memory by the core, and gives several cores only through a parallel environment."""
    from dask.utils import parse_bytes

    mebibytes_per_core = math.ceil(parse_bytes(settings.memory) / settings.cores / _MEBIBYTE)
    directives = ["-S /bin/bash"]
    if settings.cores > 1:
        directives.append(f"-pe {settings.parallel_environment} {settings.cores}")
    return ResourceRequest(
        arguments={
            "project": settings.account,
            "walltime": settings.walltime,
            "resource_spec": f"mem_free={mebibytes_per_core}M",
        },
        directives=directives,
    )


def _lsf_request(settings: ClusterSettings) -> ResourceRequest:
    """LSF's wall time has no seconds, and it reads a script's header only from standard input."""
    total_minutes = math.ceil(settings.walltime_seconds / 60)
    hours, minutes = divmod(total_minutes, 60)
    return ResourceRequest({"project": settings.account, "walltime": f"{hours}:{minutes:02}", "use_stdin": True})


BATCH_SYSTEMS = {
    "slurm": BatchSystem(
        jobqueue_module="slurm",
        jobqueue_class="SLURMJob",
        resource_request=_slurm_or_pbs_request,
        list_command=("squeue", "--all", "--noheader", "--format=%i %j", "--user"),
    ),
    "pbs": BatchSystem(
        jobqueue_module="pbs",
        jobqueue_class="PBSJob",
        resource_request=_slurm_or_pbs_request,
        list_command=("qstat", "-u"),
    ),
    "sge": BatchSystem(
        jobqueue_module="sge",
        jobqueue_class="SGEJob",
        resource_request=_sge_request,
        list_command=("qstat", "-u"),
    ),
    "lsf": BatchSystem(
        jobqueue_module="lsf",
        jobqueue_class="LSFJob",
        resource_request=_lsf_request,
        list_command=("bjobs", "-w", "-u"),
    ),
}
