"""The test of the perturbations: its false effects, its power, and its findings and time beside pysceptre's.

PYTHONPATH=tests python -m benchmarks.effects [level] [power] [sceptre] [many-guides]
"""

import sys
import time
from functools import partial

import anndata
import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import wellspec
import wellspec_core as core
from benchmarks.common import DATA, SEED, each, local_client, share, show
from null_screens import Design, effects_of, p_values
from wellspec_core.unstable import GroupTests, ValueScale, memberships

MEANS = 0.02, 0.3, 3, 300
DESIGNS = {
    "20 cells": {"cells": 20, "batches": 1, "groups": 100},
    "2,000 cells, 270 batches": {"cells": 2000, "batches": 270},
    "each in one of 48 batches": {"batches": 48, "in_one_batch": True, "groups": 48},
    "300 controls": {"cells": 60, "controls": 300},
    "RNA x 0.3": {"rna": 0.3},
    "RNA x 3": {"rna": 3},
    "covariate + 2 SD": {"shift": 2},
    "normalised": {"normalised": True},
    "normalised, RNA x 0.3": {"normalised": True, "rna": 0.3},
}
LEVELS = 1e-2, 1e-3, 1e-4
GENES = 1500


def null_p_values(options, mean):
    return p_values(effects_of(Design(mean, **options), GENES, SEED)).ravel()


def level(client):
    rows, everything = [], []
    for name, options in DESIGNS.items():
        by_mean = each(client, partial(null_p_values, options), MEANS)
        everything += by_mean
        row = {"design": name, "tests": len(by_mean[0])}
        for size in LEVELS[:2]:
            row[f"at {size:g}"] = " ".join(f"{np.mean(p <= size) / size:.2f}" for p in by_mean)
        rows.append(row)
    show(f"False effects over the level, at mean counts of {MEANS}", rows)
    pooled = np.concatenate(everything)
    print(f"All {len(pooled):,}:", {size: int((pooled <= size).sum()) for size in (1e-4, 1e-5, 1e-6)})


def power(_client):
    found = p_values(effects_of(Design(0.15, cells=80, fold=0.1), 100, SEED)) <= 0.01
    print(f"\nPower at 0.01 for a 90% knockdown, 0.15 counts and 80 cells: {found.mean():.1%} of {found.size:,}")


def ours(cells, groups):
    """P-values, groups by genes. A group of controls is a sham."""
    is_control = (cells.obs["perturbation"] == "non-targeting").to_numpy()
    covariates = core.Covariates.of(depth=cells.obs["UMI_count"], factors=[cells.obs["batch"]])
    of_cell = np.full(cells.n_obs, -1)
    for number, members in enumerate(groups.values()):
        of_cell[members] = number
    members = memberships(of_cell, len(groups))
    tests = GroupTests(covariates, int(is_control.sum()), members, members[:, :0], ValueScale.COUNTS)
    z = [tests.of_values(counts, with_distances=False).z for counts in cells.to_df().to_numpy().T]
    return pd.DataFrame(core.two_sided_p(np.transpose(z)), list(groups), cells.var_names)


def theirs(cells, groups):
    from pysceptre import run_discovery_analysis

    obs = cells.obs
    batches = pd.get_dummies(obs["batch"]).to_numpy(float)
    design = np.column_stack([np.ones(len(obs)), np.log(obs["UMI_count"]), batches[:, 1:]])
    pairs = pd.MultiIndex.from_product([cells.var_names, groups], names=["response_id", "grna_target"])
    found = run_discovery_analysis(
        cells.to_df().to_numpy().T,
        list(cells.var_names),
        design,
        groups,
        pairs.to_frame(index=False),
        moi="low",
        ntc_grna_cells=cells_by(obs["guide"].where(obs["perturbation"] == "non-targeting")),
        seed=0,
    )
    return found.pivot(index="grna_target", columns="response_id", values="p_value")


def cells_by(labels):
    return {label: np.flatnonzero(labels == label) for label in labels.dropna().unique()}


def discoveries(p_table):
    """At q <= 0.05 within each perturbation, its own gene aside."""
    found = set()
    for name, row in p_table.iterrows():
        others = row.drop(name, errors="ignore").dropna()
        found |= {(name, gene) for gene in others.index[stats.false_discovery_control(others) <= 0.05]}
    return found


def sceptre(_client):
    cells = anndata.read_h5ad(DATA / "papalexi_2021.h5ad")
    cells = cells[np.argsort(cells.obs["perturbation"] != "non-targeting", kind="stable")].copy()
    groups = cells_by(cells.obs["perturbation"].where(cells.obs["perturbation"] != "non-targeting"))
    rows, found = [], []
    for name, test in ("wellspec", ours), ("pysceptre", theirs):
        with threadpool_limits(1):
            test(cells[:, ["STAT1", "JAK2"]].copy(), groups)  # Compiles any kernels.
            began = time.process_time()
            p_table = test(cells, groups)
            seconds = time.process_time() - began
        found.append(discoveries(p_table))
        rows.append({"test": name, "effects": len(found[-1]), "processor seconds": seconds})
    show(f"Papalexi, with {len(found[0] & found[1])} effects in common", rows)


def processor_seconds(client):
    return sum(client.run(time.process_time).values()) + time.process_time()


def many_guides(client):
    """Our time is that of a whole screen of one target, so it includes reading the file and writing the report."""
    from pysceptre import run_discovery_analysis

    cells = anndata.read_h5ad(DATA / "gasperini_2019.h5ad")
    quick = {"programs": 0, "max_candidates": 1, "targets": "TAF12", "null_check": False, "splits": 1}
    wellspec.screen(cells[:4000].copy(), client=client, **quick)  # Compiles any kernels.
    began = processor_seconds(client)
    result = wellspec.screen(cells, client=client, **quick)
    our_seconds = processor_seconds(client) - began

    obs, shams = cells.obs, result.guides.query("perturbation == 'non-targeting'")["guide"]
    groups = {}
    for column, names in ("perturbation", result.effects.obs_names), ("guide", shams):
        has = obs[column].astype(str).str.get_dummies("|")
        groups |= {name: np.flatnonzero(has[name]) for name in names}
    is_second_batch = obs["batch"] == obs["batch"].iloc[-1]
    design = np.column_stack(
        [np.ones(len(obs)), np.log(obs["UMI_count"]), np.log1p(obs["n_guides_all"]), is_second_batch]
    )
    genes = list(result.effects.var_names)
    pairs = pd.MultiIndex.from_product([genes, groups], names=["response_id", "grna_target"]).to_frame(index=False)
    with threadpool_limits(1):
        began = time.process_time()
        found = run_discovery_analysis(
            cells[:, genes].to_df().to_numpy().T, genes, design, groups, pairs, moi="high", seed=0
        )
        their_seconds = time.process_time() - began

    their_p = found.pivot(index="grna_target", columns="response_id", values="p_value")
    of_shams = their_p.loc[shams].to_numpy()
    our_effects, their_effects = discoveries(result.effects.to_df("p")), discoveries(their_p.drop(shams))
    seconds = result.summary["seconds"]
    rows = [
        {"test": "wellspec", "effects": len(our_effects), "shams at 0.01": result.summary["sham_check"]["rate"]},
        {
            "test": "pysceptre",
            "effects": len(their_effects),
            "shams at 0.01": share(of_shams[~np.isnan(of_shams)] <= 0.01),
        },
    ]
    show(f"Gasperini, with {len(our_effects & their_effects)} effects in common", rows)
    print("Only theirs:", {pair: float(result.effects.to_df("p").loc[pair]) for pair in their_effects - our_effects})
    print(f"Processor seconds: {our_seconds:.1f} and {their_seconds:.1f}")
    print(f"Our tests alone took {seconds['shifts'] + seconds['effects']:.1f} s")


SECTIONS = {"level": level, "power": power, "sceptre": sceptre, "many-guides": many_guides}

if __name__ == "__main__":
    with local_client() as shared:
        for section in sys.argv[1:] or SECTIONS:
            if section in ("level", "power") or DATA.exists():
                SECTIONS[section](shared)
