"""The calibrated method on cells that do not share its assumptions: two published simulators, and our kinetic one.

python -m benchmarks.outside [NAME ...]
"""

import sys
import time

import anndata
import numpy as np
from scipy import sparse

import wellspec
from benchmarks.common import DATA, SEED, local_client, share, show
from wellspec._simulation.simulator import true_relation

FILES = ["aguirre_ordinary", "aguirre_deep", "sergio_ordinary", "sergio_deep"]
KINETIC_COUNTS = {"kinetic_ordinary": (3, 30), "kinetic_deep": (30, 300)}
TOP = 40


def cells_of(name):
    if name in KINETIC_COUNTS:
        sizes = {"genes": 100, "controls": 10_000, "cells_per_knockdown": 120, "true_edges": 120}
        return wellspec.simulate(kinetic=True, count_range=KINETIC_COUNTS[name], seed=SEED, **sizes)
    cells = anndata.read_h5ad(DATA / f"simulated/{name}.h5ad")
    cells.varp["true_edges"] = sparse.csr_matrix(cells.varp["direct"])
    return cells


def scored(cells, result):
    edges, record = result.edges, result.summary["track_record"]
    true_edges = cells.varp["true_edges"].nnz
    relation = true_relation(edges, cells)
    is_true = relation == "true"
    is_called = edges["verdict"] == "well_specified"
    return {
        "true edges listed": share(np.arange(true_edges) < is_true.sum()),
        "of them rejected": int((is_true & (edges["verdict"] == "not_well_specified")).sum()),
        "true calls": int((is_called & is_true).sum()),
        "wrong calls": int((is_called & ~is_true).sum()),
        "per 100 true edges": 100 * (is_called & ~is_true).sum() / true_edges,
        f"true in the top {TOP}": is_true[edges["rank"] <= TOP].mean(),
        "confirmed, contradicted": (record["confirmed"], record["contradicted"]),
    }


if __name__ == "__main__":
    names = sys.argv[1:] or [*(FILES if DATA.exists() else []), *KINETIC_COUNTS]
    rows = []
    with local_client() as client:
        for name in names:
            cells = cells_of(name)
            began = time.monotonic()
            result = wellspec.screen(cells, client=client, null_check=False, splits=1)
            rows.append({"cells": name} | scored(cells, result) | {"seconds": round(time.monotonic() - began)})
    show("Verdicts where molecules are made and lost one by one", rows)
