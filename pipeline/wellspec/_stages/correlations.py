"""The correlations stage: adjust each gene once, and store the products of all pairs in the controls."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.preprocess import Prepared, gather_genes
from wellspec._stages.read import RawValues
from wellspec._storage.cells import STAGE_SLOT, StoredCells, once_per_worker
from wellspec._storage.nodes import Matrix, Shared
from wellspec._storage.store import content_key
from wellspec_core import Array, adjusted_expression, bends_of, standard_scores

_TILE_VALUES = 2**22  # of the profiles that one task adjusts
_MOST_TILE_GENES = 128
_BLOCK_VALUES = 2**25  # of the profiles that one task holds while it reads all the others
_MOST_BLOCK_GENES = 1024
_ROWS_PER_CHUNK = 4


@dataclass(frozen=True)
class _Genes:
    columns: Array


@dataclass(frozen=True)
class Correlations:
    """Of the input's `genes`: the screened ones, and then any others that the method asks for.

    `profiles` is genes by controls: adjusted, clipped and standardised. A gene's row of `products` has its correlation
    with each gene's profile, and then with each gene's bend.
    """

    genes: Array
    profiles: Matrix
    products: Matrix

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Some genes at a time, and their correlations with all."""
        for piece in self.products.pieces:
            first, stop = self.products.bounds(piece)
            yield slice(first, stop), self.products.read((first, stop), (0, len(self.genes)))


def correlate(context: Context, raw: RawValues, prepared: Prepared) -> Correlations:
    """Keyed by the controls, their covariates and the genes."""
    store, plan = context.store, prepared.plan
    genes = plan.genes
    controls = plan.controls.stop
    of_controls = [array[:controls] for array in (plan.rows, plan.continuous, plan.categorical)]
    key = content_key(prepared.cell_scan.values_key, plan.is_counts, genes, *of_controls)
    shared = Shared(store.node("profiled", key), _Genes)
    shared.write(_Genes(genes))

    count = len(genes)
    tile = int(np.clip(_TILE_VALUES // controls, 1, min(_MOST_TILE_GENES, count)))
    profiles = Matrix(store.node("profiles", key), (count, controls), axis=0, step=tile, chunks=(1, controls))
    context.runner.fill_matrix("adjust", profiles, partial(_adjust, raw.matrix, prepared.stored, shared, profiles))

    block = int(np.clip(_BLOCK_VALUES // controls, _ROWS_PER_CHUNK, _MOST_BLOCK_GENES))
    block -= block % _ROWS_PER_CHUNK
    chunks = _ROWS_PER_CHUNK, count
    products = Matrix(store.node("products", key), (count, 2 * count), axis=0, step=block, chunks=chunks)
    context.runner.fill_matrix("correlate", products, partial(_multiply, profiles, products))
    store.keep_only(shared.path, profiles.path, products.path)
    return Correlations(genes, profiles, products)


def profile_tiles(profiles: Matrix) -> Iterator[tuple[slice, Array]]:
    """Some genes at a time, and their profiles."""
    for piece in profiles.pieces:
        first, stop = profiles.bounds(piece)
        yield slice(first, stop), profiles.read((first, stop), (0, profiles.shape[1]))


def _adjust(raw: Matrix, stored: StoredCells, shared: Shared[_Genes], profiles: Matrix, pieces: list[int]) -> None:
    cells = stored.open()
    plan = cells.plan
    columns = once_per_worker(STAGE_SLOT, shared, shared.read).columns
    for piece in pieces:
        first, stop = profiles.bounds(piece)
        # The screened genes' controls are already laid out, which spares reading the other cells.
        screened = range(first, min(stop, len(plan.genes)))
        parts = [cells.raw(screened, cells.controls)] if screened else []
        parts.append(gather_genes(raw, columns[first + len(screened) : stop], plan.rows[cells.controls]).T)
        values = np.hstack(parts, dtype=np.float64)
        adjusted = adjusted_expression(values, cells.control_covariates, is_counts=plan.is_counts)
        profiles.write(piece, standard_scores(adjusted.T))


def _multiply(profiles: Matrix, products: Matrix, pieces: list[int]) -> None:
    genes, controls = profiles.shape
    for piece in pieces:
        block = profiles.read(products.bounds(piece), (0, controls))
        results = np.empty((len(block), 2, genes), np.float32)
        for others, tile in profile_tiles(profiles):
            results[:, 0, others] = block @ tile.T / controls
            results[:, 1, others] = block @ bends_of(tile).T / controls
        products.write(piece, results.reshape(len(block), -1))
