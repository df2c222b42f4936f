"""How often each method is wrong, and whether it finds true edges.

python -m benchmarks.calibration [SECTION ...]. Seed 0 was used to develop the method; these runs use another.
WELLSPEC_CALIBRATION_METHODS=calibrated leaves out the paper's method, which is slow and never changes.
"""

import os
import sys
from functools import partial

import anndata
import numpy as np
import pandas as pd
from scipy import stats

import wellspec
import wellspec_core as core
from benchmarks.common import DATA, SEED, each, local_client, show
from wellspec._results.scorecard import in_order_of_merit
from wellspec._simulation.simulator import true_relation
from wellspec_core import Covariates
from wellspec_core._random import random_stream
from wellspec_core.studies import ADDITIVE_TRUTH, additive_study, chain

FILES = {"RPE1": "replogle_rpe1_10genes", "TAP-seq": "schraivogel_tapseq"}
METHODS = os.environ.get("WELLSPEC_CALIBRATION_METHODS", "paper,calibrated").split(",")
OPTIONS = core.FitOptions(core.as_noise_model("additive"), regressor=None, splits=1, seed=SEED)


def real(name):
    return anndata.read_h5ad(DATA / f"{FILES[name]}.h5ad")


def is_control(adata):
    return adata.obs["perturbation"].isin(["non-targeting", "control"]).to_numpy()


def counts_of(values, median, generator):
    """Poisson counts of varying depth whose log rates are half the standardised values, and that depth."""
    depth = np.exp(generator.normal(0, 0.3, len(values)))
    return generator.poisson(median * depth[:, None] * np.exp(0.5 * stats.zscore(values))), depth


def rates(passes, truth):
    passes, truth = np.array(passes), np.array(truth)
    wrong = ~truth.all(axis=1)
    return {"TPR": passes[wrong][truth[wrong]].mean(), "FPR": passes[wrong][~truth[wrong]].mean()}


def shuffled_tests(trial):
    adata, generator = real("TAP-seq"), random_stream(SEED, "shuffle", trial)
    adata = adata[is_control(adata)]
    counts, batch = np.array(adata.X), adata.obs["batch"].cat.codes.to_numpy()
    depth, stratum = counts.sum(axis=1), np.empty(len(counts), int)
    stratum[np.lexsort((depth, batch))] = np.arange(len(counts)) // 50
    covariates, results = Covariates.of(depth=depth, factors=[batch]), []
    for at in range(10):
        chosen = counts[
            :, generator.choice(np.flatnonzero((counts > 0).mean(axis=0) >= 0.05), 2 + at % 4, replace=False)
        ]
        for column in chosen.T:
            column[np.argsort(stratum, kind="stable")] = column[np.lexsort((generator.random(len(column)), stratum))]
        names = [str(column) for column in range(chosen.shape[1])]
        expression = core.Expression(names, covariates, is_counts=True, totals=None, seed=trial)
        sample = core.Sample(chosen[:, :-1].astype(float), chosen[:, -1].astype(float), expression)
        found = {"calibrated": core.METHODS["calibrated"].global_p(sample, OPTIONS)}
        if at == trial % 4 and "paper" in METHODS:
            normalised = np.log1p(chosen / depth[:, None] * np.median(depth))
            found["paper"] = core.assess(normalised[:, :-1], normalised[:, -1]).p_value
        results.append(found)
    return results


def shuffle(client):
    p = pd.DataFrame([row for rows in each(client, shuffled_tests, range(20)) for row in rows])
    rows = [{"method": name, "tests": v.count(), "rejected": (v.dropna() <= 0.05).mean()} for name, v in p.items()]
    show("False global rejections, TAP-seq controls shuffled within depth and batch", rows)


def additive_setup(method, n, setup):
    x, y = additive_study(n, setup, SEED)
    options = {"regressor": core.BoostedTrees(2)} if method == "paper" else {"splits": 1}
    results = [core.assess(x[:, observed], y, method=method, **options) for observed in ADDITIVE_TRUTH]
    return [(result.p_value, result.well_specified) for result in results]


def additive(client):
    rows = []
    for method, n, setups in (
        ("calibrated", 1000, 50),
        ("calibrated", 10_000, 30),
        ("paper", 1000, 6),
        ("paper", 10_000, 4),
    ):
        if method not in METHODS:
            continue
        p, passes = zip(
            *(r for rs in each(client, partial(additive_setup, method, n), range(setups)) for r in rs), strict=True
        )
        truth = np.tile(list(ADDITIVE_TRUTH.values()), (setups, 1))
        false = (np.array(p)[truth.all(axis=1)] <= 0.05).mean()
        rows.append({"method": method, "n": n, "set-ups": setups, "false rejections": false} | rates(passes, truth))
    show("The additive study", rows)


def chain_directions(n, seed):
    x = chain(n, seed=SEED + seed)
    found = [
        core.assess(x[:, a], x[:, b], method="calibrated", splits=1)
        for j in range(5)
        for a, b in ((j, j + 1), (j + 1, j))
    ]
    return np.reshape([result.well_specified[0] and result.direction_p[0] <= 0.01 for result in found], (5, 2))


def limits(client):
    rows = []
    for n in 100, 200, 300, 500, 1000, 3000:
        true, reverse = np.concatenate(each(client, partial(chain_directions, n), range(20))).mean(axis=0)
        rows.append({"cells": n, "true edges called": true, "reversed edges called": reverse})
    show("Few cells: pairs of the nonlinear chain, with no limit on cells applied", rows)


def chain_data(kind, seed):
    values, obs = chain(6000, nonlinear="Gaussian" not in kind, seed=SEED + seed), {}
    if "counts" in kind:
        values, depth = counts_of(values, 1000, random_stream(SEED, "chain", seed))
        obs = {"total_counts": depth * 20_000}
    return anndata.AnnData(values, pd.DataFrame(obs, [f"c{i}" for i in range(6000)]))


def chains(client):
    rows = []
    for kind in "linear Gaussian", "linear Gaussian counts", "nonlinear", "nonlinear counts":
        steps = []
        for seed in range(6):
            edges = wellspec.screen(chain_data(kind, seed), client=client, observational=True, null_check=False).edges
            called = edges[edges["verdict"] == "well_specified"]
            steps += list(called["target"].astype(int) - called["predictor"].astype(int))
        true, reverse = steps.count(1), steps.count(-1)
        rows.append({"chain": kind, "true, of 30": true, "reversed": reverse, "other": len(steps) - true - reverse})
    show("Edges called well_specified by the whole screen in six chains of 6,000 cells", rows)


def stability(client):
    rows = []
    for name in "RPE1", "TAP-seq":
        adata = real(name)
        adata = adata[is_control(adata)]
        for method in METHODS:
            sets = []
            for draw in range(4):
                part = adata[random_stream(SEED, "subsample", draw).permutation(len(adata))[: int(0.95 * len(adata))]]
                options = {"method": method, "min_detection": 0.05, "targets": part.var_names[0], "splits": 1}
                blankets = wellspec.screen(part, client=client, null_check=False, **options).blankets
                sets.append(set(blankets.loc[blankets["mutual"], ["target", "gene"]].itertuples(index=False)))
            jaccard = [len(a & b) / len(a | b) for at, a in enumerate(sets) for b in sets[:at]]
            rows.append({"data": name, "method": method, "Jaccard": np.mean(jaccard), "least of 6 pairs": min(jaccard)})
    show("Edges shared by two 95% subsamples", rows)


def rankings(client, adata, **options):
    """Ordered pairs, best first, by each method, by correlation and at random; and the methods' edges."""
    edges = {
        m: wellspec.screen(adata, client=client, method=m, min_detection=0.05, seed=SEED, **options).edges
        for m in METHODS
    }
    values = log_values(adata)[is_control(adata)]
    pairs = values.loc[:, (values != 0).mean() >= 0.05].corr().abs().rename_axis(index="predictor", columns="target")
    pairs = (
        pairs.stack().rename("strength").reset_index().query("predictor != target").sample(frac=1, random_state=SEED)
    )
    ranked = {method: in_order_of_merit(table) for method, table in edges.items()}
    ranked["correlation"] = pairs.sort_values("strength", ascending=False, kind="stable")
    return edges, ranked | {"random": pairs}


def log_values(adata):
    values = adata.to_df().astype(float)
    if (values % 1).to_numpy().any():
        return values
    depth = adata.obs.get("UMI_count", values.sum(axis=1))
    return np.log1p(values.div(depth / depth.median(), axis=0))


def simulated(client):
    rows = []
    for median in 300, 30, 3:
        adata = wellspec.simulate(genes=50, controls=5000, cells_per_knockdown=0, median_count=median, seed=SEED)
        true = adata.varp["true_edges"].nnz
        edges, ranked = rankings(client, adata, null_check=False)
        lists = {f"{name}, top {true}": pairs.head(true) for name, pairs in ranked.items()}
        lists |= {f"{name}, well_specified": own[own["verdict"] == "well_specified"] for name, own in edges.items()}
        for name, chosen in lists.items():
            right = (true_relation(chosen, adata) == "true").sum()
            precision = right / len(chosen) if len(chosen) else np.nan
            rows.append(
                {"counts": median, "edges": name, "n": len(chosen), "precision": precision, "recall": right / true}
            )
    show("Direct edges in the right direction, 50 simulated genes and 5,000 controls", rows)


SECTIONS = {f.__name__: f for f in (shuffle, additive, limits, chains, stability, simulated)}

if __name__ == "__main__":
    with local_client() as shared:
        for section in sys.argv[1:] or SECTIONS:
            if section in ("shuffle", "stability") and not DATA.exists():
                print(f"\n{section}: skipped, as the public data sets are not in {DATA}")
            else:
                SECTIONS[section](shared)
