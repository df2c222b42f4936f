import os
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from tool_outputs import GENE_IDS, GENES, GUIDES, assert_holds, make_cells, read, values_of, write_h5, write_mtx
from wellspec import InputError
from wellspec._input.labels import CONTROL, NO_CALL

FIRST, SECOND, DROPLETS = make_cells(1), make_cells(2), make_cells(3)


def count(root, cells):
    for name, barcodes in ("filtered", cells), ("raw", cells + DROPLETS):
        write_mtx(root / f"outs/{name}_feature_bc_matrix", barcodes)
        write_h5(root / f"outs/{name}_feature_bc_matrix.h5", barcodes)


def only_h5(root, cells):
    write_h5(root / "outs/filtered_feature_bc_matrix.h5", cells)
    write_mtx(root / "outs/raw_feature_bc_matrix", cells + DROPLETS)


def version_2(root, cells):
    write_mtx(root / "outs/filtered_gene_bc_matrices/hg19", cells)
    write_h5(root / "outs/filtered_gene_bc_matrices_h5.h5", cells)
    write_mtx(root / "outs/raw_gene_bc_matrices/hg19", cells + DROPLETS)


def flex(root, cells):
    write_mtx(root / "sample_filtered_feature_bc_matrix", cells)
    write_h5(root / "sample_filtered_feature_bc_matrix.h5", cells)
    write_mtx(root / "sample_raw_feature_bc_matrix", cells + DROPLETS)
    write_h5(root / "sample_raw_probe_bc_matrix.h5", cells + DROPLETS)


def multi(root, cells):
    flex(root / "outs/per_sample_outs/sample/count", cells)
    write_mtx(root / "outs/multi/count/raw_feature_bc_matrix", cells + DROPLETS)


def aggr(root, cells):
    write_mtx(root / "outs/count/filtered_feature_bc_matrix", cells)
    write_h5(root / "outs/count/filtered_feature_bc_matrix.h5", cells)


def starsolo(root, cells):
    for feature, factor in ("Gene", 1), ("GeneFull", 2):
        counted = replace(cells, counts=cells.counts * factor)
        write_mtx(root / f"Solo.out/{feature}/filtered", counted)
        write_mtx(root / f"Solo.out/{feature}/raw", counted + DROPLETS)
    write_mtx(root / "Solo.out/SJ/raw", cells + DROPLETS)


def write_parse(folder, cells):
    folder.mkdir(parents=True)
    io.mmwrite(folder / "count_matrix.mtx", sparse.coo_matrix(cells.counts))
    genes = pd.DataFrame({"gene_id": GENE_IDS, "gene_name": GENES, "genome": "hg38"})
    genes.to_csv(folder / "all_genes.csv", index=False)
    metadata = pd.DataFrame({"bc_wells": cells.barcodes, "sample": "s1", "tscp_count": cells.counts.sum(axis=1)})
    metadata.to_csv(folder / "cell_metadata.csv", index=False)


def parse(root, cells):
    for sample in "all-sample", "s1":
        write_parse(root / sample / "DGE_filtered", cells)
        write_parse(root / sample / "DGE_unfiltered", cells + DROPLETS)
    write_parse(root / "all-sample/guide_RNAs_filtered", cells)
    calls = pd.DataFrame({"bc_wells": cells.barcodes, "guide": np.array(GUIDES)[cells.guide]})
    calls.to_csv(root / "all-sample/guide_RNAs_filtered/guide_assignment.csv", index=False)


LAYOUTS = [count, only_h5, version_2, flex, multi, aggr, starsolo, parse]


@pytest.mark.parametrize("write", LAYOUTS)
def test_a_pipelines_root_gives_each_filtered_cell_once(write, tmp_path):
    write(tmp_path, FIRST)
    experiment = read(tmp_path)
    assert_holds(experiment, FIRST)
    assert experiment.source.warnings == []


@pytest.mark.parametrize("write", LAYOUTS)
def test_a_folder_of_runs_gives_batches(write, tmp_path):
    write(tmp_path / "a", FIRST)
    write(tmp_path / "b", SECOND)
    experiment = read(tmp_path)
    assert_holds(experiment, FIRST + SECOND)
    assert list(experiment.source.obs["batch"]) == ["a"] * 120 + ["b"] * 120


def test_samples_in_one_folder_go_by_their_prefixes(tmp_path):
    write_mtx(tmp_path, FIRST, "GSM1_filtered_")
    write_mtx(tmp_path, FIRST + DROPLETS, "GSM1_raw_")
    write_mtx(tmp_path, SECOND, "GSM2_filtered_")
    experiment = read(tmp_path)
    assert_holds(experiment, FIRST + SECOND)
    assert set(experiment.source.obs["batch"]) == {"GSM1_filtered", "GSM2_filtered"}


def test_several_samples_give_the_result_of_their_cells_in_one_file(screen, tmp_path, monkeypatch):
    monkeypatch.setattr("wellspec._stages.read._PIECE_VALUES", 200)
    flex(tmp_path / "multi/outs/per_sample_outs/a/count", FIRST)
    flex(tmp_path / "multi/outs/per_sample_outs/b/count", SECOND)
    write_h5(tmp_path / "one.h5", FIRST + SECOND)
    from_folders = screen(tmp_path / "multi", batch_key="none")
    from_file = screen(tmp_path / "one.h5", batch_key="none")
    assert len(from_file.perturbations) == 2
    pd.testing.assert_frame_equal(from_folders.perturbations, from_file.perturbations)


@pytest.mark.parametrize("kept_share", [1, 0.7])
def test_the_same_cells_under_any_name_are_refused(kept_share, tmp_path):
    count(tmp_path / "lane", FIRST)
    thinned = np.random.default_rng(0).binomial(FIRST.counts, kept_share)
    renamed = np.char.replace(FIRST.barcodes, "-1", "-2")
    aggr(tmp_path / "merged", SECOND + replace(FIRST, barcodes=renamed, counts=thinned))
    with pytest.raises(InputError, match="hold the same cells"):
        read(tmp_path)


def test_two_matrices_of_one_list_of_barcodes_are_refused(tmp_path):
    write_mtx(tmp_path, FIRST)
    io.mmwrite(tmp_path / "scaled_matrix.mtx", sparse.coo_matrix(SECOND.all_features.T))
    with pytest.raises(InputError, match="hold the same cells"):
        read(tmp_path)


def test_other_cells_with_the_same_barcodes_are_read_and_can_be_labelled(tmp_path):
    write_mtx(tmp_path / "in/a", FIRST)
    write_mtx(tmp_path / "in/b", replace(SECOND, barcodes=FIRST.barcodes))
    names = [f"{sample}_{barcode}" for sample in "ab" for barcode in FIRST.barcodes]
    calls = pd.DataFrame({"cell": names, "guide": np.array(GUIDES)[(FIRST + SECOND).guide]})
    calls[::-1].to_csv(tmp_path / "calls.csv", index=False)
    assert_holds(read(tmp_path / "in", labels=tmp_path / "calls.csv"), FIRST + SECOND)


def test_a_matrix_that_is_passed_over_or_unfiltered_is_named(tmp_path):
    write_mtx(tmp_path / "raw_feature_bc_matrix", FIRST)
    write_mtx(tmp_path / "old/lane", SECOND)
    passed_over, unfiltered = read(tmp_path).source.warnings
    assert "old/lane/matrix.mtx.gz" in passed_over
    assert "empty droplets" in unfiltered


def test_a_sample_that_may_not_be_read_is_named(tmp_path, monkeypatch):
    def names_in(folder):
        if folder.name == "locked":  # Permissions themselves would not stop root.
            raise PermissionError(folder)
        return sorted(os.listdir(folder))

    monkeypatch.setattr("wellspec._input.formats.folders.search.names_in", names_in)
    count(tmp_path / "a", FIRST)
    count(tmp_path / "locked", SECOND)
    (warning,) = read(tmp_path).source.warnings
    assert "locked', so any sample there is left out" in warning


def test_a_damaged_sample_is_refused_and_not_left_out(tmp_path):
    write_h5(tmp_path / "a_filtered_feature_bc_matrix.h5", FIRST)
    (tmp_path / "b_filtered_feature_bc_matrix.h5").write_text("<html>")
    with pytest.raises(InputError, match=r"b_filtered_feature_bc_matrix\.h5 is not an HDF5 file"):
        read(tmp_path)


def write_calls(folder, cells, guides=GUIDES):
    """Calls that leave out the first ten cells, whose counts our own rule would call."""
    folder.mkdir(parents=True, exist_ok=True)
    calls = {"cell_barcode": cells.barcodes, "num_features": 1, "feature_call": np.array(guides)[cells.guide]}
    pd.DataFrame(calls)[10:].to_csv(folder / "protospacer_calls_per_cell.csv", index=False)


@pytest.mark.parametrize(
    ("write", "output", "passed"),
    [
        (count, "outs", ""),
        (count, "outs", "outs/filtered_feature_bc_matrix"),
        (count, "outs", "outs/filtered_feature_bc_matrix.h5"),
        (multi, "outs/per_sample_outs/sample/count", ""),
        (aggr, "outs/count", ""),
    ],
)
def test_cell_rangers_calls_come_before_our_rule(write, output, passed, tmp_path):
    write(tmp_path, FIRST)
    write_calls(tmp_path / output / "crispr_analysis", FIRST)
    assert list(read(tmp_path / passed).roles) == [NO_CALL] * 10 + list(FIRST.roles[10:])


def test_only_samples_without_calls_get_our_rule(tmp_path):
    count(tmp_path / "a", FIRST)
    count(tmp_path / "b", SECOND)
    write_calls(tmp_path / "b/outs/crispr_analysis", SECOND)
    assert list(read(tmp_path).roles) == [*FIRST.roles, *[NO_CALL] * 10, *SECOND.roles[10:]]


def test_the_calls_of_other_cells_are_not_used(tmp_path):
    count(tmp_path, FIRST)
    write_calls(tmp_path / "outs/crispr_analysis", SECOND)
    experiment = read(tmp_path)
    assert_holds(experiment, FIRST)
    assert "only 0 of its 110 barcodes" in experiment.source.warnings[0]


@pytest.mark.parametrize("has_calls", [False, True])
def test_the_feature_reference_names_the_targets(has_calls, tmp_path):
    guides = ["oligo1", "oligo2", "oligo3", "oligo4"]
    write_mtx(tmp_path / "filtered_feature_bc_matrix", FIRST, guides=guides)
    write_calls(tmp_path / "crispr_analysis", FIRST, guides)
    reference = pd.DataFrame({"id": guides, "target_gene_name": ["GATA1", "MYC", "Non-Targeting", "Non-Targeting"]})
    reference[::-1].to_csv(tmp_path / "feature_reference.csv", index=False)
    if not has_calls:
        shutil.rmtree(tmp_path / "crispr_analysis")
    experiment = read(tmp_path)
    assert list(experiment.roles[10:]) == list(FIRST.roles[10:])
    assert experiment.source.obs["feature_call"][experiment.roles == CONTROL].nunique() == 2


def test_parse_keeps_its_annotations_and_its_sublibraries(tmp_path):
    cells = make_cells(1, suffix="__s1") + make_cells(2, suffix="__s2")
    write_parse(tmp_path / "DGE_filtered", cells)
    experiment = read(tmp_path / "DGE_filtered", observational=True)
    np.testing.assert_array_equal(experiment.source.obs["tscp_count"], values_of(experiment).sum(axis=1))
    assert list(experiment.source.obs["batch"]) == ["s1"] * 120 + ["s2"] * 120


@pytest.mark.parametrize(("separator", "quoting"), [(",", 0), ("\t", 1), (" ", 1)])
def test_features_saved_by_r_or_a_spreadsheet_keep_their_types(separator, quoting, tmp_path):
    write_mtx(tmp_path, FIRST)
    path = tmp_path / "features.tsv.gz"
    pd.read_csv(path, sep="\t", header=None).to_csv(path, sep=separator, quoting=quoting, header=False, index=False)
    assert_holds(read(tmp_path), FIRST)


def test_parses_numbers_with_thousands_separators_are_not_guessed_at(tmp_path):
    write_parse(tmp_path / "in", FIRST)
    metadata = pd.DataFrame({"bc_wells": FIRST.barcodes, "tscp_count": ["10.250", "980"] * 60})
    metadata.to_csv(tmp_path / "in/cell_metadata.csv", sep=";", index=False)
    with pytest.raises(InputError, match="--decimal"):
        read(tmp_path, observational=True)
    assert list(read(tmp_path, observational=True, decimal=",").source.obs["tscp_count"][:2]) == [10250, 980]
