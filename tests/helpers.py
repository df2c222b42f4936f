import fcntl
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from wellspec._storage.folder import read_json

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared/data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")
WELLSPEC = [sys.executable, "-m", "wellspec"]


def require(available, what):
    if not available:
        (pytest.fail if os.environ.get("WELLSPEC_TEST_EVERYTHING") else pytest.skip)(f"needs {what}")


def made_once(tmp_path_factory, name, fill):
    """A folder that `fill` has filled, in whichever of the test processes asked for it first."""
    shared = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        shared = shared.parent
    folder, done = shared / name, shared / f"{name}.done"
    with open(shared / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not done.exists():
            folder.mkdir(exist_ok=True)
            fill(folder)
            done.touch()
    return folder


def tables(out):
    names = "edges", "targets", "blankets", "perturbations", "guides", "network"
    return {name: (Path(out) / f"{name}.csv").read_bytes() for name in names}


def start(*arguments, **options):
    command = [*WELLSPEC, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def finish(process, status=0):
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == status, errors
    return output, errors


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def stages(out):
    return read_json(Path(out) / "cache.zarr/progress.json").get("stages", {})


def computed(out):
    """How many items each stage of the last run computed rather than found."""
    return {name: s["done"] - s["cached"] for name, s in stages(out).items() if s["done"] > s["cached"]}


def stored(out, stage):
    return len(list(Path(out).glob(f"cache.zarr/{stage}-*/c.*")))
