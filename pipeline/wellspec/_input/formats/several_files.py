"""Several AnnData files as one screen: their cells one after the other, and the genes that they all have."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from wellspec._input.formats.stacked import Rearranged, Stacked
from wellspec._input.gene_names import naming_columns, without_version
from wellspec._input.source import BY_GENE, LEAST_GENES, Decision, Source, Values, are_counts
from wellspec.errors import InputError, listing
from wellspec_core.unstable import Array

_FILE_COLUMN = "file"
#: Lanes share barcodes by chance, but never the counts behind them. So many pairs of cells are compared.
_PAIRS_COMPARED, _LEAST_EQUAL_PAIRS = 100, 3
_MOST_VALUES_BY_GENE = 10**9  # beyond this, reading such a file cell by cell takes longer than the screen


class _JoinedLayer(Stacked):
    def identity(self) -> object:
        """Unlike a folder's samples, these files may each hold several matrices."""
        return [part.identity() for part in self._parts]


def _short_names(paths: list[Path]) -> list[str]:
    """Each file's name, with as many of its folders as tell the files apart."""
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        names = ["/".join(path.parts[-depth:]) for path in paths]
        if len(set(names)) == len(names):
            return names
    twice = next(path for path in paths if paths.count(path) > 1)
    raise InputError(f"{twice} is given twice, so its cells would count twice; give each file once.")


def _gene_keys(var: pd.DataFrame) -> list[pd.Index]:
    """The ways in which a file names its genes. Mere numbers count only if there is no other."""
    keys = []
    for names in var.index, *naming_columns(var):
        texts = pd.Index(["" if pd.isna(name) else without_version(str(name).strip()) for name in names], dtype=object)
        keys.append(texts)
    return [key for key in keys if not key.str.fullmatch(r"[\d.]*").all()] or keys[:1]


def _places_in(first: pd.Index, other: pd.Index) -> Array:
    """For each of the first names, its place among the others, or -1. A name that repeats matches none."""
    if first.equals(other) and not (first == "").any():
        return np.arange(len(first))
    is_single = ~other.duplicated(keep=False) & (other != "")
    places = np.append(np.flatnonzero(is_single), -1)[other[is_single].get_indexer(first)]
    return np.where(first.duplicated(keep=False), -1, places)


def _shared_genes(tables: list[pd.DataFrame]) -> Array:
    """Files by the genes that all have: their places. Two files are joined by the names that match most genes."""
    first_keys = _gene_keys(tables[0])
    places = [np.arange(len(tables[0]))]
    for table in tables[1:]:
        options = [_places_in(first, other) for first, other in product(first_keys, _gene_keys(table))]
        places.append(max(options, key=lambda option: np.count_nonzero(option >= 0)))
    by_file = np.array(places)
    return by_file[:, (by_file >= 0).all(axis=0)]


def _layers_alike(sources: list[Source], names: list[str]) -> list[str]:
    """Those that every file has, and on one scale."""
    shared = [layer for layer in sources[0].layers if all(layer in source.layers for source in sources)]
    alike = [layer for layer in shared if len({are_counts(source.layers[layer].sample()) for source in sources}) == 1]
    if not alike and shared:
        holds_counts = [are_counts(source.layers[shared[0]].sample()) for source in sources]
        raise InputError(
            f"{names[holds_counts.index(True)]} holds counts in {shared[0]} and {names[holds_counts.index(False)]} "
            "does not; save the counts there in every file."
        )
    if not alike:
        raise InputError("The files have no matrix in common; save the counts as X in every file.")
    return alike


def _check_distinct_cells(barcodes: pd.Index, file_of_cell: pd.Categorical, values: Values) -> None:
    """Parts of one screen are often each saved with all the controls."""
    codes, distinct = pd.factorize(barcodes)
    first_cells = np.unique(codes, return_index=True)[1][codes]
    repeats = np.flatnonzero(file_of_cell.codes[first_cells] != file_of_cell.codes)
    if not len(repeats):
        return
    repeats = repeats[:: max(len(repeats) // _PAIRS_COMPARED, 1)]
    cells = np.union1d(repeats, first_cells[repeats]).tolist()
    of_cell = dict(zip(cells, values.pieces([(cell, cell + 1) for cell in cells]), strict=True))
    equal = [
        cell for cell in repeats if of_cell[cell].any() and np.array_equal(of_cell[cell], of_cell[first_cells[cell]])
    ]
    if len(equal) >= _LEAST_EQUAL_PAIRS:
        cell = equal[0]
        raise InputError(
            f"{file_of_cell[first_cells[cell]]} and {file_of_cell[cell]} hold some of the same cells, such as "
            f"{distinct[codes[cell]]!r}, which would count twice; keep each cell in only one file."
        )


def _joined_obs(sources: list[Source]) -> pd.DataFrame:
    """A column of categories stays one, which takes a tenth of the memory of text."""
    tables = [source.obs for source in sources]
    for column in dict.fromkeys(column for table in tables for column in table):
        having = [table for table in tables if column in table]
        if any(isinstance(table[column].dtype, pd.CategoricalDtype) for table in having):
            levels = pd.unique(np.concatenate([table[column].dropna().unique().astype(object) for table in having]))
            for table in tables:
                values = table[column].astype(object) if column in table else np.full(len(table), None)
                table[column] = pd.Categorical(values, pd.Index(levels, dtype=object))
    return pd.concat(tables)


def _warnings(sources: list[Source], names: list[str], genes: int) -> list[str]:
    warnings = list(dict.fromkeys(warning for source in sources for warning in source.warnings))
    most_genes = max(len(source.var) for source in sources)
    if genes < most_genes:
        warnings.append(
            f"Only {genes:,} genes are in every file, of up to {most_genes:,} in one. The others are left out, since "
            "a gene that a file does not list is not known to be 0."
        )
    columns = dict.fromkeys(column for source in sources for column in source.obs)
    if uneven := [column for column in columns if not all(column in source.obs for source in sources)]:
        warnings.append(
            f"Some files lack the column(s) {listing(uneven, 6)}, which are empty for their cells; if one holds "
            "labels, batches or depths, give it the same name in every file."
        )
    for source, name in zip(sources, names, strict=True):
        values = next(iter(source.layers.values()))
        if values.axis == BY_GENE and values.shape[0] * values.shape[1] > _MOST_VALUES_BY_GENE:
            warnings.append(f"{name} is stored by gene, which is very slow to join to others; save it as CSR.")
    return warnings


def join_files(sources: list[Source], paths: list[Path]) -> Source:
    """The genes are in the first file's order, and have its annotations."""
    names = _short_names(paths)
    layer_names = _layers_alike(sources, names)
    first = sources[0]
    joined = Source(
        f"{len(sources)} files", first.obs, first.var, {}, [file for each in sources for file in each.files]
    )
    places = _shared_genes([source.var for source in sources])
    if places.shape[1] < LEAST_GENES:
        examples = [f"{source.var.index[0]!r} in {name}" for source, name in zip(sources, names, strict=True)]
        raise InputError(
            f"The files have {places.shape[1]} gene(s) in common, with names such as {', '.join(examples[:3])}; name "
            "the genes in the same way in all, or add a column gene_ids to each var."
        )
    joined.var = first.var.iloc[places[0]]
    for layer in layer_names:
        of_layer = places
        if layer == "raw":
            of_layer = _shared_genes([source.var_of(layer) for source in sources])
            joined.raw_var = first.var_of(layer).iloc[of_layer[0]]
        parts = [Rearranged(source.layers[layer], genes) for source, genes in zip(sources, of_layer, strict=True)]
        joined.layers[layer] = _JoinedLayer(parts)

    if len(bases := {source.log_base for source in sources} - {None}) > 1:
        raise InputError("The files hold logs to different bases; save the counts in every file.")
    joined.log_base = next(iter(bases), None)
    joined.warnings = _warnings(sources, names, places.shape[1])
    joined.decisions = [Decision("files", listing(names, 4), f"joined on {places.shape[1]:,} genes"), *first.decisions]
    joined.columns_of_targets = set.intersection(*(source.columns_of_targets for source in sources))
    joined.renamed_columns = set.intersection(*(source.renamed_columns for source in sources))

    sizes = [len(source.obs) for source in sources]
    file_of_cell = pd.Categorical.from_codes(np.repeat(np.arange(len(sources)), sizes), names)
    joined.obs = obs = _joined_obs(sources)
    if obs.index.has_duplicates:
        _check_distinct_cells(obs.index, file_of_cell, joined.layers[layer_names[0]])
        # Lanes draw on the same barcodes, and `--labels` must be able to tell their cells apart.
        obs.index = pd.Index(np.asarray(file_of_cell, object) + "_" + obs.index.astype(str).to_numpy(object))
    joined.file_column = _FILE_COLUMN if _FILE_COLUMN not in obs else f"wellspec_{_FILE_COLUMN}"
    obs[joined.file_column] = file_of_cell
    return joined
