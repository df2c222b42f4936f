"""A real SLURM on loopback. No other file may start one."""

import os
import shutil
import signal
import stat
import subprocess
import tempfile
import time
from contextlib import suppress

import pytest

from faults import Faults
from helpers import ROOT, computed, finish, require, start, tables, wait_for
from wellspec import RunError
from wellspec._compute.jobs import ClusterSettings, JobFleet
from wellspec._simulation.reproduce import reproduce

pytestmark = pytest.mark.cluster

#: Refuses the first submission and every third after it, and hands the others to the real sbatch.
UNRELIABLE_SBATCH = """#!/bin/sh
echo >>"$0.calls"
if [ $(($(wc -l <"$0.calls") % 3)) = 1 ]; then
  echo "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation" >&2
  exit 1
fi
exec {sbatch} "$@"
"""


@pytest.fixture(scope="module")
def slurm():
    require(shutil.which("sbatch") and os.geteuid() == 0, "slurm-wlm, munge and root")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        try:
            subprocess.run([ROOT / ".ci/slurm", "start", folder], check=True, stdout=subprocess.DEVNULL)
            yield
        finally:
            subprocess.run([ROOT / ".ci/slurm", "stop", folder], check=True)


@pytest.fixture
def cluster(slurm, cluster_file):
    """Writes the settings for this SLURM. No job may be left after the test."""
    yield lambda **keys: cluster_file(
        **{"system": "slurm", "cores": 1, "memory": "2GB", "jobs": 1, "interface": "lo"} | keys
    )
    wait_for(lambda: not jobs())


def jobs():
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True).split()


def chunk_versions(out):
    """Each stored chunk, with what changes if it is written again."""
    versions = set()
    for chunk in out.glob("cache.zarr/*/c.*"):
        with suppress(FileNotFoundError):
            if chunk.name.replace(".", "")[1:].isdigit():
                versions.add((chunk, chunk.stat().st_mtime_ns))
    return versions


def test_a_screen_amid_storage_faults_and_refusals_gives_the_bytes_of_a_calm_one(
    cluster, small_file, finished, tmp_path
):
    faults = Faults(tmp_path / "shared", tmp_path)
    out = faults.folder / "a run"
    data = shutil.copy(small_file, faults.folder)
    sbatch = tmp_path / "bin/sbatch"
    sbatch.parent.mkdir()
    sbatch.write_text(UNRELIABLE_SBATCH.format(sbatch=shutil.which("sbatch")))
    sbatch.chmod(0o755)
    environment = faults.environment(rate=0.01) | {"PATH": f"{sbatch.parent}{os.pathsep}{os.environ['PATH']}"}
    command = "run", data, "--out", out, "--splits", 2, "--cluster", cluster(jobs=3)

    process = start(*command, env=environment)
    versions_seen = set()
    try:
        wait_for(lambda: versions_seen.update(chunk_versions(out)) or process.poll() is not None, 600)
    finally:
        process.terminate()
    errors = finish(process)[1]
    assert tables(out) == tables(finished)
    assert "sbatch refused a job" in errors
    assert "recomputing" not in errors
    assert versions_seen <= chunk_versions(out)
    faulty_processes = {fault.pid for fault in faults.injected()}
    assert {process.pid} < faulty_processes

    finish(start(*command, env=environment | {"FAULTS_SEED": "1"}))
    assert computed(out) == {}
    assert tables(out) == tables(finished)


def test_a_cancelled_job_is_replaced(cluster, tiny_run, tmp_path):
    folder = tmp_path / "out/cache.zarr/jobs"

    def cancel_the_first_job(item):
        if len(list(folder.glob("*.log"))) == 1:
            subprocess.run(["scancel", os.environ["SLURM_JOB_ID"]], check=True)
            time.sleep(600)
        return item

    with tiny_run(cluster=cluster(cores=2)) as run:
        assert run.fill(cancel_the_first_job, 4) == {}
        assert {stat.S_IMODE(secret.stat().st_mode) for secret in (folder / "tls").iterdir()} == {0o600}
    assert run.values(4) == {item: item for item in range(4)}
    assert len(list(folder.glob("*.log"))) == 2
    assert not (folder / "tls").exists()


def test_workers_retire_before_a_wall_time_shorter_than_the_run(cluster, tiny_run, tmp_path):
    folder = tmp_path / "out/cache.zarr/jobs"

    def outlast_the_first_job(item):
        if len(list(folder.glob("*.log"))) == 1:
            time.sleep(1)
        return item

    # A worker's lifetime begins after its preloads, so that slow imports on a busy machine do not use it up.
    preload = """export DASK_DISTRIBUTED__WORKER__PRELOAD='["wellspec._compute.graph", "pytest"]'"""
    with tiny_run(cluster=cluster(walltime="00:00:16", setup=[preload])) as run:
        assert run.fill(outlast_the_first_job, 40) == {}
    assert run.values(40) == {item: item for item in range(40)}
    assert any("worker-lifetime-reached" in log.read_text() for log in folder.glob("*.log"))


def test_a_wall_time_too_short_for_any_task_stops_the_run(cluster, tiny_run):
    with pytest.raises(RunError, match="raise walltime"), tiny_run(cluster=cluster(walltime="00:00:02")) as run:
        run.fill(lambda item: time.sleep(600), 1)


def test_a_crash_in_a_job_is_not_called_a_lack_of_memory(cluster, tiny_run):
    with tiny_run(cluster=cluster(setup=["ulimit -c 0"])) as run:
        (reason,) = run.fill(lambda item: os.kill(os.getpid(), signal.SIGSEGV), 1).values()
    assert "Segmentation fault" in reason


def test_a_study_in_batch_jobs_gives_the_local_runs(cluster, client, tmp_path):
    options = {"sizes": "100", "repetitions": "2", "splits": 2}
    by_cpu = cluster(omit_directives=["--mem"], directives=["--mem-per-cpu=2G"])
    reproduce("location-scale", tmp_path / "jobs", cluster=by_cpu, **options)
    assert list((tmp_path / "jobs").glob("cache.zarr/jobs/*.log"))
    reproduce("location-scale", tmp_path / "local", client=client, **options)
    assert (tmp_path / "jobs/runs.csv").read_text() == (tmp_path / "local/runs.csv").read_text()


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_queued_jobs_are_reported_and_cancelled_on_a_signal(cluster, small_file, tmp_path, interrupt):
    process = start("run", small_file, "--out", tmp_path / "out", "--cluster", cluster(queue="closed", jobs=3))
    assert len(wait_for(jobs)) == 1  # The first stage has one task.
    if interrupt == signal.SIGTERM:
        assert any("in the slurm queue" in line for line in process.stderr)
    process.send_signal(interrupt)
    assert "Interrupted" in finish(process, 1)[1]


def test_jobs_that_the_work_no_longer_needs_are_cancelled(slurm, client, tmp_path, monkeypatch):
    monkeypatch.setattr("wellspec._compute.jobs.fleet._IDLE_SECONDS", 1)
    settings = ClusterSettings(system="slurm", queue="closed", cores=1, memory="1GB", jobs=3)
    with JobFleet(settings, client, client.scheduler.address, tmp_path / "jobs", print) as fleet:
        fleet.tend(100)
        assert len(first := jobs()) == 3
        wait_for(lambda: fleet.tend(1) or len(jobs()) < 3)
        assert jobs() in [[job] for job in first]
    assert not jobs()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [({"setup": ["echo no such module; exit 1"]}, "no such module"), ({"queue": "absent"}, "nvalid partition")],
)
def test_jobs_that_cannot_start_fail_the_run_with_the_reason(keys, reason, cluster, tiny_run):
    with pytest.raises(RunError, match=reason), tiny_run(cluster=cluster(**keys)) as run:
        run.fill(abs, 1)


def test_the_next_run_cancels_the_jobs_of_one_that_was_killed(cluster, small_file, tmp_path):
    command = "run", small_file, "--out", tmp_path / "out", "--cluster", cluster(queue="closed")
    process = start(*command)
    left = wait_for(jobs)
    process.kill()
    finish(process, -signal.SIGKILL)
    process = start(*command)
    wait_for(lambda: jobs() and not set(left) & set(jobs()))
    process.terminate()
    finish(process, 1)
