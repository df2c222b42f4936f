"""The estimates of every perturbation's effect on every gene: written by genes, and read by perturbations."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wellspec._storage.nodes import Matrix
from wellspec_core.unstable import Array, Change, GeneEffects, two_sided_p

#: A genome-wide screen's effects take gigabytes, so the driver holds those of this many perturbations at a time.
PERTURBATIONS_AT_ONCE = 256
_ESTIMATES = 4  # the fields of Estimates


def row_blocks(perturbations: int) -> Iterator[slice]:
    """The perturbations that are held together."""
    for first in range(0, perturbations, PERTURBATIONS_AT_ONCE):
        yield slice(first, min(first + PERTURBATIONS_AT_ONCE, perturbations))


@dataclass(frozen=True)
class Estimates:
    """Arrays of one shape, with NaN for what could not be tested. `z` is the test's normal score."""

    log2fc: Array
    se: Array
    z: Array
    wasserstein: Array

    def change(self, place: int | tuple[int, int]) -> Change:
        return Change(float(self.log2fc[place]), float(self.se[place]), float(two_sided_p(self.z[place])))


@dataclass(frozen=True)
class StoredEstimates:
    """An input gene's row holds the estimates for each perturbation in turn, its shams' scores, and 1 if tested."""

    matrix: Matrix
    perturbations: int

    @classmethod
    def at(cls, path: Path, genes: int, genes_per_piece: int, perturbations: int, shams: int) -> "StoredEstimates":
        width = _ESTIMATES * perturbations + shams + 1
        chunks = genes_per_piece, min(_ESTIMATES * PERTURBATIONS_AT_ONCE, width)
        return cls(Matrix(path, (genes, width), axis=0, step=genes_per_piece, chunks=chunks), perturbations)

    def write(self, piece: int, by_gene: dict[int, GeneEffects]) -> None:
        """Store a piece. Its other genes count as untested."""
        first, stop = self.matrix.bounds(piece)
        rows = np.full((stop - first, self.matrix.shape[1]), np.nan, np.float32)
        for gene, effects in by_gene.items():
            by_perturbation = np.column_stack([effects.log2fc, effects.se, effects.z, effects.wasserstein])
            rows[gene - first] = np.concatenate([by_perturbation.ravel(), effects.sham_z, [1]])
        # In the store, NaN marks a lost chunk.
        rows[~np.isfinite(rows)] = np.inf
        self.matrix.write(piece, rows)

    def _columns(self, first: int, stop: int, genes: Array) -> Array:
        values = self.matrix.read((0, self.matrix.shape[0]), (first, stop))[genes]
        values[np.isinf(values)] = np.nan
        return values

    def read(self, perturbations: slice, genes: Array) -> Estimates:
        """Those perturbations by those genes of the input."""
        values = self._columns(_ESTIMATES * perturbations.start, _ESTIMATES * perturbations.stop, genes)
        return Estimates(*(np.ascontiguousarray(values[:, field::_ESTIMATES].T) for field in range(_ESTIMATES)))

    def sham_scores(self, genes: Array) -> Array:
        """Those genes by the shams."""
        return self._columns(_ESTIMATES * self.perturbations, self.matrix.shape[1] - 1, genes)

    def were_tested(self, genes: Array) -> Array:
        """A flag for each of those genes."""
        width = self.matrix.shape[1]
        return self._columns(width - 1, width, genes)[:, 0] == 1
