"""Which cells of a perturbation respond, and its test in those cells alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from wellspec._stages.bulk import AgainstBulk
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.correlations import Correlations
from wellspec._stages.group_tests import run_group_tests
from wellspec._stages.preprocess import Prepared
from wellspec._stages.signatures import PROFILE_STAGE, CellProfiles, deviations_in, profile_cells
from wellspec._stages.specificity import BlockChecks
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.estimates import StoredEstimates
from wellspec._storage.contents.profiles import Products
from wellspec._storage.sparse_matrix import SparseMatrix
from wellspec_core.unstable import (
    FOLDS,
    OF_CONTROLS,
    Array,
    Responders,
    choose_responders,
    fit_mixture,
    without_luck,
)

RESPONSE_STAGES = _, _MIXTURES, _RETESTS = PROFILE_STAGE, "mixtures", "responders"
_ROWS_KEPT = 512


@dataclass(frozen=True)
class _Screen:
    profiled: Array  # genes of the input
    own_genes: Array
    starts: Array  # of each perturbation's cells among the profiles
    controls: int


@dataclass(frozen=True)
class _Retest:
    """The cells that some of the signature's genes chose, and the input's genes that are tested in them."""

    perturbation: int
    responders: Responders
    choosers: Array  # among the profiled genes
    tested: Array | None  # None for all those outside the signature


@dataclass(frozen=True)
class _Mixtures:
    """Of one block of perturbations."""

    shares: dict[int, float]
    retests: list[_Retest]


@dataclass(frozen=True)
class _Firsts:
    """Each block's first retest among all of them."""

    places: Array


def _correlations_reader(products: Products) -> Callable[[Array], Array]:
    """It gives all the profiled genes by some. Responses share their genes, so the latest rows are kept."""
    row_of = lru_cache(_ROWS_KEPT)(partial(products.with_first, products.matrix.shape[0]))
    return lambda genes: np.column_stack([row_of(gene) for gene in genes.tolist()])


@dataclass(frozen=True)
class Retested:
    """The scores of the responding cells. This travels in a task."""

    scores: StoredEstimates
    mixtures: ArrayRecords[_Mixtures]
    firsts: Shared[_Firsts]
    screen: Shared[_Screen]
    products: Products

    def of_block(self, block: int, checks: BlockChecks, input_genes: int) -> dict[int, Array]:
        """By perturbation: for each gene of the input, its score, or NaN where the test of all the cells stands."""
        retests = self.mixtures.read(block).retests
        screen, first = self.screen.read(), int(self.firsts.read().places[block])
        profiled, correlations_with = screen.profiled, _correlations_reader(self.products)
        again = self.scores.read_fields(slice(first, first + len(retests)), np.arange(input_genes))["z"]
        by_row: dict[int, Array] = {}
        for retest, z in zip(retests, again, strict=True):
            row = retest.perturbation
            z[profiled] = without_luck(z[profiled], retest.responders, correlations_with(retest.choosers))
            if retest.tested is None:
                kept = [*profiled[checks.signatures[row]], *checks.marked(row), screen.own_genes[row]]
                tested = np.flatnonzero(~np.isin(np.arange(len(z)), kept))
            else:
                tested = profiled[retest.tested]
            by_row.setdefault(row, np.full(len(z), np.nan, np.float32))[tested] = z[tested]
        return by_row


@dataclass(frozen=True)
class Responses:
    """By perturbation, the share of its cells that respond, or NaN; and for a few, the test of those cells."""

    shares: Array
    retested: Retested | None


def _retests(
    row: int, signature: Array, profiles: Array, correlations: Array, controls: int, has_own: bool
) -> list[_Retest]:
    """The own gene only chooses, since its RNA may fall in cells that do not respond. Each other has a fold."""
    folds = np.arange(len(signature)) % FOLDS
    folds[0] = -1 if has_own else 0
    retests = []
    for fold in None, *np.unique(folds[folds >= 0]):
        used = np.flatnonzero(folds != fold)
        if not len(used):
            continue
        responders = choose_responders(fit_mixture(profiles[:, used], correlations[np.ix_(used, used)]), controls)
        if responders is not None:
            retests.append(
                _Retest(row, responders, signature[used], None if fold is None else signature[folds == fold])
            )
    return retests


def _fit_block(
    checks: ArrayRecords[BlockChecks], profiles: CellProfiles, products: Products, shared: Shared[_Screen], block: int
) -> _Mixtures:
    mixtures = _Mixtures({}, [])
    signatures = checks.read(block).signatures
    if not signatures:
        return mixtures
    screen, correlations_with = shared.read(), _correlations_reader(products)
    starts = screen.starts
    genes = np.unique(screen.profiled[np.concatenate(list(signatures.values()))])
    columns = profiles.of((int(starts[min(signatures)]), int(starts[max(signatures) + 1])), genes)
    for row, signature in signatures.items():
        genes = screen.profiled[signature]
        of_signature = np.column_stack([deviations_in(columns[gene], *starts[row : row + 2]) for gene in genes])
        among_signature = correlations_with(signature)[signature].astype(np.float64)
        mixture = fit_mixture(of_signature, among_signature)
        if mixture.is_clear:
            mixtures.shares[row] = mixture.share
        if mixture.is_clear and choose_responders(mixture, screen.controls) is not None:
            has_own = genes[0] == screen.own_genes[row]
            mixtures.retests.extend(_retests(row, signature, of_signature, among_signature, screen.controls, has_own))
    return mixtures


def _retested_scores(
    context: Context,
    raw: SparseMatrix,
    prepared: Prepared,
    bulk: AgainstBulk,
    cells_of: sparse.csc_matrix,
    retests: list[_Retest],
) -> StoredEstimates:
    """The controls' units come too, since they show how far guides and samples vary."""
    layout = bulk.layout
    cells = [cells_of.indices[cells_of.indptr[retest.perturbation] + retest.responders.cells] for retest in retests]
    starts = np.cumsum([0, *map(len, cells)])
    shape = len(layout.rows), len(cells)
    members = sparse.csc_matrix((np.ones(starts[-1], bool), np.concatenate(cells), starts), shape).tocsr()
    is_control_unit = np.zeros(len(layout.families), bool)
    for kind in bulk.replicates:
        is_control_unit |= kind.parents == OF_CONTROLS
    members = sparse.hstack([members, layout.memberships.matrix()[:, is_control_unit]], "csr")
    sources = np.append([retest.perturbation for retest in retests], np.flatnonzero(is_control_unit))
    replicates = [kind.taken(sources) for kind in bulk.replicates]
    layout = replace(layout.with_members(members), with_distances=0)
    return run_group_tests(context, _RETESTS, raw, prepared, layout, replicates, fields=("z",))


def learn_responses(
    context: Context,
    raw: SparseMatrix,
    prepared: Prepared,
    compared: ComparedCells,
    correlations: Correlations,
    bulk: AgainstBulk,
    checks: ArrayRecords[BlockChecks],
) -> Responses:
    """Keyed by the signatures, and by their genes in the cells and the controls."""
    layout, profiled, perturbations = bulk.layout, correlations.genes, compared.perturbations
    shares = np.full(len(perturbations.names), np.nan)
    signatures = {row: profiled[genes] for block in checks for row, genes in block.signatures.items()}
    if not signatures:
        for stage in RESPONSE_STAGES:
            context.runner.skip(stage)
        return Responses(shares, None)

    cells_of = sparse.csc_matrix(perturbations.members.astype(bool).multiply(compared.is_compared[:, None]))
    cells_of.eliminate_zeros()
    profiles = profile_cells(context, raw, prepared, layout, cells_of, signatures)
    products = correlations.products
    screen = context.share("screen", _Screen(profiled, perturbations.genes, cells_of.indptr, layout.controls))
    depends_on = [node.path.name for node in (checks, profiles.matrix, products.matrix, screen)]
    compute = partial(_fit_block, checks, profiles, products, screen)
    mixtures = context.each(_MIXTURES, _Mixtures, len(checks.pieces), compute, depends_on)

    retests: list[_Retest] = []
    firsts = []
    for of_block in mixtures:
        shares[list(of_block.shares)] = list(of_block.shares.values())
        firsts.append(len(retests))
        retests += of_block.retests
    if not retests:
        context.runner.skip(_RETESTS)
        return Responses(shares, None)
    scores = _retested_scores(context, raw, prepared, bulk, cells_of, retests)
    shared_firsts = context.share("firstretests", _Firsts(np.array(firsts)))
    return Responses(shares, Retested(scores, mixtures, shared_firsts, screen, products))
