import shlex
import socket
import subprocess
import sys

import pytest
from distributed import Client, LocalCluster, Security

from helpers import tables
from wellspec._cli import main
from wellspec._compute.cluster import Workers
from wellspec._compute.jobs import job_script
from wellspec._config.settings import Settings
from wellspec._storage.folder import claim

pytestmark = pytest.mark.cluster

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "n_workers": 1}
HEADERS = {
    "slurm": "#SBATCH: -p long, -A lab, --cpus-per-task=4, --mem=15G, -t 02:30:00",
    "pbs": "#PBS: -q long, -A lab, -l select=1:ncpus=4:mem=15GB, -l walltime=02:30:00",
    "sge": "#$: -q long, -P lab, -pe smp 4, -l mem_free=3815M, -l h_rt=02:30:00, -S /bin/bash",
    "lsf": '#BSUB: -q long, -P "lab", -n 4, -R "span[hosts=1]", -M 16000000, -W 2:30',
}


@pytest.mark.parametrize("system", HEADERS)
def test_dry_run_prints_the_job_script(system, small_file, tmp_path, capsys, cluster_file):
    cluster = cluster_file(system=system, queue="long", account="lab", walltime="02:30:00", setup=["module load x"])
    assert main(["run", str(small_file), "--out", str(tmp_path / "out"), "--cluster", str(cluster), "--dry-run"]) == 0
    lines, (prefix, options) = capsys.readouterr().out.splitlines(), HEADERS[system].split(": ")
    assert {f"{prefix} {option}" for option in options.split(", ")} | {"module load x"} <= set(lines)
    assert not (tmp_path / "out").exists()


def test_users_text_stays_text_in_a_job_script(tmp_path, small_file, refusal, cluster_file):
    out = tmp_path / "a b'$(touch x);`y`"
    words = shlex.split(job_script("slurm", out).strip().splitlines()[-1])
    assert words[words.index("--tls-key") + 1] == str(out / "cache.zarr/jobs/tls/worker.key")
    cluster = cluster_file(system="slurm", queue="a; b")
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
    with (
        claim(tmp_path, []) as folder,
        Workers(Settings(workers=1), folder.store.path, None, print, lambda: 1e8) as workers,
    ):
        address = workers.client().scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        with pytest.raises(OSError):
            Client(address, security=Security.temporary(), timeout=1, set_as_default=False)


def test_a_users_scheduler_file_with_their_own_tls(small_file, finished, tmp_path, capsys):
    security, flags = Security.temporary(), []
    for name, secret in security.get_tls_config_for_role("client").items():
        if name != "ciphers":
            (tmp_path / name).write_text(secret)
            flags += [f"--tls-{name.replace('_', '-')}", str(tmp_path / name)]
    scheduler = {"scheduler_file": str(tmp_path / "scheduler.json")}
    with LocalCluster(security=security, protocol="tls://", scheduler_kwargs=scheduler, **LOOPBACK):
        command = ["run", str(small_file), "--out", str(tmp_path / "out"), "--splits", "2", "--no-null-check"]
        for mistake, advice in [
            (["--scheduler", str(tmp_path / "scheduler"), *flags], "neither a scheduler file nor an address"),
            (["--scheduler", scheduler["scheduler_file"]], "--tls-ca-file, --tls-cert and --tls-key"),
            (["--scheduler", scheduler["scheduler_file"], *flags, "--workers", "1"], "give only one"),
        ]:
            assert main([*command, *mistake]) == 2
            assert advice in capsys.readouterr().err
        assert main([*command, "--scheduler", scheduler["scheduler_file"], *flags]) == 0
    assert tables(tmp_path / "out") == tables(finished)


@pytest.mark.parametrize(
    ("system", "omitted", "added", "gone"),
    [
        ("slurm", ["--mem", "-t"], "--mem-per-cpu=4G", {"--mem=15G", "-t 04:00:00"}),
        ("pbs", ["-l select"], "-l nodes=1:ppn=4,mem=16gb", {"-l select=1:ncpus=4:mem=15GB"}),
        ("sge", ["-l mem_free"], "-l h_vmem=4G", {"-l mem_free=3815M"}),
        ("lsf", ["-M"], "-M 16GB", {"-M 16000000"}),
    ],
)
def test_a_site_replaces_directives_with_its_own(system, omitted, added, gone, cluster_file, tmp_path):
    def directives(**keys):
        lines = job_script(cluster_file(system=system, **keys), tmp_path).splitlines()[1:]
        return {line.partition(" ")[2] for line in lines if line.startswith("#") and " ws-" not in line}

    assert directives(omit_directives=omitted, directives=[added]) == directives() - gone | {added}


def test_omitting_a_directive_that_is_not_there_is_refused(cluster_file, small_file, tmp_path, refusal):
    cluster = cluster_file(system="slurm", interface="lo", omit_directives=["--me"])
    assert "'--mem=15G'" in refusal("run", small_file, "--out", tmp_path / "out", "--cluster", cluster)
    assert not (tmp_path / "out").exists()


def test_an_interface_that_this_machine_lacks_is_refused(cluster_file, small_file, tmp_path, refusal):
    cluster = cluster_file(system="slurm", interface="ib9")
    line = refusal("run", small_file, "--out", tmp_path / "out", "--cluster", cluster)
    assert all(word in line for word in ("'ib9'", "scheduler-interface", "'lo'"))


def test_a_port_in_use_is_refused(cluster_file, small_file, tmp_path, refusal):
    with socket.create_server(("127.0.0.1", 0)) as server:
        cluster = cluster_file(system="slurm", interface="lo", scheduler_port=server.getsockname()[1])
        assert "already in use" in refusal("run", small_file, "--out", tmp_path / "out", "--cluster", cluster)
