import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import wellspec
from field_screens import (
    CELLS,
    DEPTH,
    IS_CONTROL,
    TARGETS,
    TRUE_EDGES,
    cells,
    counts,
    edges_of,
    guides,
    levels,
    read,
    warnings_of,
)
from helpers import tables
from wellspec import InputError
from wellspec._cli import main
from wellspec._config.workflows import resolve
from wellspec._input.labels import DROPPED

LINES = levels("K562", "A549", "MCF7")
REPLICATES = levels(1, 2, seed=5).astype(int)


def mixed(**columns):
    return cells(counts(shifted_by=[LINES, REPLICATES]), gene=TARGETS, ncounts=DEPTH, **columns)


def test_cell_lines_and_replicates_are_both_adjusted_for(screen, tmp_path):
    adata = mixed(cell_type=LINES, Batch_info=REPLICATES)
    result = screen(adata, tmp_path)
    assert edges_of(result) == TRUE_EDGES
    assert result.summary["warnings"] == warnings_of(adata, programs=None)
    warning = result.summary["warnings"][0]
    assert "'cell_type', 'Batch_info'. The kinds are adjusted for" in warning
    assert "adjusted for sequencing depth and cell_type and Batch_info" in (tmp_path / "report.html").read_text()
    assert edges_of(screen(adata, covariates="none", programs=0)) > TRUE_EDGES
    assert "the kinds are pooled" in warnings_of(adata, method="paper")[0]


def test_other_columns_that_split_the_controls_are_named_but_not_adjusted_for():
    adata = mixed(leiden=LINES, replicate=REPLICATES, coin=levels("heads", "tails", seed=9))
    assert list(read(adata).design) == ["replicate"]
    assert "differs by 'leiden', for which nothing" in warnings_of(adata)[1]
    assert len(warnings_of(adata, covariates="leiden")) == 1


@pytest.mark.parametrize(
    "columns",
    [
        {"cell_line": ["K562"] * CELLS},
        {"time": np.linspace(0, 1, CELLS)},
        {"batch": LINES + REPLICATES.astype(str), "donor": LINES},
    ],
    ids=["constant", "a measurement", "implied by the batch"],
)
def test_a_name_alone_adjusts_for_nothing(columns):
    assert list(read(cells(gene=TARGETS, **columns)).design) == []


def test_a_sample_for_each_perturbation_is_adjusted_for_in_the_controls_alone():
    experiment = read(cells(gene=TARGETS, sample=guides("{gene}", "first", "second")))
    assert (list(experiment.design), experiment.design_names) == (["sample"], [])
    assert not experiment.samples.is_factor


def test_a_subset_gives_the_bytes_of_a_file_that_holds_only_it(screen, tmp_path):
    adata = mixed(cell_type=LINES, replicate=REPLICATES)
    result = screen(adata, tmp_path / "subset", subset={"cell_type": ["K562", "A549"]})
    screen(adata[LINES != "MCF7"].copy(), tmp_path / "cut")
    assert tables(tmp_path / "subset") == tables(tmp_path / "cut")
    assert result.summary["counts"]["controls"] == (IS_CONTROL & (LINES != "MCF7")).sum()
    assert result.summary["dropped_cells"] == {}
    assert wellspec.load(tmp_path / "subset").summary["settings"]["subset"] == ["cell_type=K562", "cell_type=A549"]


def test_a_subset_is_given_alike_everywhere(tmp_path, capsys, refusal):
    adata = mixed(cell_type=LINES, day=7.0 * REPLICATES)
    expected = (LINES != "MCF7") & (REPLICATES == 1)
    conditions = ["cell_type=K562", "Cell_Type = a549", "day=7"]
    np.testing.assert_array_equal(read(adata, subset=conditions).roles != DROPPED, expected)

    path = tmp_path / "in.h5ad"
    adata.write_h5ad(path)
    assert main(["inspect", str(path), *(f"--subset={condition}" for condition in conditions)]) == 0
    assert f"{expected.sum()} of 840 cells" in capsys.readouterr().out
    (tmp_path / "flow.toml").write_text(f'input = "in.h5ad"\nsubset = {conditions}')
    assert resolve(tmp_path / "flow.toml", {}).settings.subset == tuple(conditions)

    assert "COLUMN=VALUE" in refusal("inspect", path, "--subset", "K562")
    assert "did you mean 'K562'" in refusal("inspect", path, "--subset", "cell_type=K56")
    assert "did you mean 'cell_type'" in refusal("inspect", path, "--subset", "celltype=K562")
    assert "at least 20 are needed; widen it" in refusal(
        "inspect", path, "--subset", "gene=MYC", "--subset", "cell_type=K562"
    )


def test_a_numeric_column_of_a_table_can_be_subset(tmp_path):
    table = cells().to_df().assign(gene=TARGETS, Well=REPLICATES)
    table.to_csv(tmp_path / "in.csv")
    experiment = read(tmp_path / "in.csv", subset="Well=2")
    np.testing.assert_array_equal(experiment.roles != DROPPED, REPLICATES == 2)


def test_an_activation_screen_is_recognised_and_keeps_its_activated_cells(screen):
    adata = cells(counts(fold=4), gene=TARGETS, ncounts=DEPTH)
    (warning,) = warnings_of(adata)
    assert "activation screen" in warning
    assert screen(adata, programs=0).summary["warnings"] == [warning]

    values = adata.to_df()
    limits = values[IS_CONTROL].quantile(0.9)
    low = sum((values.loc[gene == TARGETS, gene] < limits[gene]).sum() for gene in values)
    summary = screen(adata, knockdown_quantile=0.1, programs=0).summary
    assert 0 < summary["counts"]["failed_knockdown_cells"] == low < 60
    assert summary["warnings"] == warnings_of(adata, knockdown_quantile=0.1)
    assert summary["warnings"][1].startswith(f"{low} cells were left out")


@pytest.mark.parametrize(("fold", "expected"), [(4, True), (0.2, False), (1, False)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
def test_a_small_sample_shows_the_direction(fold, expected, form, monkeypatch):
    monkeypatch.setattr("wellspec._input.sample._MOST_VALUES", 1700)
    warnings = warnings_of(cells(form(counts(fold=fold)), gene=TARGETS, ncounts=DEPTH))
    assert any("activation" in warning for warning in warnings) == expected


def test_guides_that_do_not_move_their_genes_are_warned_of(screen):
    adata = cells(gene=np.random.default_rng(0).permutation(TARGETS), ncounts=DEPTH)
    (warning,) = warnings_of(adata)
    assert "do not move their own genes" in warning
    assert warning in screen(adata).summary["warnings"]


def counts_with(value, rows):
    values = counts()
    values[rows] = value
    return values


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (counts_with(0, slice(590)), {}, "Only 10 control cells have any counts"),
        (counts_with(-1, 3), {"scale": "counts"}, "negative numbers"),
        (counts(), {"genes": "MYC"}, "Fewer than two genes"),
        (counts(), {"knockdown_cells_above": 29, "knockdown_quantile": 0}, "Fewer than two genes"),
        (counts(), {"covariates": "gaps"}, "'gaps' is missing in some cells"),
        (counts(), {"covariates": "name"}, "over 100 levels"),
        (counts(), {"regressor": "forest"}, "forest"),
    ],
)
def test_inspect_refuses_what_a_run_refuses(values, options, message, screen):
    gaps = pd.Series(DEPTH).mask(np.arange(CELLS) == 5).to_numpy()
    adata = cells(values, gene=TARGETS, gaps=gaps, name=[f"n{cell}" for cell in range(CELLS)])
    with pytest.raises(InputError, match=message) as by_inspect:
        warnings_of(adata, **options)
    with pytest.raises(InputError) as by_run:
        screen(adata, **options)
    assert str(by_inspect.value) == str(by_run.value)
