"""Is an effect the gene's? Guides, replicates, escapers, neighbours and pairs, on simulations that have those traits.

python -m benchmarks.guides [guides] [replicates] [escapers] [pairs] [shams]
"""

import sys

import anndata
import numpy as np
import pandas as pd

import wellspec
from benchmarks.common import DATA, SEED, local_client, share, show

SIZES = {"genes": 200, "controls": 3000, "cells_per_knockdown": 150, "true_edges": 150, "count_range": (1, 30)}


def simulated(*artefacts, **options):
    return wellspec.simulate(realistic=True, artefacts=artefacts, seed=SEED, **SIZES | {"batches": 4} | options)


def screened(cells, client, **options):
    """The edges are not the subject here."""
    quick = {
        "programs": 0,
        "max_candidates": 1,
        "targets": cells.var_names[cells.to_df().mean().argmax()],
        "null_check": False,
        "splits": 1,
    }
    return wellspec.screen(cells, client=client, **quick | options)


def truly_moved(cells, effects):
    moves = pd.DataFrame(cells.varp["true_moves"].toarray(), cells.var_names, cells.var_names)
    return moves.loc[effects.obs_names, effects.var_names].to_numpy()


def is_own(effects):
    return effects.obs_names.to_numpy()[:, None] == effects.var_names.to_numpy()


def guides(client):
    cells = simulated("off-target", "neighbours")
    result = screened(cells, client)
    effects, truth = result.effects, cells.uns["guides"].copy()
    truth["target"] = truth.index.str.partition("_").get_level_values(0)
    truth["works"] = truth["remaining"] < 1
    truth["has_working_sibling"] = truth.groupby("target")["works"].transform("sum") > truth["works"]
    truth["status"] = result.guides.set_index("guide")["status"]
    marks, nearby = effects.to_df("one_guide"), effects.to_df("nearby")

    stray = truth[(truth["off_target"] != "") & truth["has_working_sibling"]]
    clean = truth[(truth["off_target"] == "") & truth["has_working_sibling"]]
    beside = truth[truth["neighbour"] != ""].drop_duplicates("target")
    is_found = truly_moved(cells, effects) & (effects.layers["q"] <= 0.05) & ~is_own(effects)
    row = {
        "off-target marked": share(np.array([marks.at[g.target, g.off_target] for g in stray.itertuples()])),
        "true effects marked": share(effects.layers["one_guide"][is_found]),
        "dead called weak": share(clean.loc[~clean["works"], "status"].to_numpy() == "weak"),
        "good called weak": share(clean.loc[clean["works"], "status"].to_numpy() == "weak"),
        "neighbours marked": share(np.array([nearby.at[g.target, g.neighbour] for g in beside.itertuples()])),
        "all marked nearby": int(effects.layers["nearby"].sum()),
    }
    show("Three guides a gene, of 50 cells each", [row])


def replicates(client):
    rows = []
    for artefacts in (), ("guides",), ("wells",), ("clones",):
        cells = simulated(*artefacts, knockdowns=60)
        row = {"variation between": "".join(artefacts) or "nothing"}
        for name, options in ("allowed for", {}), ("ignored", {"guide_key": "none", "sample_key": "none"}):
            effects = screened(cells, client, **options).effects
            is_true = truly_moved(cells, effects)
            row[f"false at 0.01, {name}"] = share(effects.layers["p"][~is_true] <= 0.01)
            row[f"true findings, {name}"] = int((is_true & (effects.layers["q"] <= 0.05) & ~is_own(effects)).sum())
        rows.append(row)
    show("Variation between replicates", rows)


def escapers(client):
    cells = simulated("escapers", knockdowns=100, count_range=(3, 30))
    result = screened(cells, client)
    truth = cells.uns["guides"]
    of_guides = (truth["remaining"] < 1) * (1 - truth["escaping"])
    shares = of_guides.groupby(truth.index.str.partition("_").get_level_values(0)).mean()
    errors = (result.perturbations.set_index("perturbation")["responding_share"] - shares).dropna()
    is_null = ~truly_moved(cells, result.effects)
    row = {"shares given": len(errors), "mean error": errors.abs().mean(), "bias": errors.mean()}
    show("Cells that escape", [row | {"false at 0.01": share(result.effects.layers["p"][is_null] <= 0.01)}])


def pairs(client):
    rows = []
    for counts in (0.1, 1), (1, 30):
        # With no edges and no escape, the knockdowns' own genes and their stress add on the log scale.
        cells = simulated(knockdowns=20, pairs=60, true_edges=0, count_range=counts)
        found = screened(cells, client).combinations
        z = found.layers["interaction"] / found.layers["interaction_se"]
        rows.append({"counts": counts, "interactions at 0.01": share(np.abs(z[~np.isnan(z)]) > 2.576)})
    show("Additive pairs", rows)


def shams(client):
    """Real controls, in half of some of whose cells ten abundant genes are thinned. No other gene should move."""
    if not DATA.exists():
        return
    cells = anndata.read_h5ad(DATA / "papalexi_2021.h5ad")
    cells = cells[cells.obs["perturbation"] == "non-targeting"].copy()
    generator = np.random.default_rng(SEED)
    counts = cells.to_df().to_numpy().astype(int)
    abundant = np.argsort(-counts.mean(axis=0))[:40]
    group = generator.permutation(len(counts)) // 150
    is_touched = np.zeros((8, cells.n_vars), bool)
    for number, of_genes in enumerate(is_touched):
        of_genes[generator.choice(abundant, 10, replace=False)] = True
        responding = np.ix_(np.flatnonzero(group == number)[::2], of_genes)
        counts[responding] = generator.binomial(counts[responding], 0.15)
    obs = cells.obs[["batch", "UMI_count"]].assign(perturbation=[f"sham{g}" if g < 8 else "NT" for g in group])
    result = screened(anndata.AnnData(counts.astype(np.float32), obs, cells.var), client, targets="STAT1")
    p_values = result.effects.to_df("p").reindex(columns=cells.var_names).to_numpy()[~is_touched]
    row = {"shares": result.perturbations["responding_share"].round(2).tolist()}
    show("Shams of Papalexi's controls", [row | {"false at 0.01": share(p_values[~np.isnan(p_values)] <= 0.01)}])


SECTIONS = {"guides": guides, "replicates": replicates, "escapers": escapers, "pairs": pairs, "shams": shams}

if __name__ == "__main__":
    with local_client() as shared:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](shared)
