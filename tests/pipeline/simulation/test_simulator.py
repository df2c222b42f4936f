import anndata
import numpy as np
import pytest

import wellspec
from wellspec._cli import main


def test_the_realistic_screen_has_k562s_spread_of_counts():
    adata = wellspec.simulate(realistic=True, genes=1000, controls=500, cells_per_knockdown=0)
    means = adata.X.mean(axis=0)
    for least, genes in (1, 1569), (5, 300), (30, 72):
        assert np.mean(means >= least) == pytest.approx(genes / 8563, rel=0.25)
    assert np.mean(adata.var["program"] != "none") > 0.7


def test_the_stored_truth_is_what_the_cells_show(tmp_path):
    sizes = ["--genes", "20", "--controls", "6000", "--cells-per-knockdown", "2000", "--count-range", "30,60"]
    assert main(["simulate", str(tmp_path / "s.h5ad"), "--realistic", "--true-edges", "15", *sizes]) == 0
    adata = anndata.read_h5ad(tmp_path / "s.h5ad")
    rates = adata.to_df().div(adata.obs["UMI_count"], axis=0).groupby(adata.obs["perturbation"], observed=True)
    seen = np.log2(rates.mean().loc[adata.var_names] / rates.mean().loc["non-targeting"])
    relative_error = rates.sem() / rates.mean()
    error = np.sqrt(relative_error.loc[adata.var_names] ** 2 + relative_error.loc["non-targeting"] ** 2) / np.log(2)
    assert (np.abs(seen - adata.varp["true_log2fc"].toarray()) < 4.5 * error).all().all()
    direct = adata.varp["true_edges"].toarray() != 0
    worked = adata.var["knockdown_worked"].to_numpy()
    assert direct.sum() == 15
    assert adata.varp["true_moves"].toarray()[worked][direct[worked]].all()
    in_memory = wellspec.simulate(
        realistic=True, genes=20, controls=6000, cells_per_knockdown=2000, count_range=(30, 60), true_edges=15
    )
    assert (in_memory.X == adata.X).all()
    assert in_memory.obs["UMI_count"].tolist() == adata.obs["UMI_count"].tolist()


def test_sizes_that_cannot_be_drawn_are_refused(tmp_path, refusal):
    assert "add --realistic" in refusal("simulate", tmp_path / "s.h5ad", "--batches", 3)
    assert "the lower first" in refusal("simulate", tmp_path / "s.h5ad", "--realistic", "--count-range", "30,3")
