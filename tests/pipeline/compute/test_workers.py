"""Workers that lack memory, die, pause or have other code. The tasks are tiny; the workers are real."""

import errno
import logging
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Security

from helpers import ROOT, computed, finish, start, stored
from wellspec import InputError, RunError
from wellspec._compute.deaths import DeathToll
from wellspec._compute.local_workers import LocalPlan, plan_local_workers
from wellspec._compute.memory import MemoryNeed, cgroup_limit
from wellspec._compute.progress import status
from wellspec._compute.worker_check import CODE_VERSION, check_worker, worker_probe
from wellspec._storage.folder import claim

pytestmark = pytest.mark.cluster

GB = 10**9
NO_LIMIT_IN_VERSION_1 = 9223372036854771712


@contextmanager
def users_cluster(**options):
    """One worker with Dask's own defaults, as a user would start it."""
    security = Security.temporary()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    options = {"n_workers": 1, "threads_per_worker": 1, "protocol": "tls://"} | loopback | options
    with (
        LocalCluster(security=security, **options) as cluster,
        Client(cluster, security=security, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("wellspec._compute.stalls._LOOK_EVERY_SECONDS", 0.1)
    monkeypatch.setattr("wellspec._compute.stalls._FIRST_NOTICE_SECONDS", 0)


@pytest.mark.parametrize(
    ("group", "mount", "files", "limit"),
    [
        (
            "0::/slurm/job_1/step_0",
            "/ {} rw shared:4 - cgroup2 cgroup2 rw",
            {"slurm/memory.max": 9 * GB, "slurm/job_1/memory.max": 2 * GB, "slurm/job_1/step_0/memory.max": "max"},
            2 * GB,
        ),
        (
            "5:cpu:/other\n4:memory:/slurm/job_1\n0::/",
            "/ {} rw - cgroup cgroup rw,memory",
            {
                "memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1,
                "other/memory.limit_in_bytes": GB,
                "slurm/job_1/memory.limit_in_bytes": 3 * GB,
            },
            3 * GB,
        ),
        ("4:memory:/docker/a/b", "/docker/a {} rw - cgroup cgroup rw,memory", {"b/memory.limit_in_bytes": GB}, GB),
        ("0::/user", "/ {} rw - cgroup2 cgroup2 rw", {"user/memory.max": "max", "user/memory.low": GB}, None),
    ],
)
def test_the_lowest_limit_of_nested_control_groups_counts(group, mount, files, limit, tmp_path):
    (tmp_path / "cgroup").write_text(group)
    (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {mount.format(tmp_path / 'groups')}")
    for name, content in files.items():
        file = tmp_path / "groups" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{content}\n")
    assert cgroup_limit(tmp_path) == limit
    assert cgroup_limit(tmp_path / "no such system") is None


def test_as_many_local_workers_start_as_fit(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 16)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 500 * GB)
    monkeypatch.setattr("wellspec._compute.memory.cgroup_limit", lambda: psutil.Process().memory_info().rss + 10 * GB)
    said = []
    assert plan_local_workers(None, MemoryNeed(0.5 * GB), said.append).worker_count == 16
    assert not said
    plan = plan_local_workers(None, MemoryNeed(3 * GB), said.append)
    assert (plan.worker_count, plan.bytes_per_worker) == (3, pytest.approx(10 * GB / 3, rel=0.01))
    assert "Using 3 of 16 cores" in said.pop()
    assert plan_local_workers(4, MemoryNeed(3 * GB), said.append).worker_count == 4
    assert "may run out" in said.pop()
    with pytest.raises(InputError, match="pass --workers 3"):
        plan_local_workers(8, MemoryNeed(3 * GB), said.append)


def test_more_memory_smaller_work_and_fewer_workers_each_make_room(monkeypatch):
    def room(gigabytes, workers, need):
        driver = psutil.Process().memory_info().rss
        monkeypatch.setattr("wellspec._compute.local_workers.shared_limit", lambda: driver + gigabytes * GB)
        return plan_local_workers(workers, MemoryNeed(need * GB), print).bytes_per_worker / GB

    with pytest.raises(InputError, match=r"run with more memory .* or make the work smaller"):
        room(4, None, need=10)
    assert room(11, None, need=10) > 10
    assert room(4, None, need=3) > 3
    # What is advised when workers die.
    assert room(4, 1, need=1) == pytest.approx(2 * room(4, 2, need=1), rel=0.01)


def test_a_users_workers_that_are_given_more_memory_are_accepted(client, tiny_run):
    def set_limit(limit, dask_worker):
        before, dask_worker.memory_manager.memory_limit = dask_worker.memory_manager.memory_limit, limit
        return before

    (limit,) = set(client.run(set_limit, GB // 10).values())
    try:
        with pytest.raises(InputError, match=r"only 0\.10 GB; give the workers more"), tiny_run(client) as run:
            run.fill(abs, 1)
    finally:
        client.run(set_limit, limit)
    with tiny_run(client) as run:
        assert run.fill(abs, 1) == {}


@pytest.mark.parametrize("command", ["run", "reproduce"])
def test_too_little_memory_is_refused_before_any_work(command, small_file, tmp_path):
    def limit_memory():
        resource.setrlimit(resource.RLIMIT_RSS, (250_000_000, 250_000_000))

    subject = small_file if command == "run" else "additive"
    errors = finish(start(command, subject, "--out", tmp_path, preexec_fn=limit_memory), 2)[1]
    assert "A worker needs about" in errors.splitlines()[-1]
    assert not computed(tmp_path)


def test_a_users_workers_are_held_to_the_estimate_unless_all_is_cached(client, tiny_run):
    with pytest.raises(InputError, match="give the workers more"), tiny_run(client, memory=1e15) as run:
        run.fill(abs, 2)
    assert run.values(2) == {}
    for memory in 1e8, 1e15:
        with tiny_run(client, memory=memory) as run:
            assert run.fill(abs, 2) == {}


def test_a_stage_stops_soon_when_workers_die_and_nothing_finishes(client, tiny_run, tmp_path, monkeypatch):
    monkeypatch.setattr("wellspec._compute.deaths._HOPELESS_TASKS_IN_A_ROW", 4)

    def crash(item):
        with open(tmp_path / "deaths", "a") as log:
            log.write("x")
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.kill(os.getpid(), signal.SIGILL)

    with pytest.raises(RunError, match=r"nothing finishes.*Illegal instruction") as stop, tiny_run(workers=2) as run:
        run.fill(crash, 1000)
    assert "out of memory" not in str(stop.value)
    assert len((tmp_path / "deaths").read_text()) <= 12
    assert str(stop.value).endswith("the same command resumes.")
    with tiny_run(client) as run:
        assert run.runner.fill_records("work", run.records(1000), abs, range(1000), batch=100) == {}


def test_a_few_bad_targets_do_not_stop_a_stage_but_the_loss_of_all_does():
    nearly_done = DeathToll("select", total=1000, missing=50)
    interleaved = DeathToll("select", total=1000, missing=1000)
    for item in range(50):
        nearly_done.task_lost([item], "it died", worker_count=2)
        interleaved.task_lost([item], "it died", worker_count=2)
        interleaved.task_finished(1)
    four_genes = DeathToll("blankets", total=4, missing=4)
    for item in 0, 1, 2, 2, 2:
        four_genes.task_lost([item], "it died", worker_count=2)
    with pytest.raises(RunError, match="blankets"):
        four_genes.task_lost([3], "it died", worker_count=2)


def test_a_worker_that_keeps_dying_is_replaced_and_its_cause_is_named(tiny_run):
    def work(item):
        if item == 1:
            os._exit(3)
        return item

    # With this timeout, Dask's own rule would close the nanny at the first death.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}), tiny_run(workers=1) as run:
        nannies = list(run.runner._workers.client().cluster.workers.values())
        assert run.fill(work, 2) == {1: "its worker exited with status 3"}
        assert list(run.runner._workers.client().cluster.workers.values()) == nannies
    assert run.values(2) == {0: 0}


def test_a_nanny_that_has_closed_is_replaced(tiny_run):
    with tiny_run(workers=1) as run:
        cluster = run.runner._workers.client().cluster
        (nanny,) = cluster.workers.values()
        cluster.sync(nanny.close)
        assert run.fill(abs, 2) == {}
    assert run.values(2) == {0: 0, 1: 1}


def test_a_paused_worker_is_reported_and_then_stops_the_run(tiny_run, impatient, monkeypatch, capsys):
    def hoard(item):
        process = psutil.Process()
        sys.hoard = b"x" * int(0.85 * GB - process.memory_info().rss)
        from distributed import get_worker

        while get_worker().status.name != "paused":
            time.sleep(0.05)
        return item

    with (
        users_cluster(memory_limit=GB) as client,
        pytest.raises(RunError, match="MEMORY__PAUSE"),
        tiny_run(client) as run,
    ):
        run.fill(abs, 1)
        monkeypatch.setattr("wellspec._compute.stalls._PAUSED_PATIENCE_SECONDS", 2)
        run.fill(hoard, 4)
    assert "Waiting: Dask has paused 1 worker(s) near the memory limit of 1.00 GB" in capsys.readouterr().err


def test_a_paused_run_resumes_with_more_memory_or_with_the_variable(tiny_run, impatient, monkeypatch):
    """The worker is a thread of this process, and so has its memory."""
    monkeypatch.setattr("wellspec._compute.stalls._PAUSED_PATIENCE_SECONDS", 0)
    tight = psutil.Process().memory_info().rss // 2

    def fill(count, limit, config):
        with dask.config.set(config), users_cluster(processes=False, memory_limit=limit) as client:
            (worker,) = client.cluster.workers.values()
            client.sync(worker.memory_manager.memory_monitor, worker)
            with tiny_run(client, memory=1e6) as run:
                return run.fill(abs, count)

    with pytest.raises(RunError, match="with more memory, or with") as stop:
        fill(1, tight, {})
    name, value = re.search(r"(DASK_\w+)=(\w+)", str(stop.value)).groups()
    assert fill(1, 8 * tight, {}) == {}
    as_dask_reads_it = dask.config.merge(dask.config.config, dask.config.collect_env({name: value}))
    assert fill(2, tight, as_dask_reads_it) == {}


def test_a_run_resumes_once_its_scheduler_is_back(client, tiny_run):
    with users_cluster(processes=False) as lost, tiny_run(lost) as run:
        records = run.records(2)
        run.runner.fill_records("work", records, abs, [0])
        lost.close()
        with pytest.raises(RunError, match="went away; run the same command to resume"):
            run.fill(abs, 2)
    with tiny_run(client) as run:
        assert run.fill(lambda item: item + 10, 2) == {}
    assert run.values(2) == {0: 0, 1: 11}


def test_local_workers_that_never_start_stop_the_run_and_it_resumes(client, tiny_run, impatient, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("wellspec._compute.stalls._LOCAL_PATIENCE_SECONDS", 0)
        patch.setattr("wellspec._compute.cluster.plan_local_workers", lambda *_: LocalPlan(0, GB))
        with pytest.raises(RunError, match=r"die as they start.*the same command to resume"), tiny_run() as run:
            run.fill(abs, 1)
    with tiny_run(client) as run:
        assert run.fill(abs, 1) == {}


def test_any_long_wait_is_explained(client, tiny_run, impatient, monkeypatch, tmp_path):
    monkeypatch.setattr("wellspec._compute.stalls._NOTICE_EVERY_SECONDS", 0.2)
    explained = tmp_path / "explained"

    def wait_until_explained(item):
        for _ in range(600):
            if explained.exists():
                return item
            time.sleep(0.1)
        raise AssertionError("the wait was never explained")

    def hear(_progress, message):
        if "no task has finished" in message and "1 are computing" in message:
            explained.touch()

    monkeypatch.setattr("wellspec._compute.progress.Progress.say", hear)
    with tiny_run(client) as run:
        assert run.fill(wait_until_explained, 1) == {}


def test_a_scheduler_with_no_workers_is_reported(tiny_run, impatient, monkeypatch):
    with users_cluster(n_workers=0, processes=False) as client:

        def hear(_progress, message):
            if message == "Waiting: the scheduler has no workers.":
                client.cluster.scale(1)

        monkeypatch.setattr("wellspec._compute.progress.Progress.say", hear)
        with tiny_run(client) as run:
            assert run.fill(abs, 1) == {}


def test_a_worker_with_other_code_and_the_same_version_number_is_refused(client, tiny_run, tmp_path, monkeypatch):
    copy = tmp_path / "copy"
    for package in "wellspec_core", "pipeline/wellspec":
        shutil.copytree(ROOT / package, copy / Path(package).name, ignore=shutil.ignore_patterns("__pycache__"))
    code = "from wellspec._compute import worker_check as w; print(w.CODE_VERSION, w.__file__)"
    environment = os.environ | {"PYTHONPATH": str(copy)}
    version, file = subprocess.check_output([sys.executable, "-c", code], cwd=copy, env=environment, text=True).split()
    assert (version, Path(file).is_relative_to(copy)) == (CODE_VERSION, True)

    with open(copy / "wellspec_core/__init__.py", "a") as module:
        module.write("CORRECTED = True\n")
    monkeypatch.syspath_prepend(copy)  # A spawned worker gets its parent's path.
    with users_cluster() as other, pytest.raises(RunError, match="install the same code"), tiny_run(other) as run:
        run.fill(abs, 1)
    assert not stored(tmp_path / "out", "work")
    with tiny_run(client) as run:
        assert run.fill(abs, 1) == {}


def test_a_worker_without_wellspec_is_accepted_once_it_is_installed(tmp_path, monkeypatch):
    with claim(tmp_path, []) as folder:
        probe = worker_probe(folder.store.path, CODE_VERSION)
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "wellspec._compute.worker_check", None)
            assert "install it in the workers' environment" in probe()
        assert probe() is None


def test_a_worker_that_cannot_see_the_folder_is_refused(tmp_path):
    with pytest.raises(RunError, match="shared file system"):
        check_worker(tmp_path / "unseen/cache.zarr", CODE_VERSION)
    with claim(tmp_path / "seen", []) as folder:
        assert worker_probe(folder.store.path, CODE_VERSION)() is None


def test_a_failed_item_leaves_its_traceback_until_it_succeeds(client, tiny_run, tmp_path, capsys):
    def divide(item):
        return 6 // item

    log = tmp_path / "out/cache.zarr/failures/work.log"
    with tiny_run(client) as run:
        assert list(run.fill(divide, 3)) == [0]
    assert all(part in log.read_text() for part in ("== 0 ==", "Traceback", "in divide", "ZeroDivisionError"))
    assert str(log) in capsys.readouterr().err
    assert str(log) in status(tmp_path / "out")
    with tiny_run(client) as run:
        run.fill(abs, 3)
    assert not log.exists()


def test_status_lists_the_fingerprint_stage_of_a_large_input(small_file, screen, finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("wellspec._stages.read._PARTS_HASHED_BY_DRIVER", 0)
    screen(small_file, tmp_path)
    assert [line.split()[:2] for line in status(tmp_path).splitlines()[1:3]] == [
        ["[x]", "fingerprint"],
        ["[x]", "read"],
    ]


def test_only_the_path_that_failed_is_blamed(client, tiny_run, tmp_path):
    def fill_home(item):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT), "/home/me/.cache/x")

    def fill_device(item):
        Path("/dev/full").write_text("x")

    with pytest.raises(RunError, match=r"quota that holds /home/me/\.cache/x is full") as stop, tiny_run(client) as run:
        run.fill(fill_home, 1)
    assert str(tmp_path) not in str(stop.value)
    if Path("/dev/full").exists():
        with pytest.raises(RunError, match="did not say which"), tiny_run(client) as run:
            run.fill(fill_device, 1)
    with tiny_run(client) as run:
        assert run.fill(abs, 1) == {}


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (OSError(errno.EISDIR, "Is a directory", "x"), "fix that and run the same command to resume"),
        (OSError("Stream is closed"), r"A connection or a file failed .*; run the same command to resume"),
    ],
)
def test_a_run_resumes_after_a_file_or_a_connection_failed(error, advice, client, tiny_run):
    def fail(item):
        raise error

    with pytest.raises(RunError, match=advice), tiny_run(client) as run:
        run.fill(fail, 1)
    with tiny_run(client) as run:
        assert run.fill(abs, 1) == {}
