"""The genes whose changes show whether a cell responds to its perturbation, and those genes in its cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from wellspec._input.source import in_steps
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.group_tests import Layout
from wellspec._stages.preprocess import Prepared
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import GeneList
from wellspec._storage.revisions import revision_of
from wellspec._storage.sparse_matrix import Column, SparseMatrix, places_of
from wellspec_core import Covariates
from wellspec_core.unstable import LEAST_PERTURBED_CELLS, Array, family_threshold, log_scale

PROFILE_STAGE = "responses"
_MOST_SIGNATURE_GENES = 24
_SIGNATURE_Z = 2.3  # lenient, since escapers hide the very genes that would show them
_OWN_GENE_Z = 1.3  # more lenient still, since that gene is known to be the one to look at
#: In a cell. With fewer, the cells with no count and those with one would pass for two groups.
_LEAST_SIGNATURE_COUNTS = 3
_MOST_DETECTION = 0.999
_LARGEST_DEVIATION = 6  # of one gene in one cell, in standard deviations
_DIGITS = 2
_GENES_PER_PIECE, _CELLS_PER_CHUNK = 64, 2**15


@dataclass(frozen=True)
class SignatureRule:
    """It chooses among the input's `profiled` genes."""

    profiled: Array
    least_counts: Array  # of each of those in a control
    depth_factors: Array  # of each perturbation
    sizes: Array

    @classmethod
    def of(cls, compared: ComparedCells, profiled: Array, detection: Array) -> "SignatureRule":
        # A Poisson count is 0 with a chance of exp(-mean).
        least_counts = -np.log1p(-np.minimum(detection[profiled], _MOST_DETECTION))
        depth_factors = np.exp2(np.nan_to_num(compared.depth_log2fc()))
        return cls(profiled, least_counts, depth_factors, compared.perturbations.sizes)

    def signature(self, row: int, scores: Array, own_gene: int, marked: Array) -> Array | None:
        """The profiled genes that a perturbation moves most, its own first; None if it has no clear response.

        `marked` genes move for another reason than the perturbed gene, so they say nothing of its response.
        """
        z = np.nan_to_num(np.abs(scores))
        z[np.isin(self.profiled, marked)] = 0
        is_own = self.profiled == own_gene
        is_clear = z.max() > family_threshold(len(z)) or (z[is_own] > _OWN_GENE_Z).any()
        # Among thousands of genes, the lenient limit would let in dozens by chance.
        least = max(_SIGNATURE_Z, family_threshold(len(z), level=2))
        chosen = np.flatnonzero((z > least) | (is_own & (z > _OWN_GENE_Z)))
        has_counts = self.depth_factors[row] * self.least_counts[chosen].sum() >= _LEAST_SIGNATURE_COUNTS
        if not (is_clear and has_counts and self.sizes[row] >= 2 * LEAST_PERTURBED_CELLS):
            return None
        return chosen[np.lexsort((-z[chosen], ~is_own[chosen]))][:_MOST_SIGNATURE_GENES]


@dataclass(frozen=True)
class Wanted:
    """Pairs of an input's gene and a perturbation, by rising gene; and the tested cells."""

    genes: Array
    perturbations: Array
    starts: Array  # with `cells`, each perturbation's cells
    cells: Array
    rows: Array
    controls: int
    continuous: Array
    levels: Array
    is_counts: bool


@dataclass(frozen=True)
class CellProfiles:
    """Each wanted pair's deviations from the controls' trends, as `Wanted.cells` by the distinct wanted genes."""

    matrix: SparseMatrix
    genes: Shared[GeneList]

    def of(self, cells: tuple[int, int], genes: Array) -> dict[int, Column]:
        """By the input's gene, for at least that range of the cells."""
        places = np.searchsorted(self.genes.read().genes, genes)
        return dict(zip(genes.tolist(), self.matrix.columns(places.tolist(), cells), strict=True))


def deviations_in(column: Column, first: int, stop: int) -> Array:
    """In one perturbation's cells."""
    return np.round(column.between(first, stop).astype(np.float64), _DIGITS)


class _Profiler:
    """What a worker keeps for all its genes."""

    def __init__(self, wanted: Wanted, input_cells: int) -> None:
        self.wanted = wanted
        self.genes = np.unique(wanted.genes)
        self._place_of_cell = places_of(wanted.rows, input_cells)
        self._covariates = Covariates(wanted.continuous, wanted.levels, np.ones(len(wanted.rows)))
        self._trends = self._covariates[: wanted.controls].trends

    def profile(self, gene: int, column: Column) -> Column:
        wanted, trends = self.wanted, self._trends
        values = column.among(self._place_of_cell, len(wanted.rows))
        logs = log_scale(values[: wanted.controls], is_counts=wanted.is_counts)
        coefficients = trends.coefficients(logs)
        spread = max((logs - trends.design @ coefficients).std(), np.finfo(float).eps)

        perturbations = wanted.perturbations[slice(*np.searchsorted(wanted.genes, [gene, gene + 1]))]
        places = np.concatenate([np.arange(wanted.starts[row], wanted.starts[row + 1]) for row in perturbations])
        deviations = np.empty(len(places))
        for first, stop in in_steps(0, len(places), _CELLS_PER_CHUNK):
            cells = wanted.cells[places[first:stop]]
            expected = trends.design_of(self._covariates[cells]) @ coefficients
            deviations[first:stop] = (log_scale(values[cells], is_counts=wanted.is_counts) - expected) / spread
        deviations = np.nan_to_num(deviations, posinf=0, neginf=0).clip(-_LARGEST_DEVIATION, _LARGEST_DEVIATION)
        return Column(places, np.round(deviations, _DIGITS).astype(np.float32))


def _profile_genes(raw: SparseMatrix, shared: Shared[Wanted], profiles: SparseMatrix, pieces: list[int]) -> None:
    profiler = once_per_worker(STAGE_SLOT, shared, lambda: _Profiler(shared.read(), raw.shape[0]))

    def columns(piece: int) -> Iterator[Column]:
        genes = profiler.genes[slice(*profiles.bounds(piece))].tolist()
        return map(profiler.profile, genes, raw.columns(genes))

    for piece in pieces:
        profiles.write_columns(piece, partial(columns, piece))


def profile_cells(
    context: Context,
    raw: SparseMatrix,
    prepared: Prepared,
    layout: Layout,
    cells_of: sparse.csc_matrix,
    signatures: dict[int, Array],
) -> CellProfiles:
    """`signatures` has genes of the input. Keyed by the values and by all that is wanted."""
    genes, rows = np.array(sorted((gene, row) for row in signatures for gene in signatures[row].tolist())).T
    of_cells = layout.rows, layout.controls, layout.continuous, layout.levels
    wanted = Wanted(genes, rows, cells_of.indptr, cells_of.indices, *of_cells, prepared.plan.is_counts)
    shared = context.share("signatures", wanted)
    distinct = GeneList(np.unique(genes))
    depends_on = prepared.cell_scan.values_key, shared.path.name, *revision_of(PROFILE_STAGE)
    shape = cells_of.nnz, len(distinct.genes)
    matrix = SparseMatrix(
        context.store.node(PROFILE_STAGE, *depends_on), shape, 1, _GENES_PER_PIECE, (_CELLS_PER_CHUNK, 1)
    )
    context.runner.fill_matrix(PROFILE_STAGE, matrix, partial(_profile_genes, raw, shared, matrix))
    context.store.keep_only(matrix.path)
    return CellProfiles(matrix, context.share("signaturegenes", distinct))
