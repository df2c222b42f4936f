"""The regulators stage: for each significant effect, whether other genes account for it."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.effect_table import EffectTable
from wellspec._stages.effects import Effects
from wellspec._stages.moved import MOVED_STAGE, Views, find_moved
from wellspec._stages.overview import OVERVIEW_STAGE, Overview, find_overviews, known_changes
from wellspec._stages.relations import Account, Relations
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import concatenated
from wellspec._storage.nodes import Matrix
from wellspec._storage.revisions import revision_of
from wellspec._storage.shards import count_parts
from wellspec_core.unstable import RELATIONS, Array, RegulatorCandidates, find_regulators

_SOURCES = "sources"
_OF_VIEWS = "regulators", "first half", "second half"
NETWORK_STAGES = MOVED_STAGE, OVERVIEW_STAGE, _SOURCES, *_OF_VIEWS
_MOST_CANDIDATES = 60  # of one gene; the cost grows with their cube
_GENES_PER_TASK = 128
_KEPT_VALUES = 2**25  # of the sources that were read last


@dataclass(frozen=True)
class Accounts:
    """An element for each significant effect, as in `Relation`. Each takes `via_counts` numbers from `via`."""

    effects: Array  # their places in `Moved`
    relations: Array  # places in RELATIONS
    doubts: Array
    direct_log2fc: Array
    direct_z: Array
    via_counts: Array
    via: Array


@dataclass(frozen=True)
class _OfGenes:
    accounts: Accounts
    environment_p: Array


@dataclass(frozen=True)
class Explained:
    """`environment_p` has each tested gene of the input."""

    overview: Overview
    accounts: Accounts
    environment_p: dict[int, float]


@dataclass(frozen=True)
class KnockdownNetwork:
    """From all the cells, and from each half of every perturbation."""

    whole: Explained
    halves: list[Explained]


@dataclass(frozen=True)
class _Inputs:
    """A row of `sources` is a perturbed gene, in rising order: for each view, its changes and then their errors."""

    table: EffectTable
    views: Shared[Views]
    overviews: ArrayRecords[Overview]
    sources: Matrix


def _perturbed_genes(own_genes: Array) -> Array:
    return np.unique(own_genes[own_genes >= 0])


def _copy_sources(inputs: _Inputs, pieces: list[int]) -> None:
    """The stored estimates of one gene cannot be read without those of its neighbours."""
    genes = _perturbed_genes(inputs.table.shape.read().own_genes)
    for piece in pieces:
        parts = []
        for columns in inputs.views.read().columns:
            estimates = inputs.table.stored.read(columns, genes[slice(*inputs.sources.bounds(piece))])
            known = known_changes(estimates.log2fc, estimates.se)
            parts += [known.changes.T, known.errors.T]
        inputs.sources.write(piece, np.hstack(parts))


class _Explainer:
    """What a worker keeps for all the genes of one view."""

    def __init__(self, inputs: _Inputs, view: int) -> None:
        self._inputs, self._view = inputs, view
        self._shape = inputs.table.shape.read()
        self._columns = inputs.views.read().columns[view]
        self._seen = seen = inputs.overviews.read(view)
        self._relations = Relations(seen, len(self._shape.genes))
        moved, count = seen.moved, len(self._columns)
        # The test can be surer than the standard error: with few counts, or where only the responding cells were used.
        self._errors = np.minimum(moved.se, np.abs(moved.log2fc / moved.z))
        self._by_gene = np.argsort(moved.genes, kind="stable")
        self._starts = np.searchsorted(moved.genes[self._by_gene], np.arange(self._shape.input_genes + 1))
        self._is_regulator = np.isin(np.arange(count), seen.regulators)
        self._source_rows = np.searchsorted(_perturbed_genes(self._shape.own_genes), self._shape.own_genes)
        self._source = lru_cache(_KEPT_VALUES // (2 * count))(self._read_source)

        self._doses = np.zeros((count, len(seen.responses)))
        self._takes_part = np.zeros((len(seen.responses), self._shape.input_genes), bool)
        for number, response in enumerate(seen.responses):
            self._doses[response.members, number] = response.doses
            self._takes_part[number, seen.group_genes] = response.changes != 0

    def _read_source(self, perturbation: int) -> Array:
        """Two rows: its gene's change under every perturbation, and the errors."""
        row, width = int(self._source_rows[perturbation]), 2 * len(self._columns)
        return self._inputs.sources.read((row, row + 1), (self._view * width, (self._view + 1) * width)).reshape(2, -1)

    def _candidates(self, rows: Array, responses: Array) -> RegulatorCandidates:
        """A perturbation whose gene is not seen to move can account only for itself."""
        changes, errors = np.zeros((2, len(rows) + len(responses), len(self._columns)))
        for place, row in enumerate(rows.tolist()):
            if self._is_regulator[row]:
                changes[place], errors[place] = self._source(row)
            else:
                changes[place, row] = 1
        changes[len(rows) :] = self._doses[:, responses].T
        return RegulatorCandidates(changes.T, errors.T, np.append(rows, np.full(len(responses), -1)))

    def _explain_gene(self, gene: int, changes: Array, errors: Array) -> tuple[dict[int, Account], float]:
        """The accounts by effect, and the gene's `environment_p`."""
        moved = self._seen.moved
        effects = self._by_gene[self._starts[gene] : self._starts[gene + 1]]
        rows, is_marked = moved.rows[effects], moved.is_marked[effects]
        observed = changes[rows]
        errors[rows] = self._errors[effects]
        changes[self._shape.own_genes == gene] = np.nan
        changes[rows[is_marked]] = np.nan

        usable = rows[~is_marked]
        weighed = usable[np.argsort(-np.abs(changes[usable] / errors[usable]), kind="stable")[:_MOST_CANDIDATES]]
        responses = np.flatnonzero(self._takes_part[:, gene])
        fit = find_regulators(changes, errors, self._candidates(weighed, responses))
        place_of_row = {int(weighed[kept]): place for place, kept in enumerate(fit.kept) if kept < len(weighed)}

        accounts = {}
        for effect, row, change in zip(effects.tolist(), rows.tolist(), observed, strict=True):
            if (place := place_of_row.get(row)) is not None:
                accounts[effect] = Account(True, *fit.direct_part(place, row), [], [], True)
                continue
            paths = fit.paths(row, change)
            left = float(fit.residuals[row])
            z = float(np.sign(change) * left / np.sqrt(fit.variances[row]))
            through_genes = weighed[paths[paths < len(weighed)]].tolist()
            through_responses = responses[paths[paths >= len(weighed)] - len(weighed)].tolist()
            accounts[effect] = Account(False, left, z, through_genes, through_responses, bool(row in weighed))
        return accounts, fit.environment_p

    def explain(self, block: int) -> _OfGenes:
        genes = self._shape.genes[block * _GENES_PER_TASK : (block + 1) * _GENES_PER_TASK]
        estimates = self._inputs.table.stored.read(self._columns, genes)
        by_effect: dict[int, Account] = {}
        environment_p = []
        for gene, changes, errors in zip(genes.tolist(), estimates.log2fc.T, estimates.se.T, strict=True):
            accounts, p_value = self._explain_gene(gene, changes.astype(float), errors.astype(float))
            by_effect |= accounts
            environment_p.append(p_value)

        relations = [self._relations.of(effect, account) for effect, account in by_effect.items()]
        as_arrays = Accounts(
            effects=np.array(list(by_effect), int),
            relations=np.array([RELATIONS.index(relation.kind) for relation in relations], np.int8),
            doubts=np.array([relation.doubt for relation in relations], np.int8),
            direct_log2fc=np.array([account.direct_log2fc for account in by_effect.values()]),
            direct_z=np.array([account.direct_z for account in by_effect.values()]),
            via_counts=np.array([len(relation.via) for relation in relations], np.int16),
            via=np.array([number for relation in relations for number in relation.via], np.int32),
        )
        return _OfGenes(as_arrays, np.array(environment_p))


def _explain_block(inputs: _Inputs, view: int, block: int) -> _OfGenes:
    return once_per_worker(STAGE_SLOT, (inputs, view), partial(_Explainer, inputs, view)).explain(block)


def find_network(context: Context, effects: Effects | None) -> KnockdownNetwork | None:
    """Keyed by the effects, and by which of them are significant."""
    if effects is None or not effects.names:
        for stage in NETWORK_STAGES:
            context.runner.skip(stage)
        return None
    table, count = effects.table, len(effects.names)
    views = context.share("views", Views(np.vstack([np.arange(count), effects.half_columns]), effects.direction))
    overviews = find_overviews(context, table, find_moved(context, effects, views), views, len(_OF_VIEWS))

    node = context.store.node(_SOURCES, table.stored.matrix.path.name, table.shape.path.name, views.path.name)
    shape = len(_perturbed_genes(table.shape.read().own_genes)), 2 * count * len(_OF_VIEWS)
    inputs = _Inputs(table, views, overviews, Matrix(node, shape, 0, _GENES_PER_TASK, (1, 2 * count)))
    context.runner.fill_matrix(_SOURCES, inputs.sources, partial(_copy_sources, inputs))
    context.store.keep_only(node)

    explained = []
    blocks = count_parts(len(effects.genes), _GENES_PER_TASK)
    for view, stage in enumerate(_OF_VIEWS):
        depends_on = overviews.path.name, view, *revision_of("regulators")
        parts = list(context.each(stage, _OfGenes, blocks, partial(_explain_block, inputs, view), *depends_on))
        environment_p = np.concatenate([part.environment_p for part in parts])
        by_gene = dict(zip(effects.genes.tolist(), environment_p.tolist(), strict=True))
        explained.append(Explained(overviews.read(view), concatenated([part.accounts for part in parts]), by_gene))
    return KnockdownNetwork(explained[0], explained[1:])
