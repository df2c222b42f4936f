"""The estimates of every perturbation's effect on every gene: written by genes, and read by perturbations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import once_per_worker
from wellspec._storage.nodes import Matrix
from wellspec_core.unstable import Array, Change, GroupChanges, two_sided_p

_BLOCKS_READ_AT_ONCE = 4
_Record = TypeVar("_Record")
#: A genome-wide screen's effects take gigabytes, so they are handled this many perturbations at a time.
PERTURBATIONS_AT_ONCE = 64
ESTIMATES = "log2fc", "se", "z", "wasserstein"


def row_blocks(perturbations: int) -> list[slice]:
    """The perturbations that are held together."""
    firsts = range(0, perturbations, PERTURBATIONS_AT_ONCE)
    return [slice(first, min(first + PERTURBATIONS_AT_ONCE, perturbations)) for first in firsts]


def concatenated(parts: Sequence[_Record]) -> _Record:
    """One record of arrays, from several of its kind."""
    by_field = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*map(np.concatenate, by_field))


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
class GeneList:
    """Some genes of the input, in rising order."""

    genes: Array


@dataclass(frozen=True)
class StoredEstimates:
    """A listed gene's row holds the `fields` of its changes for each group in turn, and then 1 if it was tested."""

    matrix: Matrix
    fields: tuple[str, ...]
    listed: Shared[GeneList]

    @classmethod
    def at(
        cls, path: Path, listed: Shared[GeneList], genes_per_piece: int, groups: int, fields: tuple[str, ...]
    ) -> "StoredEstimates":
        width = len(fields) * groups + 1
        chunks = genes_per_piece, min(len(fields) * PERTURBATIONS_AT_ONCE, width)
        shape = len(listed.read().genes), width
        return cls(Matrix(path, shape, axis=0, step=genes_per_piece, chunks=chunks), fields, listed)

    @property
    def genes(self) -> Array:
        kind, _, _ = self.listed.path.name.partition("-")
        return once_per_worker(kind, self.listed, self.listed.read).genes

    def write(self, piece: int, of_genes: Iterable[GroupChanges | None]) -> None:
        """Store a piece, with None for a gene that could not be tested."""
        first, stop = self.matrix.bounds(piece)
        rows = np.full((stop - first, self.matrix.shape[1]), np.nan, np.float32)
        for row, changes in zip(rows, of_genes, strict=True):
            if changes is not None:
                for place, field in enumerate(self.fields):
                    row[place : -1 : len(self.fields)] = getattr(changes, field)
                row[-1] = 1
        # In the store, NaN marks a lost chunk.
        rows[~np.isfinite(rows)] = np.inf
        self.matrix.write(piece, rows)

    def _columns(self, first: int, stop: int, genes: Array) -> Array:
        """NaN for a gene that is not listed."""
        values = np.full((len(genes), stop - first), np.nan, np.float32)
        wanted = np.flatnonzero(np.isin(genes, self.genes))
        wanted = wanted[np.argsort(genes[wanted], kind="stable")]
        rows = np.searchsorted(self.genes, genes[wanted])
        pieces, starts = np.unique(rows // self.matrix.step, return_index=True)
        for piece, (start, end) in zip(pieces.tolist(), pairwise([*starts, len(rows)]), strict=True):
            bounds = self.matrix.bounds(piece)
            values[wanted[start:end]] = self.matrix.read(bounds, (first, stop))[rows[start:end] - bounds[0]]
        values[np.isinf(values)] = np.nan
        return values

    def read_fields(self, groups: slice | Array, genes: Array) -> dict[str, Array]:
        """Each is those groups by those genes of the input."""
        wanted = np.arange(groups.start, groups.stop) if isinstance(groups, slice) else groups
        count = len(self.fields)
        values = np.empty((count, len(wanted), len(genes)), np.float32)
        # Groups that lie close together are read at once, up to a few blocks of them.
        blocks = wanted // (_BLOCKS_READ_AT_ONCE * PERTURBATIONS_AT_ONCE)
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
