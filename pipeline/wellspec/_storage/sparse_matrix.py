"""A matrix of cells by genes that stores only what is not 0, and is read gene by gene.

A chunk holds a block of cells by a band of genes, as 32-bit words. First comes how many values each gene has. Where the
values are counts, each then takes one word: the distance from the last one's cell, and the count. Else the distances
come first, and then the values as float32. A chunk with no values is left out. To Zarr, a chunk is an element of bytes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise

import numpy as np
from scipy import sparse

from wellspec._storage.nodes import Sharded
from wellspec._storage.shards import WORD, Position, Shard, as_element, count_parts, element_of
from wellspec._storage.zarr_files import declare_elements
from wellspec_core.unstable import Array

_VALUE, _HALF_WORD = np.dtype("<f4"), np.dtype("<u2")
#: So that a cell's place in its block fits half a word.
MOST_BLOCK_CELLS = 2**16


@dataclass(frozen=True)
class Column:
    """One gene's values that are not 0, and their cells in rising order."""

    cells: Array
    values: Array

    @classmethod
    def of(cls, values: Array) -> "Column":
        cells = np.flatnonzero(values != 0)
        return cls(cells.astype(np.int32), values.take(cells))

    def dense(self, length: int) -> Array:
        values = np.zeros(length, np.float32)
        values[self.cells] = self.values
        return values

    def between(self, first: int, stop: int) -> Array:
        """Dense, for a range of the cells."""
        inside = slice(*np.searchsorted(self.cells, np.array([first, stop], self.cells.dtype)))
        return Column(self.cells[inside] - first, self.values[inside]).dense(stop - first)

    def among(self, place_of_cell: Array, rows: int) -> Array:
        """Dense, for the so many rows that `places_of` was given."""
        values = np.zeros(rows + 1, np.float32)
        values[place_of_cell.take(self.cells)] = self.values  # The other cells all land on the last place.
        return values[:-1]


def places_of(rows: Array, cells: int) -> Array:
    """For each of so many cells, its place among the rows, or -1."""
    places = np.full(cells, -1)
    places[rows] = np.arange(len(rows))
    return places


@dataclass(frozen=True)
class Tile:
    """One chunk, as in a CSC matrix. Its `cells` are numbered as in the whole matrix."""

    first_gene: int
    starts: Array
    cells: Array
    values: Array


def _encoded(lengths: Array, cells: Array, values: Array) -> Array:
    # Distances are small numbers, which compress well. One that is negative wraps round, and so does their sum.
    distances = cells.astype(WORD)
    distances[1:] -= cells[:-1].astype(WORD)
    with np.errstate(invalid="ignore"):
        counts = values.astype(_HALF_WORD)
    if not np.array_equal(counts, values):
        return as_element(lengths.astype(WORD), distances, values.astype(_VALUE, copy=False).view(WORD))
    halves = np.empty((len(cells), 2), _HALF_WORD)
    halves[:, 0], halves[:, 1] = distances, counts
    return as_element(lengths.astype(WORD), halves.view(WORD).ravel())


def _cells_and_values(words: Array, count: int) -> tuple[Array, Array]:
    """From the words after the lengths. The cells are numbered within their block."""
    if len(words) > count:
        return np.cumsum(words[:count], dtype=WORD).view(np.int32), words[count:].view(_VALUE).copy()
    # The counts are in the upper halves, so they leave the lower halves' sum as it is.
    cells = np.cumsum(words, dtype=WORD).view(np.int32)
    cells &= MOST_BLOCK_CELLS - 1
    return cells, words.view(_HALF_WORD)[1::2].astype(np.float32)


class SparseMatrix(Sharded):
    """Its layout must be part of its name."""

    def _declare(self) -> None:
        if self.chunks[0] > MOST_BLOCK_CELLS:
            raise ValueError(f"A block of {self.path.name} may have at most {MOST_BLOCK_CELLS} cells.")
        chunks = count_parts(self.shape[0], self.chunks[0]), count_parts(self.shape[1], self.chunks[1])
        declare_elements(self.path, chunks, self._grid)

    def _band_width(self, band: int) -> int:
        return min(self.chunks[1], self.shape[1] - band * self.chunks[1])

    def genes_per_task(self, most_values: int, most_genes: int) -> int:
        """Whole bands, so that few are read twice. `most_values` counts the zeros too."""
        band = self.chunks[1]
        return min(max(most_values // self.shape[0] // band, 1) * band, most_genes)

    def write(self, piece: int, values: sparse.csc_matrix) -> None:
        """Store a piece, whose cells must be in order within each gene."""
        first, stop = self.bounds(piece)
        shape = (self.shape[0], stop - first) if self.axis else (stop - first, self.shape[1])
        if values.shape != shape:
            raise ValueError(f"A piece of {self.path.name} must have the shape {shape}.")
        block_cells, band_genes = self.chunks

        def chunks() -> Iterator[tuple[Position, Array]]:
            for block, first_cell in enumerate(range(0, shape[0], block_cells)):
                of_block = values[first_cell : first_cell + block_cells] if self.axis else values
                for band in np.unique(np.flatnonzero(np.diff(of_block.indptr)) // band_genes).tolist():
                    starts = of_block.indptr[band * band_genes : (band + 1) * band_genes + 1]
                    entries = slice(starts[0], starts[-1])
                    cells, of_cells = of_block.indices[entries], of_block.data[entries]
                    yield (block, band), _encoded(np.diff(starts), cells, of_cells)

        self._write_chunks(piece, chunks)

    def write_columns(self, piece: int, columns: Callable[[], Iterable[Column]]) -> None:
        """The same where a band is one gene and a piece is some genes. Only one gene is held at a time."""
        firsts = np.arange(0, self.shape[0] + self.chunks[0], self.chunks[0], dtype=np.int32)

        def chunks() -> Iterator[tuple[Position, Array]]:
            for band, column in enumerate(columns()):
                for block, (start, stop) in enumerate(pairwise(np.searchsorted(column.cells, firsts).tolist())):
                    cells, values = column.cells[start:stop] - firsts[block], column.values[start:stop]
                    yield (block, band), _encoded(np.array([stop - start]), cells, values)

        self._write_chunks(piece, chunks)

    def _decoded(self, places: list[Position], shard: Shard) -> list[Tile]:
        """`places` are the chunks' blocks and bands in the whole matrix."""
        blocks, bands = self._grid
        chunks = shard.read(((block % blocks, band % bands) for block, band in places), may_be_absent=True)
        tiles = []
        for (block, band), chunk in zip(places, chunks, strict=True):
            if not chunk:
                continue
            words = element_of(chunk)
            width = self._band_width(band)
            starts = np.zeros(width + 1, int)
            np.cumsum(words[:width], out=starts[1:])
            cells, values = _cells_and_values(words[width:], starts[-1])
            cells += block * self.chunks[0]
            tiles.append(Tile(band * self.chunks[1], starts, cells, values))
        return tiles

    def _tiles(self, places: Iterable[Position]) -> Iterator[Tile]:
        chunks_per_piece = self._grid[self.axis]
        for piece, in_piece in groupby(places, lambda place: place[self.axis] // chunks_per_piece):
            yield from self._from_piece(piece, partial(self._decoded, list(in_piece)))

    def tiles_of_block(self, block: int) -> Iterator[Tile]:
        """All the genes of one block of cells."""
        return self._tiles((block, band) for band in range(count_parts(self.shape[1], self.chunks[1])))

    def columns(self, genes: Iterable[int], cells: tuple[int, int] | None = None) -> Iterator[Column]:
        """Those genes, in all the cells or in the blocks that hold a range of them. Rising genes are read fastest."""
        first, stop = cells or (0, self.shape[0])
        blocks = range(first // self.chunks[0], count_parts(stop, self.chunks[0]))
        for band, in_band in groupby(genes, lambda gene: gene // self.chunks[1]):
            tiles = list(self._tiles((block, band) for block in blocks))
            lengths = np.diff(sum((tile.starts for tile in tiles), np.zeros(self._band_width(band) + 1, int)))
            for gene in in_band:
                place = gene % self.chunks[1]
                yield _joined(tiles, place) if lengths[place] else EMPTY_COLUMN
            del tiles

    def dense(self, genes: Sequence[int], cells: tuple[int, int]) -> Array:
        """Those genes by a range of cells."""
        first, stop = cells
        values = np.empty((len(genes), stop - first), np.float32)
        for of_gene, column in zip(values, self.columns(genes, cells), strict=True):
            of_gene[:] = column.between(first, stop)
        return values

    def gathered(self, genes: Sequence[int], rows: Array) -> Array:
        """Those genes by any cells."""
        place_of_cell = places_of(rows, self.shape[0])
        values = np.empty((len(genes), len(rows)), np.float32)
        for of_gene, column in zip(values, self.columns(genes), strict=True):
            of_gene[:] = column.among(place_of_cell, len(rows))
        return values


EMPTY_COLUMN = Column(np.empty(0, np.int32), np.empty(0, np.float32))


def _joined(tiles: list[Tile], place: int) -> Column:
    cells, values = [], []
    for tile in tiles:
        entries = slice(tile.starts[place], tile.starts[place + 1])
        cells.append(tile.cells[entries])
        values.append(tile.values[entries])
    return Column(np.concatenate(cells), np.concatenate(values))
