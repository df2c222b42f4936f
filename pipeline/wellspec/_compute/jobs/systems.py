"""All that differs between the batch systems, as one record for each."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from wellspec._compute.jobs.settings import ClusterSettings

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
    """How to describe a job to a batch system, and the commands with which to submit, list and cancel it."""

    jobqueue_module: str
    jobqueue_class: str
    resource_request: Callable[[ClusterSettings], ResourceRequest]
    #: Reads the script from standard input.
    submit_command: str
    #: Finds the job's `number` in what that command prints, and its `cluster` or `server` if it names one.
    receipt: re.Pattern[str]
    #: Followed by a user's name, prints that user's jobs, one to a line that begins with its number.
    list_command: tuple[str, ...]
    cancel_command: str


def _slurm_or_pbs_request(settings: ClusterSettings) -> ResourceRequest:
    return ResourceRequest({"account": settings.account, "walltime": settings.walltime})


def _sge_request(settings: ClusterSettings) -> ResourceRequest:
    """SGE counts memory by the core, and gives several cores only through a parallel environment."""
    mebibytes_per_core = math.ceil(settings.bytes_per_worker / _MEBIBYTE)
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
    """LSF's wall time has no seconds."""
    total_minutes = math.ceil(settings.walltime_seconds / 60)
    hours, minutes = divmod(total_minutes, 60)
    return ResourceRequest({"project": settings.account, "walltime": f"{hours}:{minutes:02}"})


BATCH_SYSTEMS = {
    "slurm": BatchSystem(
        jobqueue_module="slurm",
        jobqueue_class="SLURMJob",
        resource_request=_slurm_or_pbs_request,
        submit_command="sbatch",
        # The second form is that of --parsable.
        receipt=re.compile(
            r"^(?:Submitted batch job )?(?P<number>\d+)(?:(?: on cluster |;)(?P<cluster>\S+))?\s*$", re.MULTILINE
        ),
        list_command=("squeue", "--all", "--noheader", "--format=%i %j", "--user"),
        cancel_command="scancel",
    ),
    "pbs": BatchSystem(
        jobqueue_module="pbs",
        jobqueue_class="PBSJob",
        resource_request=_slurm_or_pbs_request,
        submit_command="qsub",
        receipt=re.compile(r"^(?P<number>\d+)(?:\.(?P<server>\S+))?\s*$", re.MULTILINE),
        list_command=("qstat", "-u"),
        cancel_command="qdel",
    ),
    "sge": BatchSystem(
        jobqueue_module="sge",
        jobqueue_class="SGEJob",
        resource_request=_sge_request,
        submit_command="qsub",
        receipt=re.compile(r"Your job (?P<number>\d+)"),
        list_command=("qstat", "-u"),
        cancel_command="qdel",
    ),
    "lsf": BatchSystem(
        jobqueue_module="lsf",
        jobqueue_class="LSFJob",
        resource_request=_lsf_request,
        submit_command="bsub",
        receipt=re.compile(r"Job <(?P<number>\d+)>"),
        list_command=("bjobs", "-w", "-u"),
        cancel_command="bkill",
    ),
}
