"""GRNBoost2's ranking of the simulation in benchmarks/programs.py. `make calibration` installs arboreto for it."""

import time

import numpy as np
import pandas as pd
from arboreto.core import SGBM_KWARGS, infer_partial_network

from benchmarks.common import SEED, local_client, share, show
from benchmarks.programs import simulated
from wellspec._simulation.simulator import true_relation


def log_normalised(adata):
    depth = adata.obs["UMI_count"].to_numpy()
    return np.log1p(adata.X / depth[:, None] * np.median(depth)).astype(np.float32)


def links_of(values, names, target):
    """What `arboreto.algo.grnboost2` does for each target. Its own task graph does not run on current Dask."""
    began = time.process_time()
    links = infer_partial_network("GBM", SGBM_KWARGS, values, names, names[target], values[:, target], seed=SEED)
    return links, time.process_time() - began


if __name__ == "__main__":
    adata = simulated((3, 30))
    with local_client() as client:
        shared = client.scatter(log_normalised(adata), broadcast=True)
        futures = [client.submit(links_of, shared, list(adata.var_names), gene) for gene in range(adata.n_vars)]
        tables, seconds = zip(*client.gather(futures), strict=True)
    best = pd.concat(tables).nlargest(adata.varp["true_edges"].nnz, "importance").rename(columns={"TF": "predictor"})
    row = {"top of the ranking": share(true_relation(best, adata) == "true"), "seconds a target": np.mean(seconds)}
    show("GRNBoost2, 3 to 30 counts", [row])
