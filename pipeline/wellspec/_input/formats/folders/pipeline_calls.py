"""The guide calls and the guides' targets that a pipeline left beside its matrix."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from scipy import sparse

from wellspec._config.settings import Settings
from wellspec._input.column_names import TARGET_NAME_COLUMNS, column_key
from wellspec._input.formats.delimited_text import read_frame
from wellspec._input.formats.folders.samples import SampleFiles, require_column
from wellspec._input.formats.guide_counts import (
    GUIDE_CALL_COLUMN,
    call_guides,
    guide_call_decision,
    name_by_targets,
    needs_calls,
    target_decisions,
)
from wellspec._input.source import Decision, Source
from wellspec._storage.retry import is_file
from wellspec_core.unstable import Array


@dataclass(frozen=True)
class _CallFile:
    """Where a pipeline writes its calls, and the columns that hold the cell and its guides."""

    folder: str
    name: str
    barcode_column: str
    guide_column: str


_CELL_RANGER = _CallFile("crispr_analysis", "protospacer_calls_per_cell.csv", "cell_barcode", "feature_call")
_PARSE = _CallFile("guide_RNAs_filtered", "guide_assignment.csv", "bc_wells", "guide")
_FEATURE_REFERENCE = "feature_reference.csv"
#: Two lanes share a few barcodes in a hundred by chance; a matrix and its own calls share nearly all.
_LEAST_SHARED_BARCODES = 0.5


def _file_beside(sample: SampleFiles, subfolder: str, name: str) -> Path | None:
    """The file in the matrix's folder or where the pipeline puts it, gzipped or not."""
    matrix = sample.matrix
    output = matrix.home.parent
    places = [matrix.path.parent / (matrix.prefix + name), output / subfolder / name, output / name]
    if output.name == "count":
        places.append(output.parent / subfolder / name)
        # cellranger multi keeps one feature reference for all of per_sample_outs/SAMPLE/count.
        if output.parent.parent.name == "per_sample_outs" and name == _FEATURE_REFERENCE:
            places.append(output.parents[2] / "multi/count" / name)
    for place in places:
        for path in place, place.with_name(f"{place.name}.gz"):
            if is_file(path):
                return path
    return None


def _with_targets(guides: pd.DataFrame, samples: list[SampleFiles], encoding: str | None) -> pd.DataFrame:
    """The guides, with the targets of Cell Ranger's feature reference unless the matrix has its own."""
    if guides.index.empty or target_decisions(guides):
        return guides
    paths = [_file_beside(sample, _CELL_RANGER.folder, _FEATURE_REFERENCE) for sample in samples]
    path = next((path for path in paths if path is not None), None)
    if path is None:
        return guides
    reference = read_frame(path, encoding)
    reference.index = pd.Index(require_column(reference, "id", path))
    reference = reference[~reference.index.duplicated()]
    guides = guides.copy()
    for column in reference:
        if column_key(column) in TARGET_NAME_COLUMNS:
            guides[column_key(column)] = reference[column].reindex(guides["gene_ids"]).to_numpy()
    return guides


def _read_calls(path: Path, layout: _CallFile, guides: pd.DataFrame, encoding: str | None) -> pd.Series:
    """Each barcode's label. A cell has one row, or one for each of its guides."""
    table = read_frame(path, encoding)
    label_of_guide = dict(zip(guides["gene_ids"], guides.index, strict=True))
    labels_of_cell: dict[str, list[str]] = {}
    barcodes = require_column(table, layout.barcode_column, path)
    calls = require_column(table, layout.guide_column, path)
    for barcode, call in zip(barcodes, calls, strict=True):
        names = [name.strip() for name in call.split("|")]
        labels_of_cell.setdefault(barcode, []).extend(label_of_guide.get(name, name) for name in names)
    return pd.Series({barcode: "|".join(labels) for barcode, labels in labels_of_cell.items()}, dtype=object)


def _own_calls(source: Source, sample: SampleFiles, guides: pd.DataFrame, encoding: str | None) -> list[str] | None:
    """The labels of the sample's cells, if the pipeline called their guides."""
    for layout in _CELL_RANGER, _PARSE:
        path = _file_beside(sample, layout.folder, layout.name)
        if path is None:
            continue
        calls = _read_calls(path, layout, guides, encoding)
        shared_barcodes = calls.index.isin(sample.obs.index).sum()
        if shared_barcodes > _LEAST_SHARED_BARCODES * min(len(calls), len(sample.obs)):
            return list(calls.reindex(sample.obs.index, fill_value=""))
        source.warnings.append(
            f"{path} was not used, since only {shared_barcodes:,} of its {len(calls):,} barcodes are those of "
            f"{sample.matrix.home.name}; if it holds these cells' calls, mend its barcodes in place."
        )
    return None


def add_calls(source: Source, samples: list[SampleFiles], is_guide: Array, settings: Settings) -> None:
    """Label each sample's cells by the pipeline's calls, else by our rule on its guide counts."""
    guides = samples[0].var[is_guide]
    if not needs_calls(source, guides, settings):
        return
    guides = _with_targets(guides, samples, settings.encoding)
    own_calls = [_own_calls(source, sample, guides, settings.encoding) for sample in samples]
    uncalled = [sample for sample, calls in zip(samples, own_calls, strict=True) if calls is None]
    if len(uncalled) == len(samples) and guides.index.empty:
        return

    has_own_calls = []
    labels: list[str] = []
    for sample, calls in zip(samples, own_calls, strict=True):
        has_own_calls += [calls is not None] * len(sample.obs)
        labels += calls or [""] * len(sample.obs)
    source.obs[GUIDE_CALL_COLUMN] = labels

    if len(uncalled) < len(samples):
        choice = f"as the pipeline called them, into {GUIDE_CALL_COLUMN!r}"
        evidence = f"its file of calls is beside {len(samples) - len(uncalled)} of {len(samples)} matrices"
        source.decisions.append(Decision("guides", choice, evidence, "--labels"))
    if uncalled and not guides.index.empty:
        counts = sparse.vstack([sample.values.only(is_guide).as_sparse() for sample in uncalled], "csr")
        is_uncalled = [not is_called for is_called in has_own_calls]
        source.obs.loc[is_uncalled, GUIDE_CALL_COLUMN] = call_guides(counts, [str(name) for name in guides.index])
        source.decisions.append(guide_call_decision(len(guides)))
    name_by_targets(source, guides)
