"""What GRNBoost2 and the paper's method cost.

python -m benchmarks.screens [grnboost] [paper]
"""

import sys

import anndata

import wellspec
from benchmarks.measure import measured_run, scratch_folder, show_forecast, show_run
from benchmarks.shapes import simulated_file

SIZES = {"genes": 1500, "controls": 30_000, "knockdowns": 100, "cells_per_knockdown": 100, "batches": 48}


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


SECTIONS = {"grnboost": grnboost, "paper": paper}

if __name__ == "__main__":
    with scratch_folder() as scratch:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](scratch)
