"""The responses stage: which cells of a perturbation respond, and its test in those cells alone."""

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
from wellspec._stages.preprocess import Prepared, tiles_with
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import StoredEstimates, row_blocks
from wellspec._storage.nodes import Matrix, Records, Shared
from wellspec._storage.revisions import revision_of
from wellspec._storage.shards import count_parts
from wellspec._storage.store import content_key
from wellspec_core import Covariates
from wellspec_core.unstable import (
    FOLDS,
    LEAST_PERTURBED_CELLS,
    OF_CONTROLS,
    Array,
    Responders,
    choose_responders,
    family_threshold,
    fit_mixture,
    log_scale,
    without_luck,
)

RESPONSE_STAGES = _PROFILES, _RETESTS = "responses", "responders"
_MOST_SIGNATURE_GENES = 24
_SIGNATURE_Z = 2.3  # lenient, since escapers hide the very genes that would show them
_OWN_GENE_Z = 1.3  # more lenient still, since that gene is known to be the one to look at
#: In a cell. With fewer, the cells with no count and those with one would pass for two groups.
_LEAST_SIGNATURE_COUNTS = 3
_MOST_DETECTION = 0.999
_LARGEST_DEVIATION = 6  # of one gene in one cell, in standard deviations
_DIGITS = 2
_ROWS_KEPT = 512


@dataclass(frozen=True)
class Responses:
    """By perturbation: the share of its cells that respond, or NaN; and for a few, their scores in those cells."""

    shares: Array
    z: dict[int, Array]  # for each gene of the input, or NaN where the test of all the cells stands


@dataclass(frozen=True)
class _Wanted:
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


def _signatures(
    stored: StoredEstimates, compared: ComparedCells, profiled: Array, detection: Array, marked: dict[int, Array]
) -> dict[int, Array]:
    """For each perturbation with a clear response, the profiled genes that it moves most. Its own gene comes first."""
    signatures = {}
    sizes, own_genes = compared.perturbations.sizes, compared.perturbations.genes
    # A Poisson count is 0 with a chance of exp(-mean).
    least_counts = -np.log1p(-np.minimum(detection[profiled], _MOST_DETECTION))
    depth_factors = np.exp2(np.nan_to_num(compared.depth_log2fc()))
    for rows in row_blocks(len(sizes)):
        for row, z in enumerate(np.nan_to_num(np.abs(stored.read(rows, profiled).z)), rows.start):
            z[np.isin(profiled, marked.get(row, []))] = 0
            is_own = profiled == own_genes[row]
            is_clear = z.max() > family_threshold(len(z)) or (z[is_own] > _OWN_GENE_Z).any()
            # Among thousands of genes, the lenient limit would let in dozens by chance.
            least = max(_SIGNATURE_Z, family_threshold(len(z), level=2))
            chosen = np.flatnonzero((z > least) | (is_own & (z > _OWN_GENE_Z)))
            has_counts = depth_factors[row] * least_counts[chosen].sum() >= _LEAST_SIGNATURE_COUNTS
            if is_clear and has_counts and sizes[row] >= 2 * LEAST_PERTURBED_CELLS:
                signatures[row] = chosen[np.lexsort((-z[chosen], ~is_own[chosen]))][:_MOST_SIGNATURE_GENES]
    return signatures


def _profile_tile(raw: Matrix, shared: Shared[_Wanted], tile_index: int) -> list[list[float]]:
    """For each wanted pair whose gene is in this tile, the cells' deviations from the controls' trends."""

    def prepare() -> tuple[_Wanted, Covariates, Covariates]:
        wanted = shared.read()
        covariates = Covariates(wanted.continuous, wanted.levels, np.ones(len(wanted.rows)))
        return wanted, covariates, covariates[: wanted.controls]

    wanted, covariates, of_controls = once_per_worker(STAGE_SLOT, shared, prepare)
    trends = of_controls.trends
    pairs = np.flatnonzero(wanted.genes // raw.chunks[1] == tile_index)
    profiles = []
    for _, tile, columns in tiles_with(raw, wanted.genes[pairs], (0, raw.shape[0])):
        distinct, places = np.unique(columns, return_inverse=True)
        logs = log_scale(tile[:, distinct][wanted.rows[: wanted.controls]], is_counts=wanted.is_counts)
        coefficients = trends.coefficients(logs)
        spreads = np.maximum((logs - trends.design_of(of_controls) @ coefficients).std(axis=0), np.finfo(float).eps)
        for perturbation, column, place in zip(wanted.perturbations[pairs], columns, places, strict=True):
            cells = wanted.cells[wanted.starts[perturbation] : wanted.starts[perturbation + 1]]
            own = log_scale(tile[wanted.rows[cells], column], is_counts=wanted.is_counts)
            deviations = (own - trends.design_of(covariates[cells]) @ coefficients[:, place]) / spreads[place]
            deviations = np.nan_to_num(deviations, posinf=0, neginf=0).clip(-_LARGEST_DEVIATION, _LARGEST_DEVIATION)
            profiles.append(np.round(deviations.astype(np.float64), _DIGITS).tolist())
    return profiles


def _profiles(context: Context, raw: Matrix, prepared: Prepared, wanted: _Wanted) -> dict[tuple[int, int], Array]:
    """By perturbation and gene. Keyed by the values and by all that is wanted."""
    key = content_key(prepared.cell_scan.values_key, raw.chunks, *vars(wanted).values())
    shared = Shared(context.store.node("signatures", key), _Wanted)
    shared.write(wanted)
    tiles = count_parts(raw.shape[1], raw.chunks[1])
    node = context.store.node(_PROFILES, key, *revision_of(_PROFILES))
    records: Records[list[list[float]]] = Records(node, tiles, list[list[float]])
    of_tiles = context.runner.all_records(_PROFILES, records, partial(_profile_tile, raw, shared))
    context.store.keep_only(shared.path, node)
    pairs = zip(wanted.perturbations.tolist(), wanted.genes.tolist(), strict=True)
    return dict(zip(pairs, (np.array(values) for of_tile in of_tiles for values in of_tile), strict=True))


@dataclass(frozen=True)
class _Retest:
    """The cells that some of the signature's genes chose, and the input's genes that are tested in them."""

    perturbation: int
    responders: Responders
    choosers: Array  # among the profiled genes
    tested: Array | None  # None for all those outside the signature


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


def _correlations_reader(correlations: Correlations) -> Callable[[Array], Array]:
    """It gives all the profiled genes by some. Responses share their genes, so the latest rows are kept."""
    row_of = lru_cache(_ROWS_KEPT)(partial(correlations.products.with_first, len(correlations.genes)))
    return lambda genes: np.column_stack([row_of(gene) for gene in genes.tolist()])


def _retested_scores(
    context: Context,
    raw: Matrix,
    prepared: Prepared,
    bulk: AgainstBulk,
    cells_of: sparse.csc_matrix,
    retests: list[_Retest],
) -> StoredEstimates:
    """The controls' units come too, since they show how far guides and samples vary."""
    layout = bulk.layout
    cells = [cells_of[:, retest.perturbation].indices[retest.responders.cells] for retest in retests]
    starts = np.cumsum([0, *map(len, cells)])
    members = sparse.csc_matrix((np.ones(starts[-1]), np.concatenate(cells), starts), (len(layout.rows), len(cells)))
    is_control_unit = np.zeros(len(layout.families), bool)
    for kind in bulk.replicates:
        is_control_unit |= kind.parents == OF_CONTROLS
    members = sparse.hstack([members, layout.members[:, is_control_unit]], "csr")
    sources = np.append([retest.perturbation for retest in retests], np.flatnonzero(is_control_unit))
    replicates = [kind.taken(sources) for kind in bulk.replicates]
    layout = replace(layout.with_members(members), with_distances=0)
    return run_group_tests(context, _RETESTS, raw, prepared, layout, replicates, fields=("z",))


def learn_responses(
    context: Context,
    raw: Matrix,
    prepared: Prepared,
    compared: ComparedCells,
    correlations: Correlations,
    bulk: AgainstBulk,
    stored: StoredEstimates,
    marked: dict[int, Array],
) -> Responses:
    """`marked` genes move for another reason than the perturbed gene, so they say nothing of its response."""
    layout, profiled, perturbations = bulk.layout, correlations.genes, compared.perturbations
    responses = Responses(np.full(len(perturbations.names), np.nan), {})
    signatures = (
        {}
        if compared.log_guides is not None
        else _signatures(stored, compared, profiled, prepared.gene_scan.detection, marked)
    )
    if not signatures:
        context.runner.skip(_PROFILES)
        context.runner.skip(_RETESTS)
        return responses

    cells_of = sparse.csc_matrix(perturbations.members.multiply(compared.is_compared[:, None]))
    cells_of.eliminate_zeros()
    genes, rows = np.array(sorted((gene, row) for row in signatures for gene in profiled[signatures[row]])).T
    of_cells = layout.rows, layout.controls, layout.continuous, layout.levels
    wanted = _Wanted(genes, rows, cells_of.indptr, cells_of.indices, *of_cells, prepared.plan.is_counts)
    profiles = _profiles(context, raw, prepared, wanted)

    correlations_with = _correlations_reader(correlations)
    retests = []
    for row, signature in signatures.items():
        of_signature = np.column_stack([profiles[row, gene] for gene in profiled[signature].tolist()])
        among_signature = correlations_with(signature)[signature].astype(np.float64)
        mixture = fit_mixture(of_signature, among_signature)
        if mixture.is_clear:
            responses.shares[row] = mixture.share
        if mixture.is_clear and choose_responders(mixture, layout.controls) is not None:
            has_own = profiled[signature[0]] == perturbations.genes[row]
            retests += _retests(row, signature, of_signature, among_signature, layout.controls, has_own)
    if not retests:
        context.runner.skip(_RETESTS)
        return responses

    again = _retested_scores(context, raw, prepared, bulk, cells_of, retests)
    for block in row_blocks(len(retests)):
        for retest, z in zip(retests[block], again.read_fields(block, np.arange(raw.shape[1]))["z"], strict=True):
            row = retest.perturbation
            z[profiled] = without_luck(z[profiled], retest.responders, correlations_with(retest.choosers))
            if retest.tested is None:
                kept = [*profiled[signatures[row]], *marked.get(row, []), perturbations.genes[row]]
                tested = np.setdiff1d(np.arange(len(z)), kept)
            else:
                tested = profiled[retest.tested]
            responses.z.setdefault(row, np.full(len(z), np.nan, np.float32))[tested] = z[tested]
    return responses
