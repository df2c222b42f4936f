"""Screens of the K562 files' shapes, on two workers. They need 40 GB of disk, and illico 14 GB of memory.

python -m benchmarks.large [essential] [genome-wide] [many-cells] [many-perturbations]
"""

import sys
import time

import anndata
import h5py
import numpy as np
import pandas as pd

from benchmarks.measure import measured_run, scratch_folder, show_forecast, show_run, simulated_file

WORKERS = 2
GENOME_WIDE_PERTURBATIONS = 10_000
DISK_BYTES_A_SECOND = 1e9


def show_scaling(run):
    """The speed-up flattens where the workers' shares take no longer than what they cannot share."""
    work = run.total("worker_seconds")
    read = run.total("workers_read")
    driver = run.total("driver_seconds")
    print(
        f"The workers use {work / 60:.0f} processor minutes and read {read / 1e9:.0f} GB; the driver uses "
        f"{driver:.0f} s. Their shares fall to the driver's time at {work / driver:.0f} workers, and to the time of "
        f"reading at 1 GB/s at {work / (read / DISK_BYTES_A_SECOND):.0f}.",
        flush=True,
    )


def illico_seconds(path):
    """Its unadjusted test of every perturbation against every gene, once the whole file is in memory."""
    from illico import asymptotic_wilcoxon

    options = {"group_keys": "perturbation", "reference": "non-targeting", "is_log1p": False, "n_threads": WORKERS}
    cells = anndata.read_h5ad(path)
    asymptotic_wilcoxon(cells[:, :4].copy(), **options)  # Compiles its kernels.
    began = time.perf_counter()
    asymptotic_wilcoxon(cells, **options)
    return time.perf_counter() - began


def essential(folder):
    sizes = {"genes": 8563, "controls": 10_691, "knockdowns": 2000, "cells_per_knockdown": 150, "batches": 48}
    data = simulated_file(folder / "essential.h5ad", **sizes)
    run = measured_run(data, folder, "--workers", WORKERS)
    show_run("K562 essential's shape", run)
    print(f"The report is {(run.out / 'report.html').stat().st_size / 1e6:.1f} MB.")
    show_scaling(run)
    show_forecast(data, run)
    ours, theirs = run.stages["effects"].seconds, illico_seconds(data)
    print(f"Every perturbation against every gene: {ours:.0f} s, illico {theirs:.0f} s, {ours / theirs:.2f} times")


def genome_wide(folder):
    """As many genes, controls and batches as the genome-wide file has, but few perturbed cells."""
    sizes = {"genes": 8248, "controls": 75_328, "knockdowns": 1000, "cells_per_knockdown": 20, "batches": 267}
    data = simulated_file(folder / "genome-wide.h5ad", **sizes)
    run = measured_run(data, folder, "--workers", WORKERS)
    show_run("The genome-wide controls", run)
    show_scaling(run)
    show_forecast(data, run)


def spread_labels(path):
    """Each knockdown keeps its share of the cells. The others are given targets that are not measured."""
    with h5py.File(path, "a") as file:
        obs = anndata.io.read_elem(file["obs"])
        labels = obs["perturbation"].to_numpy(object)
        knockdowns = obs["perturbation"].nunique() - 1
        if knockdowns == GENOME_WIDE_PERTURBATIONS:
            return
        draws = np.random.default_rng(0).integers(GENOME_WIDE_PERTURBATIONS, size=len(obs))
        is_renamed = (labels != "non-targeting") & (draws >= knockdowns)
        labels[is_renamed] = [f"G{draw + 1:04}X" for draw in draws[is_renamed]]
        guides = [label + guide[guide.rindex("_") :] for label, guide in zip(labels, obs["guide"], strict=True)]
        anndata.io.write_elem(file["obs"], "perturbation", pd.Categorical(labels))
        anndata.io.write_elem(file["obs"], "guide", pd.Categorical(guides))


def many_cells(folder):
    """As many cells and perturbations as the genome-wide file has, but few genes. A tile is as large as there."""
    sizes = {"genes": 100, "controls": 75_328, "cells_per_knockdown": 19_250, "batches": 267}
    data = simulated_file(folder / "many-cells.h5ad", **sizes)
    spread_labels(data)
    run = measured_run(data, folder, "--workers", WORKERS)
    show_run("Two million cells", run)
    show_forecast(data, run)


def many_perturbations(folder):
    """As many genes as the genome-wide file has, and each of them perturbed, in few cells."""
    sizes = {"genes": 8248, "controls": 2000, "cells_per_knockdown": 20, "batches": 4}
    data = simulated_file(folder / "many-perturbations.h5ad", **sizes)
    run = measured_run(data, folder, "--workers", WORKERS)
    show_run("Every gene perturbed", run)
    show_forecast(data, run)


SECTIONS = {
    "essential": essential,
    "genome-wide": genome_wide,
    "many-cells": many_cells,
    "many-perturbations": many_perturbations,
}

if __name__ == "__main__":
    with scratch_folder() as scratch:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](scratch)
