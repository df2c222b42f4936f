"""The correlations stage: adjust each gene once, and store the products of all pairs in the controls."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.gene_scan import GeneScan
from wellspec._stages.preprocess import Prepared
from wellspec._stages.read import RawValues
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, Cells, StoredCells, once_per_worker
from wellspec._storage.contents.profiles import FACTS_PER_GENE, Products, Profiles
from wellspec._storage.nodes import Matrix
from wellspec._storage.revisions import revision_of
from wellspec._storage.shards import count_parts
from wellspec._storage.sparse_matrix import SparseMatrix
from wellspec._storage.store import content_key
from wellspec_core import reliability_of
from wellspec_core.unstable import Array, adjusted_expression, bends_of, standard_scores

_TILE_VALUES = 2**21  # of the profiles that one task adjusts
_MOST_TILE_GENES = 128
_BLOCK_VALUES = 2**26  # of the profiles that one task holds while it reads all the others
_MOST_BLOCK_GENES = 1024
_LEAST_BLOCKS = 4  # so that a smaller screen takes less memory, and several workers
_ROWS_PER_CHUNK = 4


@dataclass(frozen=True)
class _Genes:
    columns: Array


@dataclass(frozen=True)
class Correlations:
    """Of the input's `genes`: the screened ones, and then any others that programs are to be found in."""

    genes: Array
    profiles: Profiles
    products: Products


def genes_for_programs(screened: Array, scan: GeneScan) -> Array:
    """The screened genes, and then the others that can show a program."""
    return np.append(screened, np.setdiff1d(scan.informative_genes, screened))


def correlate(context: Context, raw: RawValues, prepared: Prepared) -> Correlations:
    """Keyed by the controls, their covariates and the genes."""
    store, plan = context.store, prepared.plan
    genes = plan.genes
    if context.method.looks_for_programs(context.settings):
        genes = genes_for_programs(plan.genes, prepared.gene_scan)
    controls = plan.controls.stop
    of_controls = [array[:controls] for array in (plan.rows, plan.continuous, plan.categorical)]
    key = content_key(prepared.cell_scan.values_key, plan.is_counts, genes, *of_controls, *revision_of("correlate"))
    shared = Shared(store.node("profiled", key), _Genes)
    shared.write(_Genes(genes))

    count = len(genes)
    tile = int(np.clip(_TILE_VALUES // controls, 1, min(_MOST_TILE_GENES, count)))
    shape = count, controls + FACTS_PER_GENE
    profiles = Profiles(Matrix(store.node("profiles", key), shape, axis=0, step=tile, chunks=(1, controls)))
    adjust = partial(_adjust, raw.matrix, prepared.stored, shared, profiles.matrix)
    context.runner.fill_matrix("adjust", profiles.matrix, adjust)

    block = min(_BLOCK_VALUES // controls, _MOST_BLOCK_GENES, count_parts(count, _LEAST_BLOCKS))
    block = count_parts(max(block, 1), _ROWS_PER_CHUNK) * _ROWS_PER_CHUNK
    chunks = _ROWS_PER_CHUNK, count
    products = Matrix(store.node("products", key), (count, 2 * count), axis=0, step=block, chunks=chunks)
    context.runner.fill_matrix("correlate", products, partial(_multiply, profiles, products))
    store.keep_only(shared.path, profiles.matrix.path, products.path)
    return Correlations(genes, profiles, Products(products))


def control_values(raw: SparseMatrix, cells: Cells, columns: Array, genes: Array) -> Array:
    """The controls by some of the profiled genes, in rising order. `columns` has each profile's place in the input."""
    # The screened genes' controls are already laid out, which spares reading the other cells.
    is_screened = genes < len(cells.plan.genes)
    parts = [cells.raw(genes[is_screened].tolist(), cells.controls)] if is_screened.any() else []
    parts.append(raw.gathered(columns[genes[~is_screened]].tolist(), cells.plan.rows[cells.controls]).T)
    return np.hstack(parts, dtype=np.float64)


def _adjust(
    raw: SparseMatrix, stored: StoredCells, shared: Shared[_Genes], profiles: Matrix, pieces: list[int]
) -> None:
    cells = stored.open()
    plan, covariates = cells.plan, cells.control_covariates
    columns = once_per_worker(STAGE_SLOT, shared, shared.read).columns
    for piece in pieces:
        values = control_values(raw, cells, columns, np.arange(*profiles.bounds(piece)))
        adjusted = adjusted_expression(values, covariates, is_counts=plan.is_counts).T
        reliabilities = np.ones(len(adjusted))
        if plan.is_counts:
            reliabilities = np.array([reliability_of(counts, covariates) for counts in np.ascontiguousarray(values.T)])
        profiles.write(piece, np.column_stack([standard_scores(adjusted), adjusted.std(axis=1), reliabilities]))


def _multiply(profiles: Profiles, products: Matrix, pieces: list[int]) -> None:
    for piece in pieces:
        block = profiles.between(*products.bounds(piece))
        results = np.empty((len(block), 2, profiles.genes), np.float32)
        for others, tile in profiles.tiles():
            results[:, 0, others] = block @ tile.T / profiles.cells
            results[:, 1, others] = block @ bends_of(tile).T / profiles.cells
        products.write(piece, results.reshape(len(block), -1))
