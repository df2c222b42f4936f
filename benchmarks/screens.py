"""Whole runs of the command, with their time and the peak memory of any one process.

python -m benchmarks.screens [paper] [calibrated] [workers] [scheduler] [out-of-core]
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import psutil
from scipy import sparse

import wellspec


def timed_run(data, out, *options):
    """The summary, with wall seconds, the driver's processor seconds, and peak resident bytes."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "wellspec", "run", data, "--out", out, *options]
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    peak = together = driver = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [each.memory_info().rss for each in (process, *process.children(recursive=True))]
            peak, together, driver = max(peak, *sizes), max(together, sum(sizes)), sum(process.cpu_times()[:2])
        time.sleep(0.2)
    if process.returncode:
        raise SystemExit(f"The run failed with status {process.returncode}.")
    measured = {"wall": time.perf_counter() - began, "driver": driver, "peak": peak, "together": together}
    return json.loads((out / "summary.json").read_text()) | measured


def show(name, run):
    stages = ", ".join(f"{stage} {seconds:.0f}" for stage, seconds in run["seconds"].items())
    print(
        f"{name}: {run['wall'] / 60:.2f} min; {run['peak'] / 1e9:.2f} GB a process, {run['together'] / 1e9:.2f} GB in "
        f"all; {run['targets']['assessed']} targets, {sum(run['verdicts'].values())} edges; null check "
        f"{run['null_check']}; seconds: {stages}",
        flush=True,
    )


def simulated(folder, genes, controls=10_691, cells=100):
    path = folder / f"{genes}.h5ad"
    if not path.exists():
        wellspec.simulate(genes=genes, controls=controls, cells_per_knockdown=cells).write_h5ad(path)
    return path


def k562_sized(folder, method):
    options = "--method", method, "--min-detection", 0, "--workers", 2
    show(f"622 genes, {method}", timed_run(simulated(folder, 622), folder / method, *options))


def workers(folder):
    options = "--method", "paper", "--min-detection", 0, "--workers"
    one, two = (timed_run(simulated(folder, 60), folder / f"workers{count}", *options, count) for count in (1, 2))
    print(
        f"60 genes: one worker {one['wall']:.0f} s, two {two['wall']:.0f} s, {one['wall'] / two['wall']:.2f}x",
        flush=True,
    )


def scheduler(folder):
    """The scheduler runs in the driver, so the driver's processor time bounds its share."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    options = "--method", "paper", "--min-detection", 0, "--max-candidates", 10, "--splits", 1, "--workers", 2
    run = timed_run(simulated(folder, 8000, 500, 0), folder / "scheduler", *options)
    spent = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    files = sum(1 for _ in (folder / "scheduler").rglob("*"))
    show("8,000 genes, 500 cells", run)
    print(f"driver {run['driver']:.0f} of {spent:.0f} processor seconds; {files:,} files and folders", flush=True)


def write_large(path, cells, genes, layout):
    """Counts with K562's shape, of which 10,000 cells are controls. One random block is rolled and repeated."""
    generator = np.random.default_rng(0)
    block = generator.poisson(np.exp(generator.normal(-0.3, 1, genes)), (5000, genes)).astype(np.float32)
    names = [f"G{gene}" for gene in range(genes)]
    labels = np.where(np.arange(cells) % (cells // 10_000) == 0, "non-targeting", generator.choice(names, cells))
    obs = pd.DataFrame({"perturbation": pd.Categorical(labels)}, [f"cell{cell}" for cell in range(cells)])
    anndata.AnnData(obs=obs, var=pd.DataFrame(index=names)).write_h5ad(path)
    with h5py.File(path, "a") as file:
        if layout == "dense":
            matrix = file.create_dataset("X", (cells, genes), np.float32)
        for first in range(0, cells, 5000):
            rolled = np.roll(block, first // 5000, axis=1)
            if layout == "dense":
                matrix[first : first + 5000] = rolled
            elif first:
                anndata.io.sparse_dataset(file["X"]).append(sparse.csr_matrix(rolled))
            else:
                options = {"indptr_dtype": np.int64}
                anndata.io.write_elem(file, "X", sparse.csr_matrix(rolled), dataset_kwargs=options)


def out_of_core(folder):
    """Every value is read, scanned and, for 600 genes, laid out; the statistics are kept short."""
    genes = ",".join(f"G{gene}" for gene in range(0, 8400, 14))
    for layout, cells in ("dense", 75_000), ("dense", 300_000), ("sparse", 70_000), ("sparse", 280_000):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            path = Path(scratch) / "large.h5ad"
            write_large(path, cells, 8563, layout)
            options = "--genes", genes, "--targets", "G0", "--max-candidates", 1, "--workers", 2
            show(f"{layout}, {path.stat().st_size / 1e9:.1f} GB", timed_run(path, Path(scratch) / "run", *options))


BENCHMARKS = {
    "paper": lambda folder: k562_sized(folder, "paper"),
    "calibrated": lambda folder: k562_sized(folder, "calibrated"),
    "workers": workers,
    "scheduler": scheduler,
    "out-of-core": out_of_core,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="wellspec-bench-") as temporary:
        for chosen in sys.argv[1:] or BENCHMARKS:
            BENCHMARKS[chosen](Path(temporary))
