"""The estimates of every perturbation's effect on every gene: written by genes, and read by perturbations."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wellspec._storage.nodes import Matrix
from wellspec_core.unstable import Array, Change, GroupChanges, two_sided_p

#: A genome-wide screen's effects take gigabytes, so the driver holds those of this many perturbations at a time.
PERTURBATIONS_AT_ONCE = 256
ESTIMATES = "log2fc", "se", "z", "wasserstein"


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
    """An input gene's row holds the `fields` of its changes for each group in turn, and then 1 if it was tested."""

    matrix: Matrix
    fields: tuple[str, ...]

    @classmethod
    def at(
        cls, path: Path, genes: int, genes_per_piece: int, groups: int, fields: tuple[str, ...]
    ) -> "StoredEstimates":
        width = len(fields) * groups + 1
        chunks = genes_per_piece, min(len(fields) * PERTURBATIONS_AT_ONCE, width)
        return cls(Matrix(path, (genes, width), axis=0, step=genes_per_piece, chunks=chunks), fields)

    def write(self, piece: int, by_gene: dict[int, GroupChanges]) -> None:
        """Store a piece. Its other genes count as untested."""
        first, stop = self.matrix.bounds(piece)
        rows = np.full((stop - first, self.matrix.shape[1]), np.nan, np.float32)
        for gene, changes in by_gene.items():
            by_group = np.column_stack([getattr(changes, field) for field in self.fields])
            rows[gene - first] = np.append(by_group, 1)
        # In the store, NaN marks a lost chunk.
        rows[~np.isfinite(rows)] = np.inf
        self.matrix.write(piece, rows)

    def _columns(self, first: int, stop: int, genes: Array) -> Array:
        lowest = int(genes.min()) if len(genes) else 0
        values = self.matrix.read((lowest, int(genes.max(initial=lowest)) + 1), (first, stop))[genes - lowest]
        values[np.isinf(values)] = np.nan
        return values

    def read_fields(self, groups: slice | Array, genes: Array) -> dict[str, Array]:
        """Each is those groups by those genes of the input."""
        wanted = np.arange(groups.start, groups.stop) if isinstance(groups, slice) else groups
        count = len(self.fields)
        values = np.empty((count, len(wanted), len(genes)), np.float32)
        blocks = wanted // PERTURBATIONS_AT_ONCE
        for block in np.unique(blocks):
            here = wanted[blocks == block]
            first, stop = int(here.min()), int(here.max()) + 1
            stored = self._columns(count * first, count * stop, genes).reshape(len(genes), stop - first, count)
            values[:, blocks == block] = stored.T[:, here - first]
        return dict(zip(self.fields, values, strict=True))

    def read(self, groups: slice | Array, genes: Array) -> Estimates:
        """If the fields are `ESTIMATES`."""
        return Estimates(**self.read_fields(groups, genes))

    def were_tested(self, genes: Array) -> Array:
        """A flag for each of those genes."""
        width = self.matrix.shape[1]
        return self._columns(width - 1, width, genes)[:, 0] == 1
