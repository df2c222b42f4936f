import errno
import json
import os
import subprocess
import sys
import time

import pytest

from faults import Faults
from helpers import wait_for
from wellspec._storage import lock
from wellspec._storage.lock import InUse, locked

HOLD = """
import pathlib, sys
from wellspec._storage.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("flock_errno", [errno.ENOLCK, errno.ENOSYS, 524])
def test_without_flock_a_live_holder_blocks_and_a_killed_one_does_not(tmp_path, flock_errno):
    faults = Faults(tmp_path / "shared", tmp_path)
    path = faults.folder / "run.lock"
    command = [sys.executable, "-c", HOLD, path]
    options = {"env": faults.environment(rate=0, flock_errno=flock_errno), "text": True}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(InUse), locked(path):
            pass
        holder.kill()
    assert subprocess.check_output(command, input="", **options) == "held\n"
    assert [fault.errno for fault in faults.injected()] == [flock_errno] * 2
    assert os.listdir(faults.folder) == ["run.lock"]


def test_a_holder_on_another_machine_blocks_until_it_falls_silent(tmp_path):
    claim = tmp_path / "run.lock-1"
    claim.write_text(json.dumps({"host": "another-node", "pid": 1, "started": 0}))
    with pytest.raises(InUse), locked(tmp_path / "run.lock"):
        pass
    long_ago = time.time() - 2 * lock.HEARTBEAT_EXPIRY_SECONDS
    os.utime(claim, (long_ago, long_ago))
    with locked(tmp_path / "run.lock"):
        assert not claim.exists()


def test_a_holder_renews_its_claim(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT_SECONDS", 0.01)
    with locked(tmp_path / "run.lock"):
        (claim,) = tmp_path.glob("run.lock-*")
        os.utime(claim, (0, 0))
        assert wait_for(lambda: claim.stat().st_mtime > 0)
