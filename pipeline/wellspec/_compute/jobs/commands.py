"""Runs a batch system's commands and reads their answers. None of them may hang the run."""

import getpass
import os
import re
import shlex
import signal
import subprocess
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from wellspec._compute.jobs.systems import BatchSystem
from wellspec.errors import InputError

#: A busy batch system is slow to answer. After this long the command is stopped, and tried again later.
_TIMEOUT_SECONDS = 60
#: How the batch systems say that they are busy or out of reach.
_BUSY = re.compile(
    r"timed? ?out|temporarily|try again|not respond|cannot connect|unable to (contact|send)|connection refused"
    r"|communication failure|commlib|is down",
    re.IGNORECASE,
)
#: How they say that the user has as many jobs in the queue as are allowed. In order: SLURM, PBS, Torque, SGE, LSF.
_SUBMIT_LIMIT = re.compile(
    r"(Max|Grp)Submit|would exceed .*limit|maximum number of jobs|jobs are allowed per|job threshold reached",
    re.IGNORECASE,
)
#: LSF reports an empty queue as an error, with these words.
_LSF_EMPTY_QUEUE = "No unfinished job"
#: Torque keeps listing a finished job for a while, in this state.
_TORQUE_COMPLETED = " C "
_LEADING_NUMBER = re.compile(r"\s*(\d+)")
#: For a site whose own wrapper prints the job's number in some other sentence.
_ANY_NUMBER = re.compile(r"(?P<number>\d+)")


@dataclass(frozen=True)
class JobId:
    """What a batch system calls a job."""

    number: str
    #: SLURM names this if the job went to a chosen cluster, each of which numbers its jobs by itself.
    cluster: str | None = None
    #: PBS names this on submission. Its lists cut it short, so it takes no part in comparisons.
    server: str | None = field(default=None, compare=False)

    def __str__(self) -> str:
        if self.server is None:
            return self.number
        return f"{self.number}.{self.server}"


#: The user's queued and running jobs, each with the words of its line in the list. One of those is its name.
Listing = dict[JobId, list[str]]


@dataclass(frozen=True)
class Refusal:
    """What a command said in place of doing its work."""

    message: str

    @property
    def is_passing(self) -> bool:
        """Is this known to go away by itself?"""
        return bool(_BUSY.search(self.message) or _SUBMIT_LIMIT.search(self.message))


def _run(command: list[str], standard_input: str = "") -> str | Refusal:
    """What the command printed, or why it failed."""
    pipe = subprocess.PIPE
    # In a session of its own, Ctrl-C cannot stop it half way, and all that a site's wrapper started can be killed.
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, errors="replace", start_new_session=True
    ) as process:
        try:
            output, errors = process.communicate(standard_input, timeout=_TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            return Refusal(f"timed out after {_TIMEOUT_SECONDS} seconds")
    if process.returncode == 0:
        return output
    message = " ".join(f"{errors} {output}".split())
    return Refusal(message or f"exit status {process.returncode} and no message")


def _run_if_possible(command: list[str]) -> str | Refusal:
    try:
        return _run(command)
    except OSError as error:
        return Refusal(str(error))


def _cluster_options(cluster: str | None) -> list[str]:
    if cluster is None:
        return []
    return [f"--clusters={cluster}"]


def submit(system: BatchSystem, script: str) -> JobId | Refusal:
    """Submit one job. A submission that timed out may have made a job all the same."""
    try:
        answer = _run([system.submit_command], script)
    except FileNotFoundError:
        raise InputError(f"{system.submit_command} is not installed here; use --cluster on a login node.") from None
    except OSError as error:
        return Refusal(str(error))
    if isinstance(answer, Refusal):
        return answer
    receipt = system.receipt.search(answer) or _ANY_NUMBER.search(answer)
    if receipt is None:
        return Refusal(f"no job number in the answer {answer.strip()!r}")
    return JobId(**receipt.groupdict())


def list_jobs(system: BatchSystem, clusters: Iterable[str]) -> Listing | None:
    """The user's jobs here and on those other clusters; None if the batch system did not answer."""
    listing: Listing = {}
    for cluster in [None, *clusters]:
        answer = _run_if_possible([*system.list_command, getpass.getuser(), *_cluster_options(cluster)])
        if isinstance(answer, Refusal):
            if _LSF_EMPTY_QUEUE in answer.message:
                continue
            return None
        for line in answer.splitlines():
            number = _LEADING_NUMBER.match(line)
            if number is not None and _TORQUE_COMPLETED not in line:
                listing[JobId(number[1], cluster)] = line.split()
    return listing


def _by_cluster(job_ids: Collection[JobId]) -> list[list[JobId]]:
    clusters = sorted({job_id.cluster for job_id in job_ids}, key=str)
    return [[job_id for job_id in job_ids if job_id.cluster == cluster] for cluster in clusters]


def _cancel_command(system: BatchSystem, ids_in_cluster: list[JobId]) -> list[str]:
    cluster = ids_in_cluster[0].cluster
    return [system.cancel_command, *_cluster_options(cluster), *sorted(map(str, ids_in_cluster))]


def cancel_line(system: BatchSystem, job_ids: Collection[JobId]) -> str:
    """What a user types to cancel these jobs. On another cluster, their bare numbers would name other jobs."""
    return "; ".join(shlex.join(_cancel_command(system, ids)) for ids in _by_cluster(job_ids))


def cancel(system: BatchSystem, job_ids: Collection[JobId]) -> set[JobId]:
    """Cancel jobs, of which some may have ended. Returns those for which the batch system was out of reach."""
    unreached: set[JobId] = set()
    for ids_in_cluster in _by_cluster(job_ids):
        answer = _run_if_possible(_cancel_command(system, ids_in_cluster))
        if isinstance(answer, Refusal) and answer.is_passing:
            unreached.update(ids_in_cluster)
    return unreached
