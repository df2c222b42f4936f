import os
import shlex
import shutil
import signal
import stat
import subprocess
import sys
import tempfile

import pytest
from distributed import Client, LocalCluster, Security

import wellspec
from helpers import ROOT, finish, require, start, stored, tables, wait_for
from wellspec._cli import main
from wellspec._compute.cluster import Workers
from wellspec._compute.jobs import ClusterSettings, JobFleet, job_script
from wellspec._config.settings import Settings
from wellspec._simulation.reproduce import reproduce
from wellspec._storage.folder import claim

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "n_workers": 1}
HEADERS = {
    "slurm": "#SBATCH: -p long, -A lab, --cpus-per-task=4, --mem=15G, -t 02:30:00",
    "pbs": "#PBS: -q long, -A lab, -l select=1:ncpus=4:mem=15GB, -l walltime=02:30:00",
    "sge": "#$: -q long, -P lab, -pe smp 4, -l mem_free=3815M, -l h_rt=02:30:00, -S /bin/bash",
    "lsf": '#BSUB: -q long, -P "lab", -n 4, -R "span[hosts=1]", -M 16000000, -W 2:30',
}


def settings_file(folder, **keys):
    (folder / "cluster.toml").write_text("\n".join(f"{key} = {value!r}" for key, value in keys.items()))
    return folder / "cluster.toml"


@pytest.mark.parametrize("system", HEADERS)
def test_dry_run_prints_the_job_script(system, small_file, tmp_path, capsys):
    cluster = settings_file(
        tmp_path, system=system, queue="long", account="lab", walltime="02:30:00", setup=["module load x"]
    )
    assert main(["run", str(small_file), "--out", str(tmp_path / "out"), "--cluster", str(cluster), "--dry-run"]) == 0
    lines, (prefix, options) = capsys.readouterr().out.splitlines(), HEADERS[system].split(": ")
    assert {f"{prefix} {option}" for option in options.split(", ")} | {"module load x"} <= set(lines)
    assert not (tmp_path / "out").exists()


def test_users_text_stays_text_in_a_job_script(tmp_path, small_file, refusal):
    out = tmp_path / "a b'$(touch x);`y`"
    words = shlex.split(job_script("slurm", out).strip().splitlines()[-1])
    assert words[words.index("--tls-key") + 1] == str(out / "cache.zarr/jobs/tls/worker.key")
    cluster = settings_file(tmp_path, system="slurm", queue="a; b")
    assert "queue" in refusal("run", small_file, "--out", out, "--cluster", cluster)


@pytest.mark.parametrize("call", ["script()", "ThreadPoolExecutor().submit(script).result()"])
def test_jobs_can_be_made_on_any_thread_and_ctrl_c_keeps_its_meaning(call):
    code = f"""
import pathlib, signal
from concurrent.futures import ThreadPoolExecutor
from wellspec._compute.jobs import job_script
signal.signal(signal.SIGINT, signal.default_int_handler)
script = lambda: job_script("slurm", pathlib.Path("out"))
print({call}, signal.getsignal(signal.SIGINT) is signal.default_int_handler)"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "#SBATCH" in output
    assert output.split()[-1] == "True"


def test_a_local_cluster_admits_only_its_own_credentials(tmp_path):
    with claim(tmp_path, []) as folder, Workers(Settings(workers=1), folder.store.path, None, print) as workers:
        address = workers.client().scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        with pytest.raises(OSError):
            Client(address, security=Security.temporary(), timeout=1, set_as_default=False)


def test_a_users_scheduler_file_with_their_own_tls(small_file, finished, tmp_path):
    security, flags = Security.temporary(), []
    for name, secret in security.get_tls_config_for_role("client").items():
        if name != "ciphers":
            (tmp_path / name).write_text(secret)
            flags += [f"--tls-{name.replace('_', '-')}", str(tmp_path / name)]
    scheduler = {"scheduler_file": str(tmp_path / "scheduler.json")}
    with LocalCluster(security=security, protocol="tls://", scheduler_kwargs=scheduler, **LOOPBACK):
        command = ["run", str(small_file), "--out", str(tmp_path / "out"), "--splits", "2", "--no-null-check"]
        assert main([*command, "--scheduler", scheduler["scheduler_file"], *flags]) == 0
    assert tables(tmp_path / "out") == tables(finished)


def test_workers_are_checked_before_any_work(small_file, client, screen, tmp_path):
    def set_version(version):
        import wellspec._compute.worker_check

        wellspec._compute.worker_check.__version__ = version

    client.run(set_version, "0.0.1")
    try:
        with pytest.raises(wellspec.RunError, match=r"has wellspec 0\.0\.1"):
            screen(small_file, tmp_path)
    finally:
        client.run(set_version, wellspec.__version__)
    assert not stored(tmp_path, "input")
    with (
        Workers(Settings(), tmp_path / "unseen", client, print) as workers,
        pytest.raises(wellspec.RunError, match="shared"),
    ):
        workers.client()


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
def submit(slurm, small_file, tmp_path):
    def run(*options, data=small_file, **keys):
        keys = {"system": "slurm", "cores": 1, "memory": "2GB", "jobs": 1, "interface": "lo"} | keys
        return start("run", data, "--out", tmp_path / "a run", "--cluster", settings_file(tmp_path, **keys), *options)

    yield run
    wait_for(lambda: not jobs(), 30)


def jobs():
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True).split()


def test_a_cancelled_job_is_replaced(submit, finished, tmp_path):
    out, process = tmp_path / "a run", submit("--splits", 2, cores=2)
    wait_for(lambda: stored(out, "input"))
    secrets = list((out / "cache.zarr/jobs/tls").iterdir())
    assert {stat.S_IMODE(secret.stat().st_mode) for secret in secrets} == {0o600}
    subprocess.run(["scancel", *jobs()], check=True)
    finish(process)
    assert len(list(out.glob("cache.zarr/jobs/*.log"))) == 2
    assert not secrets[0].exists()
    assert tables(out) == tables(finished)


def test_workers_retire_before_a_wall_time_shorter_than_the_run(submit, screen, tmp_path):
    out, data = tmp_path / "a run", tmp_path / "cells.h5ad"
    wellspec.simulate(genes=45, controls=600, cells_per_knockdown=0, median_count=150).write_h5ad(data)
    finish(submit("--method", "paper", "--no-null-check", data=data, walltime="00:00:26"))
    assert any("worker-lifetime-reached" in log.read_text() for log in out.glob("cache.zarr/jobs/*.log"))
    screen(data, tmp_path / "local", method="paper", splits=25)
    assert tables(out) == tables(tmp_path / "local")


@pytest.mark.parametrize("study", ["additive", "location-scale"])
def test_a_study_in_batch_jobs_gives_the_local_runs(slurm, client, tmp_path, study):
    cluster = settings_file(tmp_path, system="slurm", cores=1, memory="2GB", jobs=1, interface="lo")
    options = "--sizes", 100, "--repetitions", 2, "--splits", 2
    finish(start("reproduce", study, "--out", tmp_path / "jobs", "--cluster", cluster, *options))
    wait_for(lambda: not jobs(), 30)
    assert list((tmp_path / "jobs").glob("cache.zarr/jobs/*.log"))
    reproduce(study, tmp_path / "local", sizes="100", repetitions="2", splits=2, client=client)
    assert (tmp_path / "jobs/runs.csv").read_text() == (tmp_path / "local/runs.csv").read_text()


def test_a_wall_time_too_short_for_any_task_stops_the_run(submit):
    assert "raise walltime" in finish(submit("--method", "paper", "--splits", 5000, walltime="00:00:02"), 1)[1]


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_queued_jobs_are_reported_and_cancelled_on_a_signal(submit, interrupt):
    process = submit(queue="closed", jobs=3)
    assert len(wait_for(jobs)) == 1  # The first stage has one task.
    if interrupt == signal.SIGTERM:
        assert any("in the slurm queue" in line for line in process.stderr)
    process.send_signal(interrupt)
    assert "Interrupted" in finish(process, 1)[1]


def test_jobs_that_the_work_no_longer_needs_are_cancelled(slurm, client, tmp_path, monkeypatch):
    monkeypatch.setattr("wellspec._compute.jobs.fleet._IDLE_SECONDS", 1)
    settings = ClusterSettings(system="slurm", queue="closed", cores=1, memory="1GB", jobs=3)
    with JobFleet(settings, client, client.security, tmp_path / "jobs", print) as fleet:
        fleet.tend(100)
        assert len(first := jobs()) == 3
        wait_for(lambda: fleet.tend(1) or len(jobs()) < 3)
        assert jobs() in [[job] for job in first]
    assert not jobs()


def test_jobs_that_cannot_start_fail_the_run_with_the_reason(submit):
    assert "no such module" in finish(submit(setup=["echo no such module; exit 1"]), 1)[1]
    assert "invalid partition" in finish(submit(queue="absent"), 1)[1].lower()


def test_the_next_run_cancels_the_jobs_of_one_that_was_killed(submit, tmp_path):
    process = submit(queue="closed")
    wait_for((tmp_path / "a run/cache.zarr/jobs/submitted.json").exists)
    left = wait_for(jobs)
    process.kill()
    finish(process, -signal.SIGKILL)
    process = submit(queue="closed")
    wait_for(lambda: jobs() and not set(left) & set(jobs()))
    process.terminate()
    finish(process, 1)
