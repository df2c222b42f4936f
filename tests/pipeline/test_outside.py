"""Screens of cells that do not share the method's assumptions."""

import anndata
import numpy as np
import pytest

import wellspec
from helpers import DATA, needs_data
from wellspec._simulation.simulator import true_relation


def test_kinetic_counts_are_bursty_and_knockdowns_act_with_the_edges_signs():
    cells = wellspec.simulate(kinetic=True, genes=15, controls=1500, cells_per_knockdown=200, count_range=(10, 30))
    rates = cells.to_df().div(cells.obs["UMI_count"], axis=0)
    means = rates.groupby(cells.obs["perturbation"], observed=True).mean()
    log2fc = np.log2(means.loc[cells.var_names] / means.loc["non-targeting"]).to_numpy()
    edges, moves = cells.varp["true_edges"].toarray(), cells.varp["true_moves"].toarray()
    worked = cells.var["knockdown_worked"].to_numpy()

    assert set(np.unique(edges)) == {-1, 0, 1}
    assert (log2fc.diagonal()[worked] < -0.3).all()
    direct = (edges != 0) & worked[:, None]
    assert np.mean(np.sign(log2fc[direct]) == -edges[direct]) > 0.8
    assert np.median(np.abs(log2fc[~moves])) < 0.1
    roots = cells[cells.obs["perturbation"] == "non-targeting", ~edges.any(axis=0)].X
    assert (roots.var(axis=0) > 2 * roots.mean(axis=0)).all()


def test_a_hub_keeps_more_targets_than_its_blanket_holds_and_ranks_as_their_source(screen):
    generator = np.random.default_rng(0)
    hub = generator.normal(size=(1500, 1))
    values = np.hstack([hub, 0.6 * hub + generator.normal(size=(1500, 12))])
    result = screen(anndata.AnnData(values), observational=True, splits=1)
    edges = result.edges
    assert (edges["predictor"] == "0").sum() == 12
    assert (edges["target"] == "0").sum() == 5
    assert set(edges.nsmallest(12, "rank")["predictor"]) == {"0"}
    assert result.targets["blanket_agreement"][0] == pytest.approx(5 / 12)


@needs_data
def test_aguirres_edges_are_not_called_in_reverse(screen):
    cells = anndata.read_h5ad(DATA / "simulated/aguirre_deep.h5ad")
    cells.varp["true_edges"] = cells.varp["direct"]
    edges = screen(cells[cells.obs["perturbation"] == "non-targeting"], targets=cells.var_names[:12], splits=1).edges
    relations = true_relation(edges, cells)
    reverse_verdicts, true_verdicts = edges["verdict"][relations == "reversed"], edges["verdict"][relations == "true"]
    # On the log scale alone, over a third of the first are called and two thirds of the second rejected.
    assert (reverse_verdicts == "well_specified").mean() < 0.1
    assert (true_verdicts == "not_well_specified").mean() < 0.25


@needs_data
def test_tap_seq_has_no_edge_once_its_genes_are_shuffled_at_like_depth(screen):
    cells = anndata.read_h5ad(DATA / "schraivogel_tapseq.h5ad")
    cells = cells[cells.obs["perturbation"] == "non-targeting"].copy()
    generator = np.random.default_rng(2)
    by_depth = np.argsort(cells.X.sum(axis=1), kind="stable")
    strata = np.arange(len(cells)) // 20
    for counts in cells.X.T:
        counts[by_depth] = counts[by_depth[np.lexsort((generator.random(len(cells)), strata))]]
    assert set(screen(cells, splits=1).edges["verdict"]) == {"inconclusive"}
