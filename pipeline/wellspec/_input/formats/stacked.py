"""The cells of several matrices as one."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from wellspec._input.source import BY_CELL, Values, dense, in_steps, stacked_lines
from wellspec_core.unstable import Array

_SCAN_VALUES = 2**25  # with the zeros, of a matrix that is stored by gene


class Rearranged(Values):
    """Some genes of a matrix in another order, read by cell however it is stored."""

    def __init__(self, values: Values, genes: Array) -> None:
        self._values = values
        self._genes = None if np.array_equal(genes, np.arange(values.shape[1])) else genes
        self.shape = values.shape[0], len(genes)

    def identity(self) -> object:
        return self._values.identity()

    def sample(self) -> Array:
        return self._values.sample()

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        return map(dense, self.sparse_pieces(bounds))

    def sparse_pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[sparse.csr_matrix]:
        is_by_cell = self._values.axis == BY_CELL
        for piece in self._values.sparse_pieces(bounds) if is_by_cell else self._from_genes(bounds):
            yield piece if self._genes is None else piece[:, self._genes]

    def _from_genes(self, bounds: Sequence[tuple[int, int]]) -> Iterator[sparse.csr_matrix]:
        """This takes a pass over the whole matrix."""
        cells, genes = self._values.shape
        wanted = np.concatenate([np.arange(start, stop) for start, stop in bounds])
        blocks = self._values.sparse_pieces(in_steps(0, genes, max(_SCAN_VALUES // cells, 1)))
        of_wanted = stacked_lines(block[:, wanted] for block in blocks).T.tocsr()
        first = 0
        for start, stop in bounds:
            yield of_wanted[first : first + stop - start]
            first += stop - start


class Stacked(Values):
    """One matrix after the other, of which one is open at a time. Each is read by cell."""

    def __init__(self, parts: Sequence[Values]) -> None:
        self._parts = parts
        self.shape = (sum(part.shape[0] for part in parts), parts[0].shape[1])
        self.seekable = all(part.seekable for part in parts)

    def sample(self) -> Array:
        return self._parts[0].sample()

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        return map(dense, self.sparse_pieces(bounds))

    def sparse_pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[sparse.csr_matrix]:
        fragments = self._fragments(bounds)
        for start, stop in bounds:
            blocks = [next(fragments)]
            while sum(block.shape[0] for block in blocks) < stop - start:
                blocks.append(next(fragments))
            yield stacked_lines(blocks)

    def _fragments(self, bounds: Sequence[tuple[int, int]]) -> Iterator[sparse.csr_matrix]:
        """The pieces, cut where one matrix ends and the next begins."""
        offset = 0
        for part in self._parts:
            cells = part.shape[0]
            clipped = [(max(start - offset, 0), min(stop - offset, cells)) for start, stop in bounds]
            inside = [(start, stop) for start, stop in clipped if start < stop]
            if inside:
                yield from part.sparse_pieces(inside)
            offset += cells
