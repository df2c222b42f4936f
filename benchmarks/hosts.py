"""One screen on several hosts, of which one is cut off in mid-run. It needs root and iproute2.

Each host is a network namespace of this machine: the scheduler, the command and three workers. They are joined by a
bridge in the scheduler's namespace, and reach nothing else. The worker that is cut off can still write to the cache.

python -m benchmarks.hosts
"""

import os
import subprocess
import sys
import time
from contextlib import ExitStack

from benchmarks.measure import WELLSPEC, scratch_folder
from benchmarks.shapes import simulated_file
from wellspec._compute.progress_file import read_progress
from wellspec._storage.store import Store

HOSTS = "scheduler", "command", "worker1", "worker2", "worker3"
SCHEDULER = "tcp://10.77.0.1:8786"
CUT_DURING = "validate"
DASK = [sys.executable, "-m", "dask"]


def namespace(host):
    return f"wellspec-{os.getpid()}-{host}"


def ip(host, *arguments):
    subprocess.run(["ip", "-netns", namespace(host), *arguments], check=True)


def make_network(stack):
    for number, host in enumerate(HOSTS, 1):
        subprocess.run(["ip", "netns", "add", namespace(host)], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
        if host == "scheduler":
            ip(host, "link", "add", "eth0", "type", "bridge")
        else:
            ip("scheduler", "link", "add", host, "type", "veth", "peer", "name", "eth0", "netns", namespace(host))
            ip("scheduler", "link", "set", host, "master", "eth0", "up")
        ip(host, "address", "add", f"10.77.0.{number}/24", "dev", "eth0")
        ip(host, "link", "set", "eth0", "up")
        ip(host, "link", "set", "lo", "up")


def start(stack, folder, host, *command):
    log = stack.enter_context((folder / f"{host}.log").open("w"))
    process = subprocess.Popen(["ip", "netns", "exec", namespace(host), *command], stdout=log, stderr=log, cwd=folder)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def is_under_way(out, stage):
    progress = read_progress(Store(out))
    return progress is not None and stage in progress.stages and progress.stages[stage].done > 0


def on_hosts(data, out, folder):
    with ExitStack() as stack:
        make_network(stack)
        start(stack, folder, "scheduler", *DASK, "scheduler", "--interface", "eth0", "--no-dashboard")
        for host in HOSTS[2:]:
            options = "--interface", "eth0", "--nthreads", "1", "--no-nanny", "--no-dashboard"
            start(stack, folder, host, *DASK, "worker", SCHEDULER, *options)
        time.sleep(15)
        run = start(stack, folder, "command", *WELLSPEC, "run", data, "--out", out, "--scheduler", SCHEDULER)
        while not is_under_way(out, CUT_DURING):
            if run.poll() is not None:
                raise SystemExit(f"The run ended before the cut:\n{(folder / 'command.log').read_text()}")
            time.sleep(0.05)
        ip("scheduler", "link", "set", "worker2", "down")
        stage, began = read_progress(Store(out)).stages[CUT_DURING], time.monotonic()
        print(f"worker2 was cut off with {stage.done} of {stage.total} done in {CUT_DURING}.", flush=True)
        if run.wait():
            raise SystemExit(f"The run failed:\n{(folder / 'command.log').read_text()}")
        print(f"The run ended {time.monotonic() - began:.0f} s later.")
    print(*(line for line in (folder / "scheduler.log").read_text().splitlines() if "Remove worker" in line), sep="\n")


def main(folder):
    sizes = {"genes": 200, "controls": 2000, "knockdowns": 70, "cells_per_knockdown": 60, "batches": 4}
    data = simulated_file(folder / "hosts.h5ad", **sizes)
    alone, spread = (folder / f"{name}-{os.getpid()}" for name in ("alone", "spread"))
    subprocess.run([*WELLSPEC, "run", data, "--out", alone, "--workers", "1"], check=True, capture_output=True)
    on_hosts(data, spread, folder)
    files = sorted(file.name for file in alone.iterdir() if file.suffix in (".csv", ".h5ad"))
    differing = [name for name in files if (alone / name).read_bytes() != (spread / name).read_bytes()]
    if differing:
        raise SystemExit(f"These differ from a run on one worker: {differing}")
    print(f"The same bytes as on one worker: {', '.join(files)}")


if __name__ == "__main__":
    with scratch_folder() as scratch:
        main(scratch)
