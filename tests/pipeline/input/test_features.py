import tracemalloc

import anndata
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tool_outputs import GENE_IDS, GENES, GUIDES, as_anndata, assert_holds, make_cells, read, values_of, write_mtx
from wellspec import InputError
from wellspec._config.settings import Settings
from wellspec._input.formats.detect import open_input
from wellspec._input.labels import NO_CALL

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")

CELLS = make_cells(1)
TARGETS = np.array(["GATA1", "MYC", "NTC", "NTC"])[CELLS.guide]


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("is_saved", [False, True])
def test_guides_and_antibodies_among_the_genes_are_not_genes(convert, is_saved, tmp_path, monkeypatch):
    monkeypatch.setattr("wellspec._input.source._SCAN_VALUES", 250)
    adata = as_anndata(CELLS, convert)[:, [4, 0, 1, 5, 8, 2, 6, 7, 3]].copy()
    adata.write_h5ad(tmp_path / "in.h5ad")
    assert_holds(read(tmp_path / "in.h5ad" if is_saved else adata), CELLS)


def test_other_features_change_nothing_in_the_result(screen, tmp_path):
    adata = as_anndata(CELLS, sparse.csr_matrix)
    adata.obs["target_gene"] = TARGETS
    adata.write_h5ad(tmp_path / "in.h5ad")
    with_others = screen(tmp_path / "in.h5ad")
    genes_only = screen(adata[:, GENES].copy())
    pd.testing.assert_frame_equal(with_others.perturbations, genes_only.perturbations)
    pd.testing.assert_frame_equal(with_others.targets, genes_only.targets)


@pytest.mark.parametrize("column", ["feature_types-0", "kind"])
def test_types_are_found_by_their_values(column):
    adata = as_anndata(CELLS)
    adata.var.columns = [column]
    assert_holds(read(adata), CELLS)


def test_biotypes_are_all_genes():
    adata = as_anndata(CELLS)
    adata.var = pd.DataFrame(
        {"feature_type": ["protein_coding", "lncRNA"] * 2 + ["gRNA"] * 4 + ["ADT"]}, index=adata.var_names
    )
    assert_holds(read(adata), CELLS)


def test_raw_loses_the_features_that_var_marks():
    adata = as_anndata(CELLS)
    adata.raw = anndata.AnnData(adata.X, var=adata.var[[]])
    assert_holds(read(adata, layer="raw"), CELLS)


def test_guides_are_called_from_the_layer_of_counts():
    adata = as_anndata(CELLS)
    adata.layers["counts"], adata.X = adata.X, np.log1p(adata.X) / 2
    assert_holds(read(adata), CELLS)


def test_unmarked_guides_are_named_in_a_warning():
    adata = as_anndata(CELLS)[:, :5].copy()
    adata.var = pd.DataFrame(index=["SGK1", "GRN", "NT5E", "CD71_TotalSeqB", "sgGATA1"])
    (warning,) = read(adata, observational=True).source.warnings
    assert "('CD71_TotalSeqB', 'sgGATA1')" in warning


@pytest.mark.parametrize("column", ["target_gene", "my_calls"])
def test_the_cells_own_labels_come_before_our_rule(column):
    adata = as_anndata(CELLS)
    adata.obs[column] = ["unassigned"] * 10 + list(TARGETS[10:])
    experiment = read(adata)
    assert list(experiment.roles) == [NO_CALL] * 10 + list(CELLS.roles[10:])
    assert "feature_call" not in experiment.source.obs


def test_an_arm_called_control_is_not_taken_for_labels():
    adata = as_anndata(CELLS)
    adata.obs["condition"] = ["control", "stimulated"] * 60
    source, _ = open_input(adata, Settings())
    assert list(source.obs["feature_call"]) == [GUIDES[guide] for guide in CELLS.guide]


@pytest.mark.parametrize("control", ["non-targeting_00641", "non-targeting|1", None])
def test_igvf_assignments_and_targets_come_before_our_rule(control, tmp_path):
    obs = pd.DataFrame(index=CELLS.barcodes)
    genes = anndata.AnnData(CELLS.counts, obs, pd.DataFrame({"symbol": GENES}, GENE_IDS))
    targets = {
        "intended_target_name": [GENE_IDS[0], GENE_IDS[2], control, control],
        "targeting": [True] * 2 + [False] * 2,
    }
    guides = anndata.AnnData(CELLS.guide_counts, obs, pd.DataFrame(targets, [f"chr9:{at}(+)" for at in range(4)]))
    assignment = np.eye(4)[CELLS.guide]
    assignment[:10] = 0
    guides.layers["guide_assignment"] = sparse.csr_matrix(assignment)
    mudata.MuData({"gene": genes, "guide": guides[::-1].copy()}).write(tmp_path / "in.h5mu")
    assert list(read(tmp_path / "in.h5mu").roles) == [NO_CALL] * 10 + list(CELLS.roles[10:])


def test_with_labels_the_guide_counts_are_not_read(tmp_path):
    write_mtx(tmp_path, CELLS)
    (tmp_path / "matrix.mtx.gz").write_text("9 120 1\nunreadable\n")
    pd.DataFrame({"cell": CELLS.barcodes, "gene": TARGETS}).to_csv(tmp_path / "calls.csv", index=False)
    source, _ = open_input(tmp_path, Settings(labels=tmp_path / "calls.csv"))
    assert list(source.obs["gene"]) == list(TARGETS)
    with pytest.raises(InputError, match="cannot be read"):
        open_input(tmp_path, Settings())


def test_calling_guides_holds_little_of_the_matrix(tmp_path, monkeypatch):
    monkeypatch.setattr("wellspec._input.source._SPARSE_SCAN_VALUES", 50_000)
    cells, genes = 2000, 1000
    guide_counts = 9 * np.eye(4)[np.arange(cells) % 4]
    matrix = sparse.csr_matrix(np.hstack([np.ones((cells, genes)), guide_counts]), dtype=np.float32)
    types = ["Gene Expression"] * genes + ["CRISPR Guide Capture"] * 4
    var = pd.DataFrame({"feature_types": types}, [f"G{gene}" for gene in range(genes)] + GUIDES)
    anndata.AnnData(matrix, var=var).write_h5ad(tmp_path / "in.h5ad")
    tracemalloc.start()
    source, _ = open_input(tmp_path / "in.h5ad", Settings())
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert list(source.obs["feature_call"]) == GUIDES * (cells // 4)
    assert peak_bytes < 2 * matrix.nnz  # The matrix takes 8 bytes for each.


@pytest.mark.parametrize("string_type", ["S20", h5py.string_dtype()])
def test_loom_is_read_with_its_attributes_and_layers(string_type, tmp_path):
    texts = {
        "row_attrs/Gene": GENES,
        "row_attrs/Accession": GENE_IDS,
        "col_attrs/CellID": CELLS.barcodes,
        "col_attrs/gene": [GENE_IDS[0] if target == "GATA1" else target for target in TARGETS],
        "col_attrs/note": ["5 &#181;M"] * 120,
    }
    with h5py.File(tmp_path / "in.loom", "w") as file:
        file["matrix"] = CELLS.counts.T
        file["layers/spliced"] = CELLS.counts.T // 2
        file["col_attrs/umap"] = np.zeros((120, 2))
        for name, strings in texts.items():
            file[name] = np.array([str(text) for text in strings], string_type)
    experiment = read(tmp_path / "in.loom")
    assert_holds(experiment, CELLS)
    assert experiment.source.obs.loc[CELLS.barcodes[0], "note"] == "5 \u00b5M"
    np.testing.assert_array_equal(values_of(read(tmp_path / "in.loom", layer="spliced")), CELLS.counts // 2)


@pytest.mark.parametrize("name", ["replicate", "Donor", "n_genes", "passage"])
@pytest.mark.parametrize("genes_in_rows", [False, True])
def test_a_numeric_annotation_of_a_table_is_no_gene(name, genes_in_rows, tmp_path):
    table = pd.DataFrame(CELLS.counts, CELLS.barcodes, GENES)
    table.insert(0, "gene", TARGETS)
    table.insert(0, name, 1)
    (table.T if genes_in_rows else table).to_csv(tmp_path / "in.csv")
    experiment = read(tmp_path / "in.csv")
    assert_holds(experiment, CELLS)
    assert name in experiment.source.obs


def test_datlingers_table_has_annotations_for_a_header(tmp_path):
    conditions = ["stimulated", "unstimulated"] * 60
    rows = {"condition": conditions, "replicate": [1, 2, 3] * 40, "cell": CELLS.barcodes, "gene": TARGETS}
    rows |= {"GENE": [""] * 120} | dict(zip(GENES, CELLS.counts.T, strict=True))
    pd.DataFrame(rows).T.to_csv(tmp_path / "in.csv.gz", header=False)
    experiment = read(tmp_path / "in.csv.gz")
    assert_holds(experiment, CELLS)
    assert list(experiment.source.obs.index) == list(CELLS.barcodes)
    assert list(experiment.source.obs["condition"]) == conditions


@pytest.mark.parametrize(
    ("genes", "warnings"), [([*GENES[:3], "egfp"], 1), (["wg", "ftz", "eve", "Notch"], 0), (["n-R5s1", *GENES[1:]], 0)]
)
def test_genes_in_lower_case_stay_genes(genes, warnings, tmp_path):
    pd.DataFrame(CELLS.counts, CELLS.barcodes, genes).to_csv(tmp_path / "in.csv")
    experiment = read(tmp_path / "in.csv", observational=True)
    assert experiment.genes.names == genes
    assert len(experiment.source.warnings) == warnings
