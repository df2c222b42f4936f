"""The K562 workflow, on a simulated file with the layout of the real one."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import stats

import wellspec
from wellspec._compute.jobs import load_cluster
from wellspec._config.manifests import load_manifest
from wellspec._config.toml_files import shipped
from wellspec._config.workflows import resolve

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def k562(tmp_path_factory):
    """The folder of fetched files, the cells, and Replogle's table."""
    folder, generator = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    cells = wellspec.simulate(genes=16, controls=900, cells_per_knockdown=400, median_count=60, seed=3)
    ids = {name: f"ENSG{at:011}" for at, name in enumerate(cells.var_names)}
    labels = cells.obs["perturbation"].astype(str)
    obs = pd.DataFrame(
        {"gem_group": generator.integers(1, 5, len(labels)), "gene": labels, "gene_id": labels.replace(ids)}
    )
    obs = obs.assign(sgID_AB=labels + "_+_123.23-P1P2|" + labels + "_-_456.23-P1P2", mitopercent=0.1)
    obs["UMI_count"] = cells.obs["UMI_count"].astype(np.float32)
    symbols = [*cells.var_names[:13], "G13"]  # The last two genes are not measured, and one symbol appears twice.
    var = pd.DataFrame({"gene_name": symbols}, pd.Index(list(ids.values())[:14], name="gene_id"))
    adata = anndata.AnnData(cells.X[:, :14], obs.rename_axis("cell_barcode"), var)
    adata.write_h5ad(folder / "k562-essential.h5ad")
    with h5py.File(folder / "k562-essential.h5ad", "a") as file:
        for group in file["obs"], file["var"]:
            group.attrs["encoding-version"] = "0.1.0"
            for name in [name for name, node in group.items() if isinstance(node, h5py.Group) and "codes" in node]:
                codes = group[f"{name}/codes"][:]
                group.require_group("__categories")
                group.move(f"{name}/categories", f"__categories/{name}")
                del group[name]
                group[f"__categories/{name}"].attrs["ordered"] = False
                group.create_dataset(name, data=codes).attrs["categories"] = group[f"__categories/{name}"].ref
    table = pd.DataFrame({"genetic perturbation": [f"{at}_{name}_P1P2_{ids[name]}" for at, name in enumerate(ids)]})
    table["Number of DEGs (anderson-darling)"] = [50] + [51] * 14 + [3]
    table["percent knockdown"] = [-0.9, -0.29, -0.3] + [-0.8] * 13
    table["number of cells (filtered)"] = [99, 99, 99, 25] + [26] * 12
    table.to_excel(folder / "replogle-table-2.xlsx", sheet_name="TabB_K562_day6_summary_stat", index=False)
    return folder, adata, table


def causalbench(adata, table, steps):
    keep = adata.obs["gene"] == "non-targeting"
    if "a" in steps:
        strong = table[(table.iloc[:, 1] > 50) & (table.iloc[:, 2] <= -0.3) & (table.iloc[:, 3] > 25)]
        adata = adata[keep | adata.obs["gene"].isin([name.split("_")[1] for name in strong.iloc[:, 0]])]
    if "b" in steps:
        counts, labels = adata.to_df(), adata.obs["gene_id"]
        limit = counts[labels == "non-targeting"].quantile(0.1)
        adata = adata[[gene not in counts or counts.at[cell, gene] <= limit[gene] for cell, gene in labels.items()]]
    adata = adata.copy()
    scanpy.pp.normalize_total(adata)
    scanpy.pp.log1p(adata)
    sizes = adata.obs["gene_id"].value_counts()
    return adata[:, adata.var_names.isin(sizes.index[sizes > 100])] if "d" in steps else adata


def assert_same_cells(result, expected):
    values, labels = expected.to_df(), expected.obs["gene_id"]
    assert (result.summary["counts"]["cells"], result.summary["counts"]["genes"]) == expected.shape
    assert len(result.edges)
    for edge in result.edges.itertuples():
        treated, controls = (values.loc[labels == label, edge.target] for label in (edge.predictor, "non-targeting"))
        assert edge.n_forward == len(treated)
        if len(treated):
            assert edge.observed_shift == pytest.approx(treated.mean() - controls.mean(), abs=1e-5)
            assert edge.forward_p == pytest.approx(stats.mannwhitneyu(treated, controls).pvalue, rel=0.01)


@pytest.mark.parametrize("step", ["", "a", "b", "d"])
def test_each_step_matches_its_transcription(k562, screen, step):
    folder, adata, table = k562
    options = {"a": {"strong_perturbations": folder / "replogle-table-2.xlsx"}, "b": {"knockdown_quantile": 0.1}}
    if step == "d":
        own = [np.flatnonzero(adata.obs["gene"] == gene) for gene in ("G01", "G02")]
        adata, options["d"] = (
            adata[np.delete(np.arange(len(adata)), [*own[0][100:], *own[1][101:]])],
            {"knockdown_cells_above": 100},
        )
    assert_same_cells(screen(adata.copy(), method="paper", **options.get(step, {})), causalbench(adata, table, step))


def test_the_papers_workflow_runs_by_name(k562, screen, tmp_path, monkeypatch):
    folder, adata, table = k562
    monkeypatch.setenv("WELLSPEC_DATA", str(folder))
    result, expected = screen("k562-paper", tmp_path), causalbench(adata, table, "abd")
    assert_same_cells(result, expected)
    always = (expected[expected.obs["gene"] == "non-targeting"].X > 0).all(axis=0)
    assert result.targets.loc[result.targets["status"] != "skipped", "gene"].tolist() == list(
        expected.var_names[always]
    )
    assert f"cells: {len(expected):,} against 162,751" in repr(result)
    listed = [t for t, own in result.edges.groupby("target") if len(own) > 1 and (own["reverse_p"] > 0.01).any()]
    table1 = pd.read_csv(tmp_path / "table1.csv")
    assert listed
    assert table1["splits"].tolist() == result.edges.loc[result.edges["target"].isin(listed), "selected_count"].tolist()


def test_every_shipped_file_is_valid():
    assert set(shipped("workflows")) == {"k562-paper", "k562-all-genes", "rpe1", "k562-genome-wide"}
    for name in shipped("workflows"):
        method = resolve(name, {"input": "a", "strong_perturbations": "b"}).settings.method
        assert method == ("paper" if name == "k562-paper" else "calibrated")
    assert all(load_manifest(name).unchecked for name in shipped("data_manifests"))
    assert [load_cluster(name).system for name in shipped("workflows/clusters")] == ["lsf", "pbs", "sge", "slurm"]


def test_flags_override_a_workflow_and_its_mistakes_are_named(refusal, tmp_path, monkeypatch):
    (tmp_path / "cells.h5ad").touch()
    (workflow := tmp_path / "mine.toml").write_text('input = "cells.h5ad"\nalpha-tilde = 0.1\nsplits = 3')
    request = resolve(workflow, {"splits": "7"})
    assert (request.data, request.settings.alpha_tilde, request.settings.splits) == (
        str(tmp_path / "cells.h5ad"),
        0.1,
        7,
    )
    workflow.write_text('input = "cells.h5ad"\nmetod = "paper"')
    assert "did you mean 'method'" in refusal("inspect", workflow)
    monkeypatch.setenv("WELLSPEC_DATA", str(tmp_path))
    assert "wellspec fetch k562-genome-wide" in refusal("inspect", "k562-genome-wide")


def test_a_run_folder_named_after_a_data_set_is_not_taken_for_it(tmp_path, monkeypatch):
    monkeypatch.setenv("WELLSPEC_DATA", str(tmp_path))
    (tmp_path / "rpe1.h5ad").touch()
    (tmp_path / "rpe1").mkdir()
    workflow = tmp_path / "mine.toml"
    workflow.write_text('input = "rpe1"')
    assert resolve(workflow, {}).data == str(tmp_path / "rpe1.h5ad")
    workflow.write_text('input = "./rpe1"')
    assert resolve(workflow, {}).data == str(tmp_path / "rpe1")
