"""Real kills, a real full disk, and real memory exhaustion."""

import os
import re
import signal
import subprocess
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from sklearn.linear_model import LinearRegression

import wellspec
from helpers import computed, finish, require, stages, start, stored, tables, wait_for
from wellspec._cli import main
from wellspec._compute.progress import status

pytestmark = pytest.mark.cluster

#: On a busy machine, starting the workers alone can take over a minute.
PATIENCE_SECONDS = 600


def workers_of(process):
    with suppress(psutil.Error):
        return [child for child in psutil.Process(process.pid).children() if "spawn_main" in " ".join(child.cmdline())]
    return []


def test_a_run_killed_in_each_stage_loses_nothing(small_file, finished, tmp_path):
    command = "run", small_file, "--out", tmp_path, "--splits", 2, "--workers", 1
    for stage in "read", "preprocess", "blankets", "select", "validate", "null check":
        process = start(*command, start_new_session=True)
        # From the blankets on, the kill comes once part of the stage is stored.
        kind = "null" if stage == "null check" else stage
        if stage in ("read", "preprocess"):
            wait_for(lambda stage=stage: stage in stages(tmp_path), PATIENCE_SECONDS)
        else:
            wait_for(partial(stored, tmp_path, kind), PATIENCE_SECONDS)
        os.killpg(process.pid, signal.SIGKILL)
        finish(process, -signal.SIGKILL)
        assert "it was killed" in status(tmp_path)
    finish(start(*command))
    assert set(computed(tmp_path)) <= {"null check", "null edges"}
    assert tables(tmp_path) == tables(finished)
    assert status(tmp_path).count("[x]") == len(stages(tmp_path)) >= 12


def test_a_killed_worker_is_replaced_and_everything_listens_on_loopback(small_file, finished, tmp_path):
    process = start("run", small_file, "--out", tmp_path, "--splits", 2, "--workers", 2)
    wait_for(lambda: stored(tmp_path, "blankets"), PATIENCE_SECONDS)
    workers = workers_of(process)
    sockets = [
        s for each in (psutil.Process(process.pid), *workers) for s in each.net_connections() if s.status == "LISTEN"
    ]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    assert "running on" in status(tmp_path)
    for worker in workers:
        worker.kill()
    finish(process)
    assert len(workers) == 2
    assert tables(tmp_path) == tables(finished)


def test_a_full_disk_stops_the_run_and_space_lets_it_finish(small_file, screen, finished, tmp_path):
    def mount(options):
        return subprocess.run(
            ["mount", "-t", "tmpfs", "-o", options, "tmpfs", tmp_path], capture_output=True
        ).returncode

    if mount("size=8k"):
        pytest.skip("needs the right to mount a small file system")
    try:
        with pytest.raises((wellspec.InputError, wellspec.RunError), match=r"[Ff]ree some space"):
            screen(small_file, tmp_path)
        for size in "150k", "220k":
            mount(f"remount,size={size}")
            with pytest.raises(wellspec.RunError, match=f"The disk that holds {re.escape(str(tmp_path))}.* is full"):
                screen(small_file, tmp_path)
        mount("remount,size=20m")
        screen(small_file, tmp_path)
        assert "read" not in computed(tmp_path)
        assert tables(tmp_path) == tables(finished)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def faulty_regressor(switch, mean):
    """Fails on the one target with that mean, in the way that the file `switch` says, and logs each try."""

    class Faulty(LinearRegression):
        def fit(self, x, y):
            if abs(y.mean() - mean) < 5 and (fault := Path(switch).read_text()):
                with open(f"{switch}.tries", "a") as log:
                    log.write("x")
                if fault == "error":
                    raise ArithmeticError("no good")
                hoard = []
                for _ in range(60):
                    hoard.append(np.ones(2**22))
                    time.sleep(0.02)
            return super().fit(x, y)

    return Faulty()


@pytest.mark.parametrize(("fault", "reason"), [("error", "ArithmeticError: no good"), ("memory", "out of memory")])
def test_one_failing_target_is_retried_marked_and_tried_again(
    small, finished, screen, tmp_path, monkeypatch, fault, reason
):
    require(psutil.virtual_memory().available > 4e9, "4 GB of free memory")
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", psutil.Process().memory_info().rss + 1_400_000_000)
    target = wellspec.load(finished).edges["target"][0]
    small.X = np.log1p(small.X) + 100 * (small.var_names == target)
    (switch := tmp_path / "switch").write_text(fault)
    options = {"method": "paper", "regressor": faulty_regressor(switch, 105), "splits": 2, "null_check": False}
    run = screen if fault == "error" else lambda data, out, **o: wellspec.screen(data, out=out, workers=2, **o)
    result = run(small, tmp_path / "out", **options)
    failed = result.targets[result.targets["status"] == "failed"]
    assert failed["gene"].tolist() == [target]
    assert reason in failed["reason"].item()
    assert reason in status(tmp_path / "out")
    details = (tmp_path / "out/cache.zarr/failures/select.log").read_text()
    assert target in details
    assert ("in fit" in details) == (fault == "error")
    assert len((tmp_path / "switch.tries").read_text()) >= 2
    assert len(result.edges)
    switch.write_text("")
    screen(small, tmp_path / "out", **options)
    assert computed(tmp_path / "out") == {"select": 1, "validate": 1, "predict": 1}
    screen(small, tmp_path / "undisturbed", **options)
    assert tables(tmp_path / "out") == tables(tmp_path / "undisturbed")


def test_status_needs_a_run(tmp_path):
    assert main(["status", str(tmp_path)]) == 2


def test_ctrl_c_ends_a_local_run_with_one_line(small_file, screen, tmp_path):
    process = start("run", small_file, "--out", tmp_path, "--method", "paper", "--workers", 2, start_new_session=True)
    wait_for(lambda: stored(tmp_path, "blankets"), PATIENCE_SECONDS)
    os.killpg(process.pid, signal.SIGINT)
    errors = finish(process, 1)[1]
    assert errors.endswith("Interrupted; run the same command to resume.\n")
    assert "Traceback" not in errors
    assert "stopped (interrupted)" in status(tmp_path)
    assert len(screen(small_file, tmp_path, method="paper", targets="G1").blankets)
    assert "preprocess" not in computed(tmp_path)


def test_an_xgboost_without_libomp_stops_the_run_with_one_sentence(small_file, tmp_path):
    """The stand-in fails as XGBoost's wheel does on a Mac."""
    (tmp_path / "xgboost.py").write_text('raise ValueError("Library not loaded: @rpath/libomp.dylib\\nLikely causes:")')
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    process = start(
        "run", small_file, "--out", tmp_path / "out", "--workers", 1, "--regressor", "xgboost", env=environment
    )
    assert "brew install libomp" in finish(process, 1)[1].splitlines()[-1]
