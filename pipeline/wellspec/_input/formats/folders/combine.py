"""Join the samples of a folder into one input, in which each is a batch and no cell is there twice."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._config.settings import Settings
from wellspec._input.formats.features import TYPE_COLUMN, feature_types
from wellspec._input.formats.folders.pipeline_calls import add_calls
from wellspec._input.formats.folders.samples import SampleFiles, read_sample
from wellspec._input.formats.folders.search import MatrixPath, Search, sample_names
from wellspec._input.formats.stacked import Stacked
from wellspec._input.source import Decision, Source
from wellspec.errors import InputError, listing

#: What Cell Ranger and Parse add to a barcode when they merge samples.
_SAMPLE_SUFFIX = r"(-\d+|__s\d+)$"
#: Two lanes share a few barcodes in a hundred by chance, so only samples that share more are compared.
_SUSPICIOUS_SHARE = 0.2
#: The totals of the same cells follow each other even after subsampling or cleaning; those of others do not at all.
_SAME_CELLS_CORRELATION = 0.8
#: Among fewer cells, such a correlation could be chance.
_LEAST_CELLS_TO_CORRELATE = 20


def _check_same_features(samples: list[SampleFiles], names: list[str]) -> None:
    columns = ["gene_ids", TYPE_COLUMN]
    for sample, name in zip(samples, names, strict=True):
        if not sample.var[columns].equals(samples[0].var[columns]):
            raise InputError(
                f"The samples {names[0]!r} and {name!r} list different features; "
                "put each in a folder of its own, and screen one of them."
            )


def _pairs_sharing_barcodes(barcodes: list[pd.Index]) -> list[tuple[int, int]]:
    distinct = [sample_barcodes.unique() for sample_barcodes in barcodes]
    sizes = np.array([len(sample_barcodes) for sample_barcodes in distinct])
    codes, _ = pd.factorize(np.concatenate(distinct))
    sample_of_barcode = np.repeat(np.arange(len(distinct)), sizes)
    membership = sparse.csr_matrix((np.ones(len(codes), np.int32), (sample_of_barcode, codes)))
    shared = (membership @ membership.T).toarray()
    is_suspicious = shared > _SUSPICIOUS_SHARE * np.minimum.outer(sizes, sizes)
    return [(first, second) for first, second in np.argwhere(is_suspicious).tolist() if first < second]


def _are_same_cells(first_totals: pd.Series, second_totals: pd.Series) -> bool:
    shared = first_totals.index.intersection(second_totals.index)
    first = first_totals[shared].to_numpy()
    second = second_totals[shared].to_numpy()
    if np.array_equal(first, second):
        return True
    if len(shared) < _LEAST_CELLS_TO_CORRELATE or np.ptp(first) == 0 or np.ptp(second) == 0:
        return False
    return bool(pd.Series(first).corr(pd.Series(second), method="spearman") > _SAME_CELLS_CORRELATION)


def _check_distinct_cells(samples: list[SampleFiles], names: list[str]) -> None:
    """Whatever the folders are called: the same barcodes with the same depths are the same cells."""
    barcodes = [sample.obs.index.str.replace(_SAMPLE_SUFFIX, "", regex=True) for sample in samples]

    @cache
    def totals(position: int) -> pd.Series:
        row_sums = np.asarray(samples[position].values.as_sparse().sum(axis=1)).ravel()
        by_barcode = pd.Series(row_sums, barcodes[position])
        return by_barcode[~by_barcode.index.duplicated()]

    for first, second in _pairs_sharing_barcodes(barcodes):
        shares_cell_file = samples[first].cell_file == samples[second].cell_file
        if shares_cell_file or _are_same_cells(totals(first), totals(second)):
            raise InputError(
                f"{names[first]!r} and {names[second]!r} hold the same cells, which would count twice; "
                "pass a folder that holds only one of them."
            )


def _joined_obs(samples: list[SampleFiles], names: list[str]) -> pd.DataFrame:
    obs = pd.concat([sample.obs for sample in samples])
    if len(samples) == 1:
        return obs
    sample_of_cell = np.repeat(np.array(names, object), [len(sample.obs) for sample in samples])
    if "batch" in obs:
        obs["batch"] = sample_of_cell + "/" + obs["batch"].fillna("").astype(str).to_numpy()
    else:
        obs["batch"] = sample_of_cell
    # Lanes draw on the same barcodes, and `--labels` must be able to tell their cells apart.
    if not obs.index.is_unique:
        obs.index = pd.Index(sample_of_cell + "_" + obs.index.to_numpy())
    return obs


def _places(matrices: list[MatrixPath], search: Search) -> str:
    return listing([matrix.path.relative_to(search.root) for matrix in matrices], 3)


def _search_warnings(search: Search) -> list[str]:
    warnings = []
    if search.passed_over:
        warnings.append(
            f"The folder also holds {_places(search.passed_over, search)}, which was not read; "
            "to screen further samples, store them all in the same way."
        )
    if search.unreadable_folders:
        warnings.append(f"You may not read {listing(search.unreadable_folders, 3)}, so any sample there is left out.")
    if unfiltered := [matrix for matrix in search.matrices if matrix.is_unfiltered]:
        warnings.append(
            f"By its name, {listing([matrix.home.name for matrix in unfiltered], 3)} is unfiltered, so empty droplets "
            "may be read as cells; pass the filtered matrix if there is one."
        )
    return warnings


def read_samples(search: Search, settings: Settings) -> Source:
    """The genes of one matrix, or of several with the same features."""
    samples = [read_sample(matrix, settings) for matrix in search.matrices]
    names = sample_names(search.matrices)
    first = samples[0]
    if len(samples) > 1:
        _check_same_features(samples, names)
        _check_distinct_cells(samples, names)

    types = feature_types(first.var)
    if not types.is_gene.any():
        raise InputError(
            f"{first.matrix.home} has no genes, only {listing(types.names.unique())}; pass the matrix of expression."
        )
    parts = [sample.values.only(types.is_gene) for sample in samples]
    values = parts[0] if len(parts) == 1 else Stacked(parts)
    var = first.var.loc[types.is_gene, ["gene_ids"]]
    files = [sample.matrix.path for sample in samples] + first.feature_files

    source = Source(first.kind, _joined_obs(samples, names), var, {"X": values}, files)
    if len(samples) > 1 or first.matrix.path.parent != search.root:
        source.decisions.append(Decision("matrices", _places(search.matrices, search)))
    source.decisions += types.decisions
    source.warnings += _search_warnings(search)
    add_calls(source, samples, types.is_guide, settings)
    return source
