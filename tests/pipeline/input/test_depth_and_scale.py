import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from field_screens import (
    CELLS,
    DEPTH,
    GUIDE_UMIS,
    TARGETS,
    TRUE_EDGES,
    cells,
    counts,
    edges_of,
    read,
    warnings_of,
    whole_transcriptome,
)
from wellspec import InputError

GENES_DETECTED = np.rint(15 * DEPTH**0.55)
NOISE = np.exp(np.random.default_rng(0).normal(0, 0.03, CELLS))


def depth_column(adata, **options):
    depth = read(adata, **options).depth
    return None if depth is None else depth.name


def log_normalised(values):
    return np.log1p(1e4 * values / values.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"UMI_count": GUIDE_UMIS, "ncounts": DEPTH}, "ncounts"),
        ({"UMI_count": 100 * GUIDE_UMIS, "ncounts": DEPTH}, "ncounts"),
        ({"UMI_count": np.rint(DEPTH / 400), "ncounts": DEPTH}, "ncounts"),
        ({"UMI_count": GUIDE_UMIS, "molecules": DEPTH, "n_genes": GENES_DETECTED}, "molecules"),
        ({"total_counts": GENES_DETECTED, "molecules": DEPTH}, "molecules"),
        ({"UMI_count": GUIDE_UMIS}, None),
        ({"n_genes": GENES_DETECTED, "cell_number": np.arange(CELLS) + 1e5}, None),
        ({"nUMI": DEPTH}, "nUMI"),
        ({"UMI_count": DEPTH, "ncounts": counts().sum(axis=1)}, "UMI_count"),
        ({"UMI_count": DEPTH, "reads": np.rint(3 * DEPTH * NOISE)}, "UMI_count"),
        ({"depth": DEPTH / 2e4}, "depth"),
    ],
)
def test_the_depth_is_the_column_that_follows_the_counts(columns, expected):
    assert depth_column(cells(gene=TARGETS, **columns)) == expected


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix, log_normalised])
def test_a_sample_of_a_large_input_finds_the_depth(form, monkeypatch):
    monkeypatch.setattr("wellspec._input.sample._MOST_VALUES", 400_000)
    adata = cells(form(whole_transcriptome()), gene=TARGETS, UMI_count=GUIDE_UMIS, ncounts=DEPTH)
    assert read(adata).sample.values.size <= 400_000
    assert depth_column(adata) == "ncounts"
    del adata.obs["ncounts"]
    assert depth_column(adata) is None


def test_normans_guide_umis_make_no_edges_unless_asked_for(screen):
    adata = cells(gene=TARGETS, UMI_count=GUIDE_UMIS, ncounts=DEPTH)
    assert edges_of(screen(adata)) == TRUE_EDGES
    assert warnings_of(adata) == []
    assert depth_column(adata, depth_key="UMI_count") == "UMI_count"
    (warning,) = warnings_of(adata, depth_key="UMI_count")
    assert "'UMI_count' does not follow" in warning
    assert "--depth-key 'ncounts'" in warning


def test_cells_with_no_depth_are_left_out_and_counted(screen):
    depth = pd.array(DEPTH, "Int64")
    depth[[0, 1, 700]] = pd.NA
    adata = cells(gene=pd.array(TARGETS, "string"), total_counts=depth)
    result = screen(adata, programs=0)
    assert result.summary["dropped_cells"] == {"no depth": 3}
    assert result.summary["counts"]["controls"] == 598
    assert result.summary["warnings"] == warnings_of(adata) == ["3 cells were left out: no depth."]
    assert not any("left out" in warning for warning in warnings_of(adata, method="paper"))
    with pytest.raises(InputError, match="not a positive number in 600 of the 600 controls"):
        warnings_of(adata, depth_key="gene")


def test_fractions_that_follow_the_depth_are_counts():
    corrected = 0.96 * counts()
    assert read(cells(corrected, gene=TARGETS, nCount_RNA=0.96 * DEPTH)).is_counts
    assert read(cells(0.96 * whole_transcriptome(), gene=TARGETS)).is_counts
    assert not read(cells(corrected, gene=TARGETS, nCount_RNA=DEPTH), scale="normalized").is_counts

    adata = cells(log_normalised(corrected), gene=TARGETS, nCount_RNA=DEPTH)
    adata.layers["counts"] = corrected
    experiment = read(adata)
    assert (experiment.layer, experiment.is_counts) == ("counts", True)


@pytest.mark.parametrize("values", [counts(), whole_transcriptome()], ids=["panel", "whole"])
def test_normalised_values_are_not_counts(values):
    for normalised in 1e4 * values / DEPTH[:, None], log_normalised(values), np.log1p(values):
        for depth in DEPTH, normalised.sum(axis=1):
            assert not read(cells(normalised, gene=TARGETS, total_counts=depth)).is_counts


def test_counts_that_are_only_in_raw_are_pointed_to():
    adata = cells(gene=TARGETS, ncounts=DEPTH)
    adata.raw = adata.copy()
    adata.X = log_normalised(adata.X)
    assert "--layer raw" in warnings_of(adata)[0]
    assert warnings_of(adata, layer="raw") == []
