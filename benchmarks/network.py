"""The network from the knockdowns, against the wiring of our kinetic simulation and of two published simulators.

python -m benchmarks.network [NAME ...]
"""

import sys

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import wellspec
from benchmarks.common import DATA, SEED, local_client, share, show
from benchmarks.guides import screened

SIMULATED = ["aguirre_ordinary", "aguirre_deep", "sergio_ordinary", "sergio_deep"]
REAL = ["papalexi_2021", "schraivogel_tapseq"]
TOP = 100


def cascades(seed):
    sizes = {"genes": 200, "knockdowns": 170, "controls": 4000, "cells_per_knockdown": 150, "true_edges": 240}
    return wellspec.simulate(kinetic=True, count_range=(0.2, 8), batches=4, seed=seed, **sizes)


def repeats(result):
    direct = result.summary["network"]["halves"]["direct"]
    return share(np.arange(direct["calls"]) < direct["repeated"])


def scored(cells, result):
    network, genes = result.network, cells.var_names
    wiring = sparse.csr_matrix(cells.varp["true_edges" if "true_edges" in cells.varp else "direct"]).toarray() != 0
    worked = result.perturbations.set_index("perturbation")["worked"].reindex(genes).fillna(False).to_numpy(bool)
    # A path through genes with no working knockdown is direct, as far as any screen could tell.
    nearest = wiring.copy()
    for _ in genes[~worked]:
        nearest |= nearest[:, ~worked] @ wiring[~worked]
    pairs = genes.get_indexer(network["predictor"]), genes.get_indexer(network["target"])
    is_direct = (network["relation"] == "direct").to_numpy()
    is_called = np.zeros_like(wiring)
    is_called[pairs] = is_direct
    return {
        "direct calls true": share(nearest[pairs][is_direct]),
        "true edges called": share(is_called[worked][wiring[worked]]),
        "true edges significant": int(wiring[pairs].sum()),
        "indirect calls true": share(~wiring[pairs][network["relation"] == "indirect"]),
        f"direct in the top {TOP}": int(wiring[pairs][:TOP].sum()),
        "halves repeat": repeats(result),
        "true edges, by relation": pd.Series(network["relation"][wiring[pairs]]).value_counts().to_dict(),
    }


if __name__ == "__main__":
    rows = []
    with local_client() as client:
        for name in sys.argv[1:] or ["cascades", *(SIMULATED + REAL if DATA.exists() else [])]:
            if name in REAL:
                result = screened(anndata.read_h5ad(DATA / f"{name}.h5ad"), client)
                print(name, result.summary["network"]["relations"], "halves repeat", repeats(result))
                continue
            cells = cascades(SEED) if name == "cascades" else anndata.read_h5ad(DATA / f"simulated/{name}.h5ad")
            rows.append({"cells": name} | scored(cells, screened(cells, client)))
    show("Direct and indirect effects", rows)
