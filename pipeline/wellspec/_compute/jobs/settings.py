"""The settings file that `--cluster` names."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from wellspec._config.settings import validated
from wellspec._config.toml_files import read_toml, shipped
from wellspec.errors import InputError, listing, suggestion

# These go unquoted into a job's header, where a space or a line break would begin another option or a command.
_Word = Annotated[str, Field(pattern=r"^[\w@.,:/+=][\w@.,:/+=-]*$")]
_Line = Annotated[str, Field(pattern=r"^[^\n\r]*$")]

_WALLTIME = re.compile(r"\d+:[0-5]\d:[0-5]\d")
_MEMORY_WITH_UNIT = re.compile(r"[1-9]\d*(\.\d+)? ?[MGT]i?B?", re.IGNORECASE)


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
    scheduler_interface: _Word | None = Field(None, description="This machine's interface, if it is not `interface`.")
    scheduler_host: _Word | None = Field(None, description="The name or address by which nodes reach this machine.")
    scheduler_port: int | None = Field(None, ge=1, le=65535, description="The port they reach; by default a free one.")
    setup: list[str] = Field([], description="Shell lines to run before the workers, such as module loads.")
    directives: list[_Line] = Field([], description="Further options for the job's header.")
    omit_directives: list[_Line] = Field([], description="Options to leave out of the header, such as --mem.")
    parallel_environment: _Word = Field("smp", description="SGE only: the environment for several cores.")

    @field_validator("walltime")
    @classmethod
    def _is_a_time(cls, walltime: str) -> str:
        is_zero = walltime.strip("0:") == ""
        if is_zero or not _WALLTIME.fullmatch(walltime):
            raise ValueError("write it as HH:MM:SS")
        return walltime

    @field_validator("memory")
    @classmethod
    def _is_a_size(cls, memory: str) -> str:
        if not _MEMORY_WITH_UNIT.fullmatch(memory):
            raise ValueError("write it with a unit, such as 16GB")
        return memory

    @property
    def bytes_per_worker(self) -> int:
        """Each worker's share of the job's memory."""
        from dask.utils import parse_bytes

        return parse_bytes(self.memory) // self.cores

    @property
    def walltime_seconds(self) -> int:
        """The wall time as a number."""
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds


def load_cluster(name: str) -> ClusterSettings:
    """The settings of a shipped template or of the user's file."""
    templates = shipped("workflows/clusters")
    path = templates.get(name, Path(name).expanduser())
    if not path.is_file():
        raise InputError(
            f"--cluster {name!r} is neither a file nor one of {listing(templates)}{suggestion(name, templates)}."
        )
    return validated(ClusterSettings, read_toml(path), f" in {path.name}")
