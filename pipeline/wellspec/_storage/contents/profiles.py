"""The genes in the control cells as the later stages read them: adjusted once, and multiplied once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._storage.contents.cells import once_per_worker
from wellspec._storage.nodes import Matrix
from wellspec_core.unstable import Array, Programs

#: After a gene's standard scores, its row holds its standard deviation and its reliability.
FACTS_PER_GENE = 2
# A product of matrices is slow if one of them has few rows.
_TILE_VALUES, _MOST_TILE_GENES = 2**24, 128


@dataclass(frozen=True)
class Profiles:
    """Each gene's standard scores in the controls. The screened genes come first."""

    matrix: Matrix

    @property
    def genes(self) -> int:
        return self.matrix.shape[0]

    @property
    def cells(self) -> int:
        return self.matrix.shape[1] - FACTS_PER_GENE

    def between(self, first: int, stop: int) -> Array:
        return self.matrix.read((first, stop), (0, self.cells))

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        """Some genes at a time, and their scores."""
        step = min(max(_TILE_VALUES // self.cells, 1), _MOST_TILE_GENES)
        for first in range(0, self.genes, step):
            stop = min(first + step, self.genes)
            yield slice(first, stop), self.between(first, stop)

    def spreads_and_reliabilities(self) -> Array:
        facts = partial(self.matrix.read, (0, self.genes), (self.cells, self.cells + FACTS_PER_GENE))
        return once_per_worker("spreads", self, facts).T.astype(np.float64)


@dataclass(frozen=True)
class Products:
    """A gene's row has its correlation with each gene, and then with each gene's bend."""

    matrix: Matrix

    def of(self, gene: int) -> Array:
        """Two rows: with the genes, and with their bends."""
        return self.matrix.read((gene, gene + 1), (0, self.matrix.shape[1])).reshape(2, -1)

    def with_first(self, genes: int, gene: int) -> Array:
        """The gene's correlations with the first `genes`."""
        return self.matrix.read((gene, gene + 1), (0, genes))[0]

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Some genes at a time, and their correlations with all."""
        for piece in self.matrix.pieces:
            first, stop = self.matrix.bounds(piece)
            yield slice(first, stop), self.matrix.read((first, stop), (0, self.matrix.shape[0]))


@dataclass(frozen=True)
class ProgramSet:
    """The shared programs, of which there may be none. Genes are those of the profiles."""

    scores: Array  # controls by programs
    reliabilities: Array
    weights: Array  # genes by programs: what makes the scores from the genes' standard scores
    loadings: Array  # genes by programs: their correlations
    term_loadings: Array  # 2 by genes by terms: each gene's and its bend's correlations with the programs' terms
    medians: Array  # of each weighted gene's log in the controls

    @classmethod
    def none(cls, genes: int, controls: int) -> "ProgramSet":
        by_gene = np.empty((genes, 0))
        return cls(np.empty((controls, 0)), np.empty(0), by_gene, by_gene, np.empty((2, genes, 0)), np.zeros(genes))

    def __len__(self) -> int:
        return len(self.reliabilities)

    def for_genes(self, genes: Sequence[int]) -> Programs:
        """For a sample of these genes."""
        return Programs(self.scores, self.reliabilities, self.weights[list(genes)])
