"""Makes the system's calls on the files under a folder fail, in any process that is given an environment.

    faults = Faults(tmp_path / "shared", tmp_path)
    finish(start("run", data, "--out", faults.folder / "out", env=faults.environment(rate=0.01)))
    assert faults.injected()

Workers and batch jobs inherit the environment, and so the faults.
"""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from helpers import require

OPERATIONS = ("open", "read", "write", "stat", "list", "rename", "mkdir", "remove", "flock")


@dataclass(frozen=True)
class Fault:
    pid: int
    operation: str
    errno: int
    path: Path


class Faults:
    """Faults under `folder`. The library and its log go in `scratch`, which must not lie under it."""

    def __init__(self, folder, scratch):
        require(sys.platform == "linux" and shutil.which("cc"), "Linux and a C compiler")
        self.folder = Path(folder).resolve()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._library = Path(scratch) / "faults.so"
        self._log = Path(scratch) / "faults.log"
        source = Path(__file__).with_name("shim.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", self._library, source, "-ldl"], check=True)

    def environment(self, rate=0.01, *, operations=OPERATIONS, name="", errno=0, lasting=False, flock_errno=0, seed=0):
        """This process's environment, with faults.

        The share `rate` of the `operations` on paths that contain `name` fail, with `errno` or else with ESTALE or
        EIO. A call that failed succeeds when the process next makes it, unless the fault is `lasting`. With
        `flock_errno`, every `flock` under the folder fails.
        """
        return os.environ | {
            "LD_PRELOAD": str(self._library),
            "FAULTS_FOLDER": str(self.folder),
            "FAULTS_LOG": str(self._log),
            "FAULTS_PER_MILLION": str(round(rate * 1e6)),
            "FAULTS_OPERATIONS": ",".join(operations),
            "FAULTS_NAME": name,
            "FAULTS_ERRNO": str(errno),
            "FAULTS_LASTING": str(int(lasting)),
            "FAULTS_FLOCK_ERRNO": str(flock_errno),
            "FAULTS_SEED": str(seed),
        }

    def injected(self):
        """Every fault so far, in all processes."""
        if not self._log.exists():
            return []
        faults = []
        for line in self._log.read_text().splitlines():
            pid, operation, errno, path = line.split(" ", 3)
            faults.append(Fault(int(pid), operation, int(errno), Path(path)))
        return faults
