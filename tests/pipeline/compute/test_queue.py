"""Batch systems that refuse, hang and hide jobs, played by stand_in.py."""

import json
import logging
import os
import resource
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, LocalCluster, Security

from helpers import wait_for
from wellspec import InputError, RunError
from wellspec._compute.cluster import Workers
from wellspec._compute.jobs import ClusterSettings, JobFleet
from wellspec._config.settings import Settings
from wellspec._storage.folder import claim

pytestmark = pytest.mark.cluster

COMMANDS = {
    "slurm": {"submit": "sbatch", "list": "squeue", "cancel": "scancel"},
    "pbs": {"submit": "qsub", "list": "qstat", "cancel": "qdel"},
    "sge": {"submit": "qsub", "list": "qstat", "cancel": "qdel"},
    "lsf": {"submit": "bsub", "list": "bjobs", "cancel": "bkill"},
}
TIMED_OUT = "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"
AT_LIMIT = "sbatch: error: QOSMaxSubmitJobPerUserLimit"


class Site:
    def __init__(self, folder):
        self.folder = folder

    def open(self, system="slurm", jobs=(), **behaviour):
        """`submit`, `list` and `cancel` each give the faults of that command, by the number of the call or "always"."""
        self.folder.mkdir()
        (self.folder / "site.json").write_text(json.dumps(behaviour))
        (self.folder / "state.json").write_text(json.dumps({"jobs": list(jobs), "submit": 0, "list": 0, "cancel": 0}))
        stand_in = [sys.executable, "-IS", str(Path(__file__).with_name("stand_in.py")), str(self.folder), system]
        for action, command in COMMANDS[system].items():
            (self.folder / command).write_text(f'#!/bin/sh\nexec {shlex.join(stand_in)} {action} "$@"\n')
            (self.folder / command).chmod(0o755)

    def recover(self):
        (self.folder / "site.json").write_text("{}")

    def state(self):
        return json.loads((self.folder / "state.json").read_text())

    def live(self):
        return [job["number"] for job in self.state()["jobs"] if not job["cancelled"]]


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path / 'site'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("wellspec._compute.jobs.fleet._SHORTEST_POLL_SECONDS", 0.1)
    monkeypatch.setattr("wellspec._compute.jobs.backoff._FIRST_PAUSE_SECONDS", 0.05)
    monkeypatch.setattr("wellspec._compute.jobs.ledger._CANCEL_PAUSES_SECONDS", (0, 0))
    return Site(tmp_path / "site")


@pytest.fixture(scope="module")
def empty_scheduler():
    security = Security.temporary()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=0, protocol="tls://", security=security, **options) as cluster,
        Client(cluster, security=security, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def said():
    return []


@pytest.fixture
def new_fleet(empty_scheduler, tmp_path, said):
    def make(system="slurm", **keys):
        settings = ClusterSettings(system=system, cores=1, jobs=3, interface="lo", **keys)
        return JobFleet(settings, empty_scheduler, empty_scheduler.scheduler.address, tmp_path / "jobs", said.append)

    return make


def tend_until(fleet, condition):
    wait_for(lambda: fleet.tend(100) or condition())


@pytest.mark.parametrize("system", COMMANDS)
def test_each_system_has_its_jobs_submitted_found_and_cancelled(system, site, new_fleet):
    site.open(system)
    with new_fleet(system) as fleet:
        tend_until(fleet, lambda: site.state()["list"] >= 3)
        assert site.live() == ["101", "102", "103"]
    assert site.live() == []


@pytest.mark.parametrize("system", COMMANDS)
def test_a_mistake_in_the_settings_is_reported_in_the_systems_words(system, site, new_fleet):
    site.open(system, absent_queue="lnog")
    with (
        pytest.raises(RunError, match=r"lnog: No such queue.*correct the --cluster"),
        new_fleet(system, queue="lnog") as fleet,
    ):
        tend_until(fleet, lambda: False)
    with new_fleet(system, queue="long") as fleet:
        fleet.tend(1)
        assert len(site.live()) == 1


def test_a_machine_with_no_batch_system_sends_the_user_to_one_that_has(site, new_fleet, monkeypatch):
    monkeypatch.setenv("PATH", str(site.folder))
    with pytest.raises(InputError, match="use --cluster on a login node"), new_fleet() as fleet:
        fleet.tend(1)
    site.open()
    with new_fleet() as fleet:
        fleet.tend(1)
        assert site.live() == ["101"]


@pytest.mark.parametrize(
    ("message", "refused_calls"),
    [(TIMED_OUT, [1, 2, 3, 4, 6]), (AT_LIMIT, [1, 2, 3, 4, 6]), ("words never seen before", [2, 3, 4, 5, 6])],
)
def test_refused_jobs_are_tried_again_and_healthy_ones_stay(message, refused_calls, site, new_fleet, said):
    site.open(submit=dict.fromkeys(refused_calls, message))
    with new_fleet() as fleet:
        tend_until(fleet, lambda: len(site.live()) == 3)
        assert site.state()["cancel"] == 0
    assert site.state()["submit"] == 8
    assert site.live() == []
    (notice,) = said
    assert message in notice


def test_nothing_is_submitted_during_a_pause(site, new_fleet, monkeypatch):
    monkeypatch.setattr("wellspec._compute.jobs.backoff._FIRST_PAUSE_SECONDS", 1000)
    site.open(submit={"always": AT_LIMIT})
    with new_fleet() as fleet:
        tend_until(fleet, lambda: site.state()["list"] >= 4)
        assert AT_LIMIT in fleet.why_no_workers()
    assert site.state()["submit"] == 1


def test_endless_refusals_stop_only_a_run_with_no_job(site, new_fleet, monkeypatch):
    monkeypatch.setattr("wellspec._compute.jobs.backoff._PATIENCE_SECONDS", 0)
    site.open(submit={"1": None, "always": AT_LIMIT})
    with new_fleet() as fleet:
        tend_until(fleet, lambda: site.state()["submit"] >= 5)
        assert site.live() == ["101"]
    with pytest.raises(RunError, match=r"refused every job.*MaxSubmit.*once it takes jobs"), new_fleet() as fleet:
        tend_until(fleet, lambda: False)
    site.recover()
    with new_fleet() as fleet:
        fleet.tend(1)
        assert len(site.live()) == 1


@pytest.mark.parametrize("system", COMMANDS)
def test_a_submission_that_hangs_is_stopped_and_its_job_cancelled(system, site, new_fleet, monkeypatch):
    class Hurried(subprocess.Popen):
        """Its time is up as soon as the command hangs."""

        def communicate(self, text, timeout):
            assert 0 < timeout <= 60
            with self.stdin:
                self.stdin.write(text)
            self.stdin = None
            hangs = site.folder / f"{self.pid}.hangs"
            wait_for(lambda: self.poll() is not None or hangs.exists())
            return super().communicate(timeout=0.01 if hangs.exists() else timeout)

    monkeypatch.setattr(subprocess, "Popen", Hurried)
    site.open(system, submit={"2": "accept and hang"})
    with new_fleet(system) as fleet:
        tend_until(fleet, lambda: site.live() == ["101", "103", "104"])
    assert site.live() == []


def test_jobs_on_another_cluster_are_followed_there(site, new_fleet):
    namesake = {"number": "101", "name": "my-thesis", "cluster": None, "cancelled": False}
    site.open(cluster="far", jobs=[namesake])
    with new_fleet(directives=["--clusters=far"]) as fleet:
        tend_until(fleet, lambda: site.state()["list"] >= 5)
        assert len(site.live()) == 4
    assert [job for job in site.state()["jobs"] if not job["cancelled"]] == [namesake]


@pytest.mark.parametrize("behaviour", [{"hides_jobs": True}, {"list": {"always": "Access denied"}}])
def test_jobs_that_are_never_listed_are_not_replaced_but_are_cancelled(behaviour, site, new_fleet):
    site.open(**behaviour)
    with new_fleet() as fleet:
        tend_until(fleet, lambda: site.state()["list"] >= 4)
        assert site.live() == ["101", "102", "103"]
    assert site.live() == []


def test_jobs_that_are_given_up_are_cancelled_too(site, new_fleet, monkeypatch):
    monkeypatch.setattr("wellspec._compute.jobs.fleet._UNLISTED_PATIENCE_SECONDS", 0)
    site.open(hides_jobs=True)
    with pytest.raises(RunError, match="Jobs end before"), new_fleet() as fleet:
        tend_until(fleet, lambda: False)
    assert len(site.state()["jobs"]) > 3
    assert site.live() == []


def test_the_end_of_an_unlisted_job_is_read_from_its_log(site, new_fleet):
    site.open(hides_jobs=True, runs_jobs=True)
    with (
        pytest.raises(RunError, match=r"no such module\n.*status 7"),
        new_fleet(setup=["echo no such module; exit 7"]) as fleet,
    ):
        tend_until(fleet, lambda: False)


def test_cancelling_is_tried_again(site, new_fleet, said):
    site.open(hides_jobs=True, cancel={"1": TIMED_OUT, "2": TIMED_OUT})
    with new_fleet() as fleet:
        fleet.tend(100)
    assert (len(site.state()["jobs"]), site.live(), said) == (3, [], [])


def test_jobs_that_cannot_be_cancelled_are_named_and_left_to_the_next_run(site, new_fleet, said):
    site.open(cluster="far", cancel=dict.fromkeys(range(1, 5), TIMED_OUT))
    with new_fleet() as fleet:
        fleet.tend(100)
    assert said[-1].endswith("101 102 103")
    assert len(site.live()) == 3
    with new_fleet():
        assert site.live() == []


@pytest.mark.parametrize(("system", "cluster"), [("slurm", "far"), ("pbs", None)])
def test_the_command_that_is_given_cancels_the_jobs_left_and_no_other(system, cluster, site, new_fleet, said):
    others = [{"number": "101", "name": "my-thesis", "cluster": None, "cancelled": False}] if cluster else []
    site.open(system, cluster=cluster, jobs=others, cancel={"always": TIMED_OUT})
    with new_fleet(system) as fleet:
        fleet.tend(2)
    site.recover()
    subprocess.run(said[-1].partition("cancel these jobs yourself: ")[2], shell=True, check=True)
    assert [job for job in site.state()["jobs"] if not job["cancelled"]] == others


def test_the_jobs_of_a_killed_run_of_the_first_release_are_cancelled(site, new_fleet, tmp_path):
    name_by_number = {"7": "wellspec", "8": "my-thesis", "9": "wellspec"}
    site.open(
        jobs=[{"number": n, "name": name, "cluster": None, "cancelled": False} for n, name in name_by_number.items()]
    )
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs/submitted.json").write_text('{"system": "slurm", "jobs": ["7", "8"]}')
    with new_fleet():
        assert site.live() == ["8", "9"]


def test_the_scheduler_has_its_own_interface_host_and_port(site, cluster_file, tmp_path):
    site.open()
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    keys = {"interface": "ib9", "scheduler_interface": "lo", "scheduler_host": "localhost", "scheduler_port": port}
    settings = Settings(cluster=cluster_file(system="slurm", **keys))
    with (
        claim(tmp_path / "out", []) as folder,
        Workers(settings, folder.store.path, None, print, lambda: 1e8) as workers,
    ):
        assert workers.client().scheduler.address == f"tls://127.0.0.1:{port}"
        workers.tend(1)
    (job,) = site.state()["jobs"]
    assert f" tls://localhost:{port} " in job["script"]
    assert "--interface ib9" in job["script"]


def test_the_open_file_limit_is_raised_for_the_run(site, cluster_file, tmp_path, said):
    site.open()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    settings = Settings(cluster=cluster_file(system="slurm", interface="lo", jobs=100_000))
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard))
    try:
        with (
            claim(tmp_path, []) as folder,
            Workers(settings, folder.store.path, None, said.append, lambda: 1e8) as workers,
        ):
            workers.client()
            for connection in [socket.socket() for _ in range(600)]:
                connection.close()
        assert resource.getrlimit(resource.RLIMIT_NOFILE) == (256, hard)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert "too few for 400,000 workers" in said[0]


def test_fewer_workers_or_a_higher_hard_limit_leave_enough_open_files(monkeypatch, said):
    def is_warned(workers, hard_limit):
        said.clear()
        monkeypatch.setattr(resource, "getrlimit", lambda _: (256, hard_limit))
        with Workers(Settings(), Path(), None, said.append, lambda: 1e8) as run:
            run._allow_connections(workers)
        return any("ask for fewer, or have `ulimit -Hn` raised" in line for line in said)

    monkeypatch.setattr(resource, "setrlimit", lambda *_: None)
    assert is_warned(1000, hard_limit=1024)
    assert not is_warned(250, hard_limit=1024)
    assert not is_warned(1000, hard_limit=4096)


def test_work_that_is_too_large_for_this_machine_goes_to_a_cluster(site, cluster_file, tiny_run, monkeypatch):
    site.open()
    monkeypatch.setattr("wellspec._compute.local_workers.shared_limit", lambda: 1e9)
    with pytest.raises(InputError, match="or with --cluster"), tiny_run(memory=3e9) as run:
        run.fill(abs, 1)
    with tiny_run(cluster=cluster_file(system="slurm", interface="lo"), memory=3e9) as run:
        run.runner._workers.client()
        run.runner._workers.tend(1)
        assert site.live() == ["101"]


def test_jobs_with_too_little_memory_are_never_submitted(site, cluster_file, tiny_run):
    site.open()
    cluster = cluster_file(system="slurm", interface="lo", cores=4, memory="16GB")
    with (
        pytest.raises(InputError, match=r"only 4\.00 GB; set memory"),
        tiny_run(cluster=cluster, memory=11e9) as run,
    ):
        run.fill(abs, 4)
    assert site.state()["submit"] == 0
