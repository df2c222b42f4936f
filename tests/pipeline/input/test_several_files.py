import re

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import wellspec
from helpers import tables
from wellspec._cli import build_parser
from wellspec._config.workflows import resolve
from wellspec._input.interpret import interpret


def understood(data, **options):
    request = resolve(data, options)
    return interpret(request.data, request.settings)


def values_of(experiment):
    cells = experiment.values.shape[0]
    return np.vstack(list(experiment.values.pieces([(0, 7), (7, cells - 3), (cells - 3, cells)])))


def saved(folder, *parts):
    paths = [folder / f"part{number}.h5ad" for number in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        part.write_h5ad(path)
    return paths


@pytest.fixture
def halves(small):
    return small[::2].copy(), small[1::2].copy()


def test_files_in_any_layout_and_order_of_genes_give_the_bytes_of_the_whole(small, screen, finished, tmp_path):
    first, second, third = small[:300].copy(), small[300:650, ::-1].copy(), small[650:, [3, 1, 0, 2, 7, 5, 6, 4]].copy()
    second.X, third.X = sparse.csc_matrix(second.X), sparse.csr_matrix(third.X)
    third.write_zarr(tmp_path / "third.zarr")
    result = screen([*saved(tmp_path, first, second), tmp_path / "third.zarr"], tmp_path / "out")
    assert tables(tmp_path / "out") == tables(finished)
    assert "part0.h5ad and 2 more" in (tmp_path / "out/report.html").read_text()
    assert result.summary["counts"]["input_cells"] == small.n_obs


def test_a_folder_a_workflow_and_the_command_line_name_the_same_files(halves, tmp_path):
    paths = saved(tmp_path, *halves)
    (tmp_path / "flow.toml").write_text('input = ["part0.h5ad", "part1.h5ad"]')
    expected = np.vstack([half.X for half in halves])
    for data in paths, tmp_path, tmp_path / "flow.toml", iter(paths):
        np.testing.assert_array_equal(values_of(understood(data)), expected)
    assert build_parser().parse_args(["inspect", *map(str, paths)]).data == list(map(str, paths))


def test_genes_are_joined_by_the_names_that_match_and_one_that_a_file_lacks_is_not_zero(halves, tmp_path):
    first, second = halves
    first.var["gene_ids"] = [f"ENSG{number:011}" for number in range(first.n_vars)]
    first.var["id"] = second.var["id"] = np.arange(first.n_vars)
    expected = np.vstack([first.X, second.X])[:, 1:]
    second.var_names = first.var["gene_ids"].to_numpy() + ".3"
    second = second[:, :0:-1].copy()
    second.var["id"] = np.arange(second.n_vars)
    experiment = understood(saved(tmp_path, first, second))
    np.testing.assert_array_equal(values_of(experiment), expected)
    assert experiment.genes.names == list(first.var_names[1:])
    assert any("Only 7 genes are in every file" in warning for warning in experiment.warnings)


def test_with_no_column_of_batches_each_file_is_one_and_barcodes_may_repeat(halves, tmp_path):
    for half in halves:
        del half.obs["batch"]
        half.obs_names = [f"cell{number}" for number in range(half.n_obs)]
    experiment = understood(saved(tmp_path, *halves))
    assert experiment.batch.value_counts().to_dict() == {"part0.h5ad": halves[0].n_obs, "part1.h5ad": halves[1].n_obs}
    assert experiment.source.obs.index.is_unique


def test_batches_of_one_name_in_two_files_are_warned_of_and_the_advice_works(halves, tmp_path):
    paths = saved(tmp_path, *halves)
    (warning,) = understood(paths).warnings
    advised = understood(paths, covariates=re.search(r"add (\w+) to --covariates", warning)[1])
    assert (advised.warnings, advised.covariates.nunique().tolist()) == ([], [2])


def test_a_column_that_some_files_lack_is_warned_of(halves, tmp_path):
    halves[1].obs = halves[1].obs.rename(columns={"batch": "gem_group"})
    assert "'batch', 'gem_group'" in understood(saved(tmp_path, *halves)).warnings[0]


def with_the_controls_twice(first, second):
    controls = first[first.obs["perturbation"] == "non-targeting"]
    return first, anndata.concat([second, controls])


def with_one_normalised(first, second):
    second.X = np.log1p(second.X)
    return first, second


def with_other_names(first, second):
    second.var_names = second.var_names + "x"
    return first, second


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (with_the_controls_twice, "keep each cell in only one file"),
        (with_one_normalised, "part0.h5ad holds counts in X and part1.h5ad does not"),
        (with_other_names, "0 gene.s. in common"),
    ],
)
def test_files_that_cannot_be_one_screen_are_refused(halves, tmp_path, spoil, words):
    with pytest.raises(wellspec.InputError, match=words):
        understood(saved(tmp_path, *spoil(*(half.copy() for half in halves))))
    assert understood(saved(tmp_path, *halves)).values.shape[0] == sum(map(len, halves))


def test_what_is_not_a_list_of_anndata_files_is_refused(halves, tmp_path):
    paths = saved(tmp_path, *halves)
    pd.DataFrame(halves[0].X).to_csv(tmp_path / "table.csv")
    refused = {
        "given twice": [*paths, paths[0]],
        "does not exist": [paths[0], tmp_path / "absent.h5ad"],
        "only those can be given together": [paths[0], tmp_path / "table.csv"],
        "must hold the paths": list(halves),
    }
    for words, data in refused.items():
        with pytest.raises(wellspec.InputError, match=words):
            understood(data)


def test_the_limit_is_on_all_the_files_together_and_needs_no_annotations(tmp_path):
    paths = [tmp_path / "a.h5ad", tmp_path / "b.h5ad"]
    for path in paths:
        with h5py.File(path, "w") as file:
            file.create_dataset("X", (60_000_000, 38_606), "f4", chunks=(100, 100))
    with pytest.raises(wellspec.InputError, match=r"120,000,000 cells .* beyond the limits"):
        understood(paths)
