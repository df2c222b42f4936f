import csv

import anndata
import h5py
import networkx
import numpy as np
import pandas as pd
import pytest
import scanpy

import wellspec

pytestmark = pytest.mark.slow


def test_a_result_survives_h5ad_and_graphml(small, finished, tmp_path):
    result, adata = wellspec.load(finished), small[:, ::-1].copy()
    result.to_anndata(adata)
    adata.write_h5ad(tmp_path / "out.h5ad")
    back = anndata.read_h5ad(tmp_path / "out.h5ad")
    result.to_graphml(tmp_path / "out.graphml")
    graph = networkx.read_graphml(tmp_path / "out.graphml")
    assert list(back.var["wellspec_status"][::-1]) == list(result.targets["status"])
    assert len(back.uns["wellspec"]["edges"]) == graph.number_of_edges() == len(result.edges) > 0
    for edge in result.edges.itertuples():
        at = tuple(back.var_names.get_indexer([edge.predictor, edge.target]))
        assert back.varp["wellspec_effect"][at] == graph.edges[edge.predictor, edge.target]["effect"] == edge.effect
        assert back.varp["wellspec_well_specified"][at] == (edge.verdict == "well_specified")


def test_knockdown_verdicts_and_perturbations_are_exported(realistic, realistic_cells, tmp_path):
    adata = realistic_cells[:, ::-1].copy()
    realistic.to_anndata(adata)
    adata.write_h5ad(tmp_path / "out.h5ad")
    back = anndata.read_h5ad(tmp_path / "out.h5ad")
    realistic.to_graphml(tmp_path / "out.graphml")
    graph = networkx.read_graphml(tmp_path / "out.graphml")
    for verdict in "confirmed", "contradicted":
        edges = realistic.edges[realistic.edges["knockdown_verdict"] == verdict]
        expected = set(zip(edges["predictor"], edges["target"], strict=True))
        rows, columns = back.varp[f"wellspec_{verdict}"].nonzero()
        assert expected
        assert set(zip(back.var_names[rows], back.var_names[columns], strict=True)) == expected
        assert {(one, other) for one, other, kind in graph.edges(data="evidence") if kind == verdict} == expected
    cells = realistic.perturbations.set_index("perturbation")["n_cells"]
    assert back.uns["wellspec"]["perturbations"]["n_cells"].tolist() == cells.tolist()
    assert {gene: count for gene, count in graph.nodes(data="n_cells") if count} == {
        gene: count for gene, count in cells.items() if gene in graph
    }


def test_scanpy_can_use_the_programs_of_reordered_cells(realistic, realistic_cells):
    adata = realistic_cells[::-3, ::-1].copy()
    realistic.to_anndata(adata)
    scores, loadings = adata.obsm["X_wellspec_programs"], adata.varm["wellspec_programs"]
    strongest = np.abs(loadings[:, 0]).argmax()
    top_gene = adata.var_names[strongest]
    assert top_gene == realistic.summary["programs"][0]["top_genes"][0]["gene"]
    expression = np.log1p(adata[:, top_gene].X[:, 0]) - np.log(adata.obs["UMI_count"])
    assert np.corrcoef(expression, adata.obs["wellspec_program_1"])[0, 1] * np.sign(loadings[strongest, 0]) > 0.5
    assert np.isfinite(scores).all()
    scanpy.tl.dendrogram(adata, "perturbation", use_rep="X_wellspec_programs")
    ax = scanpy.pl.embedding(adata, "wellspec_programs", color="wellspec_program_1", show=False)
    assert len(ax.collections[0].get_offsets()) == adata.n_obs


def test_cells_that_were_not_scored_are_empty(realistic, realistic_cells):
    adata = realistic_cells[:4].copy()
    adata.obs_names = pd.Index(["stranger", *adata.obs_names[1:]])
    realistic.to_anndata(adata)
    assert adata.obs["wellspec_scored"].tolist() == [False, True, True, True]
    assert np.isnan(adata.obsm["X_wellspec_programs"][0]).all()
    effects = realistic.effects.copy()
    realistic.to_anndata(effects)
    assert (list(effects.obsm), list(effects.varm)) == ([], ["wellspec_programs"])


@pytest.mark.parametrize("name", ["effects.h5ad", "programs.h5ad"])
def test_the_h5ad_files_hold_only_elements_that_anndata_0_10_reads(realistic_folder, name):
    known = {None, "anndata", "array", "categorical", "dataframe", "dict", "string", "string-array", "numeric-scalar"}
    found = set()
    with h5py.File(realistic_folder / name) as file:
        file.visititems(lambda _, element: found.add(element.attrs.get("encoding-type")))
    assert {"array", "dataframe"} <= found <= known


def test_control_characters_in_names_break_no_file(small, screen, tmp_path):
    names = ["a\r=1+1", "b\x0bc", "d\r\ne", 'f"\r\n"g', "h\ni", "j\x1bk", "l\x85m", "n\ufffeo"]
    small.var_names = names
    result = screen(small, tmp_path)
    with open(tmp_path / "targets.csv", newline="", encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)] == ["gene", *names]
    assert wellspec.load(tmp_path) == result

    result.to_graphml(tmp_path / "out.graphml")
    graph = networkx.read_graphml(tmp_path / "out.graphml")
    assert graph.number_of_edges() == len(result.edges)
    assert graph.nodes["b\\x0bc"]["name"] == "b\\x0bc"
