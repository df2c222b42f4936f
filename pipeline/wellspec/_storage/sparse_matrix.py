"""A matrix of cells by genes that stores only what is not 0, and is read gene by gene.

A chunk holds a block of cells by a band of genes, as 32-bit words: how many values each gene has; for each value, the
distance from the last one's cell; and the values, as float32. To Zarr, a chunk is one element of an array of bytes.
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

_VALUE = np.dtype("<f4")


@dataclass(frozen=True)
class Column:
    """One gene's values that are not 0, and their cells."""

    cells: Array
    values: Array

    @classmethod
    def of(cls, values: Array) -> "Column":
        cells = np.flatnonzero(values)
        return cls(cells, values[cells])

    def dense(self, length: int) -> Array:
        values = np.zeros(length, np.float32)
        values[self.cells] = self.values
        return values

    def between(self, first: int, stop: int) -> Array:
        """Dense, for a range of the cells, which must be in order."""
        inside = slice(*np.searchsorted(self.cells, np.array([first, stop], self.cells.dtype)))
        return Column(self.cells[inside] - first, self.values[inside]).dense(stop - first)

    def among(self, place_of_cell: Array) -> "Column":
        """With the cells numbered anew, as by `places_of`, and in no particular order."""
        places = place_of_cell[self.cells]
        is_kept = places >= 0
        return Column(places[is_kept], self.values[is_kept])


def places_of(rows: Array, cells: int) -> Array:
    """For each of so many cells, its place among the rows, or -1."""
    places = np.full(cells, -1, np.int32)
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
    return as_element(lengths.astype(WORD), distances, values.astype(_VALUE, copy=False).view(WORD))


class SparseMatrix(Sharded):
    """Its layout must be part of its name."""

    def _declare(self) -> None:
        chunks = count_parts(self.shape[0], self.chunks[0]), count_parts(self.shape[1], self.chunks[1])
        declare_elements(self.path, chunks, self._grid)

    def _band_width(self, band: int) -> int:
        return min(self.chunks[1], self.shape[1] - band * self.chunks[1])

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
                for band, first_gene in enumerate(range(0, shape[1], band_genes)):
                    starts = of_block.indptr[first_gene : first_gene + band_genes + 1]
                    entries = slice(starts[0], starts[-1])
                    yield (block, band), _encoded(np.diff(starts), of_block.indices[entries], of_block.data[entries])

        self._write_chunks(piece, chunks)

    def write_columns(self, piece: int, columns: Callable[[], Iterable[Column]]) -> None:
        """The same where a band is one gene and a piece is some genes. Only one gene is held at a time."""
        firsts = np.arange(0, self.shape[0] + self.chunks[0], self.chunks[0])

        def chunks() -> Iterator[tuple[Position, Array]]:
            for band, column in enumerate(columns()):
                order = np.argsort(column.cells)
                cells, values = column.cells[order], column.values[order]
                for block, (start, stop) in enumerate(pairwise(np.searchsorted(cells, firsts).tolist())):
                    lengths = np.array([stop - start])
                    yield (block, band), _encoded(lengths, cells[start:stop] - firsts[block], values[start:stop])

        self._write_chunks(piece, chunks)

    def _decoded(self, places: list[Position], shard: Shard) -> list[Tile]:
        """`places` are the chunks' blocks and bands in the whole matrix."""
        chunks = shard.read((block % self._grid[0], band % self._grid[1]) for block, band in places)
        tiles = []
        for (block, band), chunk in zip(places, chunks, strict=True):
            words = element_of(chunk)
            width = self._band_width(band)
            starts = np.zeros(width + 1, int)
            np.cumsum(words[:width], out=starts[1:])
            distances, values = words[width:].reshape(2, -1)
            cells = np.cumsum(distances, dtype=WORD).view(np.int32)
            cells += block * self.chunks[0]
            tiles.append(Tile(band * self.chunks[1], starts, cells, values.view(_VALUE).copy()))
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
                yield _joined(tiles, place) if lengths[place] else _EMPTY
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
            of_gene[:] = column.among(place_of_cell).dense(len(rows))
        return values


_EMPTY = Column(np.empty(0, np.int32), np.empty(0, np.float32))


def _joined(tiles: list[Tile], place: int) -> Column:
    cells, values = [], []
    for tile in tiles:
        entries = slice(tile.starts[place], tile.starts[place + 1])
        cells.append(tile.cells[entries])
        values.append(tile.values[entries])
    return Column(np.concatenate(cells), np.concatenate(values))
