"""A pass over the store's copy of the input by cells. `inspect` has no store, and makes the same from a sample."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.source import InMemory, in_steps
from wellspec._stages.context import Context
from wellspec._stages.read import RawValues
from wellspec._storage.migrations import ReleasedCellBlock, has_released_scan, released_cell_scan, released_layout
from wellspec._storage.revisions import revision_of
from wellspec._storage.shards import count_parts
from wellspec._storage.sparse_matrix import SparseMatrix
from wellspec._storage.store import content_key
from wellspec_core.unstable import Array, random_stream

_STAGE = "scan cells"


@dataclass(frozen=True)
class _CellBlock:
    totals: Array
    whole: bool
    negative: bool
    signatures: Array
    has_values: Array  # of each gene, as bits


@dataclass(frozen=True)
class CellScan:
    """Each cell's total over all genes, what kind of values there are, and a key that only the values decide."""

    totals: Array
    all_whole: bool
    any_negative: bool
    values_key: str
    empty_genes: Array  # those that are known to be 0 in every cell


def _scan_block(raw: SparseMatrix, block: int) -> _CellBlock:
    """A cell's signature is a hash that does not depend on how the matrix is cut.

    It is the sum of the values' bits, each times a random odd number of its gene, modulo 2^64.
    """
    cells, genes = raw.shape
    first = block * raw.chunks[0]
    size = min(raw.chunks[0], cells - first)
    multipliers = random_stream(0, "signatures").integers(2**64, size=genes, dtype=np.uint64) | np.uint64(1)
    totals, signatures = np.zeros(size), np.zeros(size, np.uint64)
    has_values = np.zeros(genes, bool)
    whole, negative = True, False
    for tile in raw.tiles_of_block(block):
        lengths = np.diff(tile.starts)
        band = slice(tile.first_gene, tile.first_gene + len(lengths))
        has_values[band] = lengths > 0
        places = np.subtract(tile.cells, first, dtype=np.intp)
        np.add.at(signatures, places, np.repeat(multipliers[band], lengths) * tile.values.view(np.uint32))
        values = tile.values
        values[np.isinf(values)] = 0
        totals += np.bincount(places, values, size)
        whole = whole and bool((values == np.rint(values)).all())
        negative = negative or bool(values.min() < 0)
    return _CellBlock(totals, whole, negative, signatures, np.packbits(has_values))


def _released_blocks(context: Context, experiment: Experiment, raw: RawValues) -> list[ReleasedCellBlock]:
    """What an earlier release found in this same input, if it got that far."""
    if not has_released_scan(context.store):
        return []
    values, fingerprint = experiment.values, raw.fingerprint
    if isinstance(values, InMemory):
        step, _ = released_layout(values.shape, values.axis)
        fingerprint = content_key([content_key(piece) for piece in values.pieces(in_steps(0, values.line_count, step))])
    return released_cell_scan(context.store, fingerprint, values.identity(), values.shape, values.axis)


def scan_cells(context: Context, experiment: Experiment, raw: RawValues) -> CellScan:
    """Keyed by the copy of the input. A folder of an earlier release keeps its key, on which all its results hang."""
    matrix = raw.matrix
    if released := _released_blocks(context, experiment, raw):
        context.runner.skip(_STAGE)
        return CellScan(
            totals=np.concatenate([block.totals for block in released]),
            all_whole=all(block.whole for block in released),
            any_negative=any(block.negative for block in released),
            values_key=content_key([block.hash for block in released], *revision_of("read")),
            empty_genes=np.empty(0, int),
        )

    count = count_parts(matrix.shape[0], matrix.chunks[0])
    depends_on = matrix.path.name, *revision_of(_STAGE)
    blocks = list(context.each(_STAGE, _CellBlock, count, partial(_scan_block, matrix), *depends_on))
    has_values = np.bitwise_or.reduce([block.has_values for block in blocks])
    signatures = np.concatenate([block.signatures for block in blocks])
    return CellScan(
        totals=np.concatenate([block.totals for block in blocks]),
        all_whole=all(block.whole for block in blocks),
        any_negative=any(block.negative for block in blocks),
        values_key=content_key(matrix.shape, signatures, *revision_of("read")),
        empty_genes=np.flatnonzero(np.unpackbits(has_values, count=matrix.shape[1]) == 0),
    )


def scan_sampled_cells(experiment: Experiment) -> CellScan:
    """A cell that was not sampled in full has an estimate of its total, and is never taken to be empty."""
    sample = experiment.sample
    values = sample.finite_values
    cells, genes = experiment.values.shape
    sampled_totals = sample.totals * genes / len(sample.genes)
    totals = np.full(cells, max(sampled_totals.mean(), 1))
    if sample.has_all_genes:
        totals[sample.rows] = sampled_totals
    all_whole = bool((values == np.rint(values)).all())
    return CellScan(totals, all_whole, bool(values.min() < 0), values_key="", empty_genes=np.empty(0, int))
