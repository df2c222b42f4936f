"""Whole screens on two workers: the default method beside the first release and GRNBoost2, and the paper's method.

python -m benchmarks.screens [released] [grnboost] [paper]
"""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import anndata

import wellspec
from benchmarks.measure import measured_run, scratch_folder, show_forecast, show_run, simulated_file

RELEASED = "35ef980"
SIZES = {"genes": 1500, "controls": 30_000, "knockdowns": 100, "cells_per_knockdown": 100, "batches": 48}


def released(folder):
    data = simulated_file(folder / "mid.h5ad", **SIZES)
    archive = subprocess.check_output(["git", "archive", RELEASED], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / RELEASED, filter="data")
    today = measured_run(data, folder, "--workers", 2)
    show_run("1,500 genes and 30,000 controls", today)
    show_forecast(data, today)
    first = measured_run(data, folder, "--workers", 2, code=folder / RELEASED)
    show_run(f"The same at {RELEASED}", first)
    print(
        f"Beside {RELEASED}: {today.processor_seconds / first.processor_seconds:.2f} times the processor time, "
        f"{today.peak / first.peak:.2f} times the largest process",
        flush=True,
    )


def grnboost(folder):
    from benchmarks.grnboost import links_of, log_normalised

    cells = anndata.read_h5ad(simulated_file(folder / "mid.h5ad", **SIZES))
    controls = cells[cells.obs["perturbation"] == "non-targeting"]
    _, seconds = links_of(log_normalised(controls), list(cells.var_names), target=0)
    print(f"\nGRNBoost2 on the same controls: {seconds:.0f} processor seconds for one target", flush=True)


def paper(folder):
    data = folder / "paper.h5ad"
    wellspec.simulate(genes=622, controls=10_691, cells_per_knockdown=100).write_h5ad(data)
    options = "--method", "paper", "--min-detection", 0
    run = measured_run(data, folder, "--workers", 2, *options)
    show_run("The paper's method, 622 genes and 10,691 controls", run)
    show_forecast(data, run, *options)


SECTIONS = {"released": released, "grnboost": grnboost, "paper": paper}

if __name__ == "__main__":
    with scratch_folder() as scratch:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](scratch)
