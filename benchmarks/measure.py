"""One run of the command, watched from outside: its time, its memory and what its workers read, stage by stage."""

import io
import json
import os
import re
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.common import show
from wellspec._compute.progress_file import read_progress
from wellspec._storage.store import Store

WELLSPEC = [sys.executable, "-m", "wellspec"]
SAMPLE_SECONDS = 0.2


@dataclass
class Stage:
    """From a stage's beginning to the next one's. Sizes are in bytes."""

    seconds: float = 0
    driver_seconds: float = 0
    alone_seconds: float = 0  # of those, the command's own work; the rest is Dask's scheduler, beside the workers
    worker_seconds: float = 0
    workers_read: float = 0
    driver_peak: float = 0
    worker_peak: float = 0


@dataclass(frozen=True)
class Run:
    out: Path
    seconds: float
    processor_seconds: float
    peak: float  # of any one process, as the system counts it where it can
    stages: dict[str, Stage]

    @property
    def summary(self):
        return json.loads((self.out / "summary.json").read_text())

    def total(self, field):
        return sum(getattr(stage, field) for stage in self.stages.values())

    @property
    def cache_bytes(self):
        return sum(file.stat().st_size for file in (self.out / "cache.zarr").rglob("*"))

    @property
    def driver_peak(self):
        return max(stage.driver_peak for stage in self.stages.values())

    @property
    def worker_peak(self):
        return max(stage.worker_peak for stage in self.stages.values())


@dataclass(frozen=True)
class Forecast:
    processor_seconds: float
    worker_peak: float
    driver_peak: float


@contextmanager
def scratch_folder():
    """WELLSPEC_BENCH_FOLDER keeps the simulated files for the next time."""
    if kept := os.environ.get("WELLSPEC_BENCH_FOLDER"):
        Path(kept).mkdir(parents=True, exist_ok=True)
        yield Path(kept)
        return
    with tempfile.TemporaryDirectory(prefix="wellspec-bench-") as folder:
        yield Path(folder)


def checked_out(commit, folder):
    """A folder with that commit's code."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / commit, filter="data")
    return folder / commit


def _current_stage(out):
    progress = read_progress(Store(out))
    if progress is None or not progress.stages:
        return "start"
    name, stage = list(progress.stages.items())[-1]
    has_ended = progress.planned[-1] == name and stage.done == stage.total
    return "report" if has_ended else name


class _Watcher:
    def __init__(self, driver):
        self._driver = driver
        self._earlier = defaultdict(float)
        self._looked_at = time.perf_counter()

    def _rise(self, counter, value):
        rise = value - self._earlier[counter]
        self._earlier[counter] = value
        return rise

    def add_to(self, stage):
        now = time.perf_counter()
        stage.seconds += now - self._looked_at
        self._looked_at = now
        with suppress(psutil.Error):
            stage.driver_seconds += self._rise("driver", sum(self._driver.cpu_times()[:2]))
            main_thread = self._driver.threads()[0]
            stage.alone_seconds += self._rise("alone", main_thread.user_time + main_thread.system_time)
            stage.driver_peak = max(stage.driver_peak, self._driver.memory_info().rss)
            for worker in self._driver.children(recursive=True):
                stage.worker_seconds += self._rise((worker.pid, "time"), sum(worker.cpu_times()[:2]))
                stage.worker_peak = max(stage.worker_peak, worker.memory_info().rss)
                if hasattr(worker, "io_counters"):
                    stage.workers_read += self._rise((worker.pid, "read"), worker.io_counters().read_chars)


def measured_run(data, folder, *options, code=None):
    """`code` is a checkout to run in place of this one."""
    out = Path(tempfile.mkdtemp(prefix="run-", dir=folder))
    environment = os.environ | ({"PYTHONPATH": f"{code}{os.pathsep}{code}/pipeline"} if code else {})
    command = [*WELLSPEC, "run", data, "--out", out, *map(str, options)]
    began = time.perf_counter()
    with open(out.with_suffix(".log"), "w") as log:
        process = psutil.Popen(command, stdout=log, stderr=log, env=environment, cwd=folder)
    watcher, stages = _Watcher(process), defaultdict(Stage)
    while True:
        finished, status, usage = os.wait4(process.pid, os.WNOHANG)
        if finished:
            break
        watcher.add_to(stages[_current_stage(out)])
        time.sleep(SAMPLE_SECONDS)
    if status:
        raise SystemExit(f"The run failed:\n{out.with_suffix('.log').read_text()}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    # A child's count starts at its parent's peak. If that is all it shows, the samples have to do.
    if usage.ru_maxrss <= resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:
        peak = max(max(stage.driver_peak, stage.worker_peak) for stage in stages.values())
    return Run(out, time.perf_counter() - began, usage.ru_utime + usage.ru_stime, peak, dict(stages))


def forecast_of(data, *options):
    """What `wellspec inspect` says."""
    text = subprocess.check_output([*WELLSPEC, "inspect", data, *map(str, options)], text=True)
    amount, unit = re.search(r"about ([\d.,]+) core-(minute|hour)", text).groups()
    worker, driver = re.search(r"about ([\d.]+) GB a worker.*?([\d.]+) GB for the command", text).groups()
    seconds = float(amount.replace(",", "")) * {"minute": 60, "hour": 3600}[unit]
    return Forecast(seconds, float(worker) * 1e9, float(driver) * 1e9)


def show_run(title, run):
    rows = [
        {
            "stage": name,
            "s": round(stage.seconds),
            "driver's s": round(stage.driver_seconds),
            "alone": round(stage.alone_seconds, 1),
            "workers' s": round(stage.worker_seconds),
            "GB read": stage.workers_read / 1e9,
            "driver's GB": stage.driver_peak / 1e9,
            "a worker's GB": stage.worker_peak / 1e9,
        }
        for name, stage in run.stages.items()
    ]
    show(title, rows)
    summary = run.summary
    print(
        f"{run.seconds / 60:.1f} minutes, {run.processor_seconds / 60:.1f} processor minutes, largest process "
        f"{run.peak / 1e9:.2f} GB; {summary['targets']['assessed']:,} targets assessed; {summary['verdicts']}",
        flush=True,
    )


def show_forecast(data, run, *options):
    forecast = forecast_of(data, *options)
    print(
        f"`inspect` gives {forecast.processor_seconds / run.processor_seconds:.2f} times the processor time, "
        f"{forecast.worker_peak / run.worker_peak:.2f} times a worker's memory and "
        f"{forecast.driver_peak / run.driver_peak:.2f} times the driver's",
        flush=True,
    )
