"""How much memory a process may really use, and whether the work fits in it."""

import resource
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

#: The estimate is rough, so only a worker with less than this share of it clearly cannot do the work.
_LEAST_SHARE_OF_ESTIMATE = 0.5
#: The files that hold a control group's limits, by the type of the file system: version 1, then version 2.
_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}
_THIS_PROCESS = Path("/proc/self")


def gigabytes(byte_count: float) -> str:
    """A size for a message."""
    return f"{byte_count / 1e9:,.2f} GB"


@dataclass(frozen=True)
class MemoryNeed:
    """The estimate of what one worker needs."""

    estimated_bytes: float

    def cannot_fit(self, limit: float) -> bool:
        """Is a worker with this limit sure to run out?"""
        return limit < _LEAST_SHARE_OF_ESTIMATE * self.estimated_bytes

    def may_not_fit(self, limit: float) -> bool:
        """Is a worker with this limit at risk?"""
        return limit < self.estimated_bytes

    def __str__(self) -> str:
        return f"needs about {gigabytes(self.estimated_bytes)} of memory"


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _group_by_file_system(process: Path) -> dict[str, PurePosixPath]:
    """The control group that limits the process's memory, in each version. See cgroups(7)."""
    groups = {}
    for line in _lines(process / "cgroup"):
        _number, controllers, group = line.split(":", maxsplit=2)
        if controllers == "":
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _limit_files(process: Path) -> list[Path]:
    """The files that may hold a limit: those of the process's group and of each group above it. See proc(5)."""
    group_by_file_system = _group_by_file_system(process)
    files = []
    for line in _lines(process / "mountinfo"):
        mount_fields, _, file_system_fields = line.partition(" - ")
        file_system, _, _ = file_system_fields.partition(" ")
        if file_system not in group_by_file_system:
            continue
        group = group_by_file_system[file_system]
        # A container mounts only its own part of the tree.
        mounted_group, mount_point = mount_fields.split()[3:5]
        if not group.is_relative_to(mounted_group):
            continue
        visible_group = group.relative_to(mounted_group)
        for level in [visible_group, *visible_group.parents]:
            files += [Path(mount_point, level, name) for name in _LIMIT_FILES[file_system]]
    return files


def cgroup_limit(process: Path = _THIS_PROCESS) -> int | None:
    """The lowest limit on the way from the process's control group to the root, if there is any."""
    limits = []
    for file in _limit_files(process):
        # Version 2 writes "max" for no limit.
        limits += [int(line) for line in _lines(file) if line.isdigit()]
    return min(limits, default=None)


def shared_limit() -> int:
    """The memory for this process and those beside it. Dask reads only the root group, and a batch job's is nested."""
    from distributed.system import MEMORY_LIMIT

    return min(MEMORY_LIMIT, cgroup_limit() or MEMORY_LIMIT)


def share_of(total_bytes: int, worker_count: int) -> int:
    """What each of so many workers can use, given also the limit on one process, such as SGE's h_vmem."""
    share = total_bytes // worker_count
    address_space, _hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    if address_space == resource.RLIM_INFINITY:
        return share
    return min(share, address_space)
