"""The programs stage: find the shared programs in the controls."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.correlations import Correlations, control_values
from wellspec._stages.preprocess import Prepared
from wellspec._stages.read import RawValues
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import StoredCells
from wellspec._storage.contents.profiles import Products, ProgramSet
from wellspec._storage.revisions import revision_of
from wellspec._storage.sparse_matrix import SparseMatrix
from wellspec_core.unstable import (
    Array,
    Programs,
    bends_of,
    log_scale,
    program_weights,
    score_reliabilities,
)

_MOST_GENES = 2000  # the most correlated; the others add noise, and an eigenproblem costs the cube of its size
_GENES_AT_ONCE = 64  # with 100,000 controls, 50 MB


@dataclass(frozen=True)
class SharedPrograms:
    """The programs, found among the input's `genes`, and where the workers read them."""

    genes: Array
    programs: ProgramSet
    shared: Shared[ProgramSet]


def find_programs(context: Context, raw: RawValues, prepared: Prepared, correlations: Correlations) -> SharedPrograms:
    """Keyed by the correlations and by the number of programs, if that is given."""
    store, profiles = context.store, correlations.profiles
    wanted = context.settings.programs if context.method.looks_for_programs(context.settings) else 0
    depends_on = profiles.matrix.path.name, wanted, *revision_of("programs")
    if wanted == 0:
        context.runner.skip("programs")
        programs = ProgramSet.none(profiles.genes, profiles.cells)
    else:
        compute = partial(_find, raw.matrix, prepared.stored, correlations, wanted)
        programs = context.each("programs", ProgramSet, 1, compute, *depends_on).read(0)
    shared = Shared(store.node("programset", *depends_on), ProgramSet)
    shared.write(programs)
    store.keep_only(shared.path)
    return SharedPrograms(correlations.genes, programs, shared)


def _among_most_correlated(products: Products) -> tuple[Array, Array]:
    """Those genes, and their correlations."""
    involvement = np.concatenate([np.square(block).sum(axis=1) for _, block in products.blocks()])
    chosen = np.sort(np.argsort(-involvement, kind="stable")[:_MOST_GENES])
    parts = []
    for genes, block in products.blocks():
        here = chosen[(chosen >= genes.start) & (chosen < genes.stop)]
        parts.append(block[np.ix_(here - genes.start, chosen)])
    return chosen, np.vstack(parts)


def _control_medians(raw: SparseMatrix, stored: StoredCells, columns: Array, genes: Array) -> Array:
    """Of those profiled genes' logs."""
    cells = stored.open()
    medians = []
    for first in range(0, len(genes), _GENES_AT_ONCE):
        values = control_values(raw, cells, columns, genes[first : first + _GENES_AT_ONCE])
        medians.append(np.median(log_scale(values, is_counts=cells.plan.is_counts), axis=0))
    return np.concatenate(medians)


def _find(raw: SparseMatrix, stored: StoredCells, profiled: Correlations, wanted: int | None, _item: int) -> ProgramSet:
    profiles = profiled.profiles
    chosen, correlations = _among_most_correlated(profiled.products)
    chosen_weights = program_weights(correlations, profiles.cells, count=wanted)
    reliabilities = score_reliabilities(correlations, chosen_weights)
    weights = np.zeros((profiles.genes, len(reliabilities)))
    weights[chosen] = chosen_weights
    scores = np.zeros((profiles.cells, len(reliabilities)))
    for genes, tile in profiles.tiles():
        scores += tile.T @ weights[genes]
    programs = Programs(scores, reliabilities)
    loadings = np.empty_like(weights)
    term_loadings = np.empty((2, profiles.genes, programs.terms.shape[1]))
    for genes, tile in profiles.tiles():
        loadings[genes] = tile @ programs.lines / profiles.cells
        term_loadings[:, genes] = np.stack([tile, bends_of(tile)]) @ programs.terms / profiles.cells

    medians = np.zeros(profiles.genes)
    if len(programs):
        medians[chosen] = _control_medians(raw, stored, profiled.genes, chosen)
    return ProgramSet(scores, reliabilities, weights, loadings, term_loadings, medians)
