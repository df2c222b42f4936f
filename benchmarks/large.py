"""Screens of the largest public files' shapes, on two workers. They need 40 GB of disk.

python -m benchmarks.large [essential] [wide] [ten-times] [hek-cells] [hek-controls] [hek-genes] [unseen]
"""

import sys

from benchmarks.measure import checked_out, measured_run, scratch_folder, show_forecast, show_run
from benchmarks.shapes import CELL_RANGER_GENES, simulated_file, sparse_file
from wellspec._compute.progress_file import read_progress
from wellspec._storage.store import Store

RELEASED = "d9420a5"
WORKERS = "--workers", 2
DISK_BYTES_A_SECOND = 1e9
HEK_CELLS, HEK_CONTROLS, HEK_BATCHES, HEK_TARGETS = 4_534_299, 218_838, 223, 18_000
#: With so many controls a fit takes seconds. A few show its memory as well as all would.
FEW_FITS = "--no-null-check", "--splits", 1, "--targets"


def shown(title, data, folder, *options):
    run = measured_run(data, folder, *WORKERS, *options)
    show_run(title, run)
    print(f"The cache is {run.cache_bytes / 1e9:.2f} GB.")
    show_forecast(data, run, *options)
    return run


def show_ratios(title, run, other):
    print(
        f"{title}: {run.processor_seconds / other.processor_seconds:.2f} times the processor time, "
        f"{run.seconds / other.seconds:.2f} times the time, {run.peak / other.peak:.2f} times the largest process, "
        f"{run.cache_bytes / other.cache_bytes:.2f} times the cache",
        flush=True,
    )


def show_scaling(run):
    """The speed-up flattens where the workers' shares take no longer than what they cannot share."""
    work, read = run.total("worker_seconds"), run.total("workers_read")
    alone, driver = run.total("alone_seconds"), run.total("driver_seconds")
    print(
        f"The workers use {work:.0f} processor seconds and read {read / 1e9:.0f} GB. The command's own work takes "
        f"{alone:.0f} s, and {driver:.0f} s with Dask's scheduler. Their shares fall to those at {work / alone:.0f} "
        f"and {work / driver:.0f} workers, and to the time of reading at 1 GB/s at "
        f"{work / (read / DISK_BYTES_A_SECOND):.0f}.",
        flush=True,
    )
    # A step with fewer items than there are workers leaves some idle.
    items = {name: stage.total for name, stage in read_progress(Store(run.out)).stages.items()}
    for workers in 2, 12, 60, 200:
        shares = [
            stage.worker_seconds / max(min(workers, items.get(name, workers)), 1) for name, stage in run.stages.items()
        ]
        print(f"Calculated for {workers} workers: {alone + sum(shares):.0f} s", flush=True)


def essential(folder):
    sizes = {"genes": 8563, "controls": 10_691, "knockdowns": 2000, "cells_per_knockdown": 150, "batches": 48}
    data = simulated_file(folder / "essential.h5ad", **sizes)
    run = shown("K562 essential's shape", data, folder)
    print(f"The report is {(run.out / 'report.html').stat().st_size / 1e6:.1f} MB.")
    show_scaling(run)
    released = measured_run(data, folder, *WORKERS, code=checked_out(RELEASED, folder))
    show_run(f"The same at {RELEASED}", released)
    show_ratios(f"Beside {RELEASED}", run, released)


def wide(folder):
    sizes = {"genes": 3000, "controls": 3000, "knockdowns": 300, "cells_per_knockdown": 100, "batches": 8}
    dense = simulated_file(folder / "3000.h5ad", **sizes)
    narrow = shown("3,000 columns", sparse_file(folder / "narrow.h5ad", dense), folder)
    data = sparse_file(folder / "wide.h5ad", dense, columns=CELL_RANGER_GENES)
    show_ratios("Wide over narrow", shown("The same counts in 38,606 columns", data, folder), narrow)


def ten_times(folder):
    runs = []
    for times in 1, 10:
        sizes = {"genes": 200, "controls": 2000 * times, "knockdowns": 200, "cells_per_knockdown": 240 * times}
        data = simulated_file(folder / f"times-{times}.h5ad", batches=8, **sizes)
        runs.append(shown(f"{50_000 * times:,} cells", data, folder))
    show_ratios("Ten times the cells", runs[1], runs[0])


def hek_cells(folder):
    """All of HEK293T's cells, controls, batches, targets and columns, but counts in only 40 genes."""
    sizes = {"genes": 40, "controls": HEK_CONTROLS, "cells_per_knockdown": (HEK_CELLS - HEK_CONTROLS) // 40 + 1}
    dense = simulated_file(folder / "hek-cells-dense.h5ad", batches=HEK_BATCHES, **sizes)
    data = sparse_file(folder / "hek-cells.h5ad", dense, columns=CELL_RANGER_GENES, targets=HEK_TARGETS)
    shown("HEK293T's cells", data, folder, "--programs", 12, *FEW_FITS, "G01,G02,G03,G04")


def hek_controls(folder):
    """All its controls and batches, and enough genes to fill a worker's blocks."""
    sizes = {"genes": 400, "controls": HEK_CONTROLS, "knockdowns": 20, "cells_per_knockdown": 200}
    data = simulated_file(folder / "hek-controls.h5ad", batches=HEK_BATCHES, **sizes)
    shown("HEK293T's controls", data, folder, *FEW_FITS, ",".join(f"G{gene:03}" for gene in range(1, 9)))


def hek_genes(folder):
    """Counts in every one of its columns, in few cells."""
    sizes = {"genes": CELL_RANGER_GENES, "controls": 600, "knockdowns": 64, "cells_per_knockdown": 20, "batches": 2}
    data = simulated_file(folder / "hek-genes.h5ad", **sizes)
    shown("HEK293T's genes", data, folder, "--min-detection", 0.4, *FEW_FITS, "G00001")


def unseen(folder):
    """`inspect`'s costs were not fitted to this shape."""
    sizes = {"genes": 1200, "controls": 6000, "knockdowns": 700, "cells_per_knockdown": 60, "batches": 20}
    data = sparse_file(folder / "unseen.h5ad", simulated_file(folder / "unseen-dense.h5ad", **sizes), columns=20_000)
    shown("A shape that the costs were not fitted to", data, folder)


SECTIONS = {
    "essential": essential,
    "wide": wide,
    "ten-times": ten_times,
    "hek-cells": hek_cells,
    "hek-controls": hek_controls,
    "hek-genes": hek_genes,
    "unseen": unseen,
}

if __name__ == "__main__":
    with scratch_folder() as scratch:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](scratch)
