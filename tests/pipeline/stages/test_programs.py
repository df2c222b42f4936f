import errno
import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wellspec
import wellspec_core as core
from faults import Faults
from helpers import computed, finish, start, tables
from wellspec._cli import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def adata():
    sizes = {"genes": 110, "controls": 2500, "cells_per_knockdown": 60, "knockdowns": 30, "count_range": (10, 40)}
    return wellspec.simulate(realistic=True, true_edges=0, seed=5, **sizes)


@pytest.fixture(scope="module")
def cells_file(adata, tmp_path_factory):
    path = tmp_path_factory.mktemp("cells") / "cells.h5ad"
    adata.write_h5ad(path)
    return path


@pytest.fixture(scope="module")
def folder(adata, cells_file, screen, tmp_path_factory):
    out = tmp_path_factory.mktemp("programs")
    screen(cells_file, out, targets=list(adata.var_names[:40]))
    return out


def test_edges_that_programs_make_stay_listed_and_are_not_called(folder):
    result = wellspec.load(folder)
    edges = result.edges
    assert len(edges) > 50
    assert not (edges["verdict"] == "well_specified").any()
    assert (edges["reason"] == "shared programs explain it").mean() > 0.9
    assert edges["program_share"].median() > 0.8
    assert edges["effect"].abs().median() < 0.2
    assert not result.summary["warnings"]


def test_the_programs_are_the_simulated_ones_and_stress_moves_its_own(adata, folder):
    result = wellspec.load(folder)
    followed = {}
    for program in result.summary["programs"]:
        (name,) = set(adata.var.loc[[gene["gene"] for gene in program["top_genes"][:5]], "program"])
        followed[name] = program
    assert len(result.summary["programs"]) == 5  # The cell cycle has two dimensions.
    assert set(followed) == {"cell cycle", "stress", "growth", "rare state"}
    stressing = set(adata.var_names[adata.var["knockdown_stresses"]])
    assert stressing
    assert stressing <= {mover["perturbation"] for mover in followed["stress"]["moved_by"]}
    scores = result.programs.to_df()[followed["stress"]["name"]]
    of_labels = dict(list(scores.groupby(result.programs.obs["label"], observed=True)))
    of_controls = of_labels.pop("non-targeting")
    p_values = [stats.mannwhitneyu(of_cells, of_controls).pvalue for of_cells in of_labels.values()]
    by_scipy = {name for name, q in zip(of_labels, stats.false_discovery_control(p_values), strict=True) if q <= 0.05}
    assert [mover["perturbation"] in stressing for mover in followed["stress"]["moved_by"]][: len(stressing)] == [
        True
    ] * len(stressing)
    assert {mover["perturbation"] for mover in followed["stress"]["moved_by"]} == by_scipy
    assert list(result.programs.obs_names) == list(adata.obs_names)
    np.testing.assert_allclose(result.programs.X[result.programs.obs["is_control"]].std(axis=0), 1, rtol=1e-3)


def test_the_programs_are_written_and_read_where_files_cannot_be_locked(adata, cells_file, folder, tmp_path):
    faults = Faults(tmp_path / "shared", tmp_path)
    out = shutil.copytree(folder, faults.folder / "out")
    environment = faults.environment(rate=0.02, flock_errno=errno.ENOLCK)
    options = ["--splits", 2, "--no-null-check", "--targets", ",".join(adata.var_names[:40])]
    finish(start("run", cells_file, "--out", out, *options, env=environment))
    assert computed(out) == {}
    finish(start("report", out, env=environment))
    np.testing.assert_array_equal(wellspec.load(out).programs.X, wellspec.load(folder).programs.X)


def test_programs_come_from_all_genes_and_the_null_check_keeps_them(adata, folder, screen):
    whole = wellspec.load(folder)
    genes = [gene["gene"] for gene in whole.summary["programs"][0]["top_genes"][:4]]
    result = screen(adata, genes=genes, null_check=True)
    np.testing.assert_allclose(result.programs.X, whole.programs.X, atol=0.01)
    assert set(result.edges["reason"]) == {"shared programs explain it"}
    assert result.summary["null_check"]["without_edges"] == {
        "edges": len(result.edges),
        "calls": 0,
        "expected_calls": 0,
    }
    without = screen(adata, genes=genes, programs=0)
    assert (without.summary["programs"], without.programs) == ([], None)
    assert without.edges["program_share"].isna().all()
    assert len(screen(adata, genes=genes, programs=2).summary["programs"]) == 2


def test_a_network_of_strong_edges_is_no_program():
    generator = np.random.default_rng(0)
    values = generator.normal(size=(120, 4000))
    for gene in range(120):
        if gene % 6:
            values[gene] = 0.8 * values[gene - 1] + 0.6 * values[gene]
    assert core.program_weights(np.corrcoef(values), 4000).shape == (120, 0)
    hidden = generator.normal(size=4000)
    values[::6] += hidden
    weights = core.program_weights(np.corrcoef(values), 4000)
    scores = pd.DataFrame(values.T).apply(lambda gene: gene / gene.std()).to_numpy() @ weights
    assert weights.shape == (120, 1)
    assert np.corrcoef(scores[:, 0], hidden)[0, 1] > 0.7


def test_a_small_panel_is_said_to_be_too_small(finished):
    assert "too few to tell a shared program from an edge" in " ".join(wellspec.load(finished).summary["warnings"])


def test_inspect_counts_the_genes_within_reach(tmp_path, capsys):
    adata = wellspec.simulate(realistic=True, genes=40, controls=3000, cells_per_knockdown=0, count_range=(30, 60))
    adata.X[:, :15] = np.random.default_rng(0).binomial(adata.X[:, :15].astype(int), 0.003)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    assert main(["inspect", str(tmp_path / "cells.h5ad")]) == 0
    assert "possible between about 25 genes" in capsys.readouterr().out


@pytest.mark.parametrize("seed", [3, 4])
def test_clusters_of_strong_edges_are_not_taken_along_with_the_programs(seed):
    """In these two networks a weak component has followers, and so twelve are rotated."""
    sizes = {"genes": 160, "controls": 10_000, "cells_per_knockdown": 0, "true_edges": 80, "count_range": (50, 300)}
    cells = wellspec.simulate(realistic=True, seed=seed, **sizes)
    covariates = core.Covariates.of(depth=cells.obs["UMI_count"], factors=[cells.obs["batch"]])
    correlations = np.corrcoef(core.adjusted_expression(cells.X, covariates, is_counts=True).T)
    weights = core.program_weights(correlations, len(cells))
    assert weights.shape[1] in (5, 6)  # A regulator with many descendants counts as a program.
    np.testing.assert_allclose(weights.T @ correlations @ weights, np.eye(weights.shape[1]), atol=1e-6)


def test_every_output_of_a_subset_is_that_of_a_file_cut_beforehand(adata, screen, tmp_path):
    """The cells left out are most of the file, and of a line whose genes are at other levels."""
    others = adata[np.tile(np.arange(adata.n_obs), 2)].copy()
    others.X *= np.random.default_rng(0).choice([0, 1, 60], adata.n_vars)
    others.obs_names = [f"other{cell}" for cell in range(others.n_obs)]
    mixed = anndata.concat({"major": others, "minor": adata}, label="line")
    options = {"targets": list(adata.var_names[:5]), "null_check": True}
    subset = screen(mixed, tmp_path / "subset", subset="line=minor", **options)
    cut = screen(mixed[mixed.obs["line"] == "minor"].copy(), tmp_path / "cut", **options)

    assert tables(tmp_path / "subset") == tables(tmp_path / "cut")
    pd.testing.assert_frame_equal(subset.programs.to_df(), cut.programs.to_df(), atol=1e-5)
    pd.testing.assert_frame_equal(subset.programs.obs, cut.programs.obs)
    for layer in None, *cut.effects.layers:
        pd.testing.assert_frame_equal(subset.effects.to_df(layer), cut.effects.to_df(layer), check_exact=True)
    assert subset.sketches == cut.sketches
    about_the_file = {"input", "counts", "cache", "settings", "decisions", "seconds"}
    for name in cut.summary.keys() - about_the_file:
        assert subset.summary[name] == cut.summary[name], name
