"""The regulators stage: for each significant effect, whether other genes account for it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.effects import Effects
from wellspec._stages.moved import Overview, Reader, overview
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import Estimates, StoredEstimates
from wellspec._storage.nodes import Records, Shared
from wellspec._storage.revisions import revision_of
from wellspec._storage.shards import count_parts
from wellspec._storage.store import content_key
from wellspec_core.unstable import Array, RegulatorCandidates, find_regulators

REGULATOR_STAGES = "regulators", "first half", "second half"
_MOST_CANDIDATES = 60  # of one gene; the cost grows with their cube
_GENES_PER_TASK = 256


@dataclass(frozen=True)
class _Task:
    """An `Overview` as arrays, with the stored columns of its perturbations and the genes that were tested."""

    columns: Array
    genes: Array
    own_genes: Array
    moved_rows: Array
    moved_genes: Array
    moved_errors: Array
    is_marked: Array
    regulators: Array
    regulator_changes: Array
    regulator_errors: Array
    response_doses: Array  # perturbations by shared responses
    response_genes: Array  # shared responses by the input's genes: whether it takes part


@dataclass(frozen=True)
class Account:
    """Of one significant effect. `direct_z` is for the part that no other candidate accounts for."""

    is_regulator: bool
    direct_log2fc: float
    direct_z: float
    via_perturbations: list[int]  # through their genes
    via_responses: list[int]
    was_weighed: bool  # False for one beyond the most candidates


@dataclass(frozen=True)
class _OfGene:
    gene: int
    environment_p: float
    effects: list[int]
    accounts: list[Account]


@dataclass(frozen=True)
class Explained:
    """`accounts` has an element for each of the overview's effects, and `environment_p` one for each tested gene."""

    overview: Overview
    accounts: list[Account]
    environment_p: dict[int, float]


@dataclass(frozen=True)
class KnockdownNetwork:
    """From all the cells, and from each half of every perturbation."""

    whole: Explained
    halves: list[Explained]


def _candidates(task: _Task, rows: Array, responses: Array) -> RegulatorCandidates:
    """A perturbation whose gene is not seen to move can account only for itself."""
    changes, errors = np.zeros((2, len(task.columns), len(rows) + len(responses)))
    changes[rows, np.arange(len(rows))] = 1
    measured = np.flatnonzero(np.isin(rows, task.regulators))
    columns = np.searchsorted(task.regulators, rows[measured])
    changes[:, measured], errors[:, measured] = task.regulator_changes[:, columns], task.regulator_errors[:, columns]
    changes[:, len(rows) :] = task.response_doses[:, responses]
    return RegulatorCandidates(changes, errors, np.append(rows, np.full(len(responses), -1)))


def _explain_gene(task: _Task, gene: int, changes: Array, errors: Array) -> _OfGene:
    effects = np.flatnonzero(task.moved_genes == gene)
    rows = task.moved_rows[effects]
    observed = changes[rows]
    errors[rows] = task.moved_errors[effects]
    changes[task.own_genes == gene] = np.nan
    changes[rows[task.is_marked[effects]]] = np.nan

    usable = rows[~task.is_marked[effects]]
    weighed = usable[np.argsort(-np.abs(changes[usable] / errors[usable]), kind="stable")[:_MOST_CANDIDATES]]
    responses = np.flatnonzero(task.response_genes[:, gene])
    fit = find_regulators(changes, errors, _candidates(task, weighed, responses))
    place_of_row = {int(weighed[kept]): place for place, kept in enumerate(fit.kept) if kept < len(weighed)}

    accounts = []
    for row, change in zip(rows.tolist(), observed, strict=True):
        if (place := place_of_row.get(row)) is not None:
            accounts.append(Account(True, *fit.direct_part(place, row), [], [], True))
            continue
        paths = fit.paths(row, change)
        left = float(fit.residuals[row])
        z = float(np.sign(change) * left / np.sqrt(fit.variances[row]))
        through_genes = weighed[paths[paths < len(weighed)]].tolist()
        through_responses = responses[paths[paths >= len(weighed)] - len(weighed)].tolist()
        accounts.append(Account(False, left, z, through_genes, through_responses, bool(row in weighed)))
    return _OfGene(gene, fit.environment_p, effects.tolist(), accounts)


def _explain_block(stored: StoredEstimates, shared: Shared[_Task], block: int) -> list[_OfGene]:
    task = once_per_worker(STAGE_SLOT, shared, shared.read)
    genes = task.genes[block * _GENES_PER_TASK : (block + 1) * _GENES_PER_TASK]
    estimates = stored.read(task.columns, genes)
    by_gene = zip(genes.tolist(), estimates.log2fc.T.astype(float), estimates.se.T.astype(float), strict=True)
    return [_explain_gene(task, *of_gene) for of_gene in by_gene]


def _task(seen: Overview, columns: Array, genes: Array, own_genes: Array) -> _Task:
    doses = np.zeros((len(columns), len(seen.responses)))
    takes_part = np.zeros((len(seen.responses), genes.max() + 1), bool)
    for number, response in enumerate(seen.responses):
        doses[response.members, number] = response.doses
        takes_part[number, seen.group_genes] = response.changes != 0
    moved = seen.moved
    # The test can be surer than the standard error: where the counts are few, or only the responding cells were used.
    errors = np.minimum(moved.se, np.abs(moved.log2fc / moved.z))
    of_regulators = seen.regulators, seen.on_regulators.changes, seen.on_regulators.errors
    return _Task(
        columns, genes, own_genes, moved.rows, moved.genes, errors, moved.is_marked, *of_regulators, doses, takes_part
    )


def _explain(
    context: Context, stage: str, effects: Effects, own_genes: Array, columns: Array, read: Reader
) -> Explained:
    stored = effects.table.stored
    seen = overview(read, own_genes, effects.genes, effects.marked, effects.direction)
    task = _task(seen, columns, effects.genes, own_genes)
    key = content_key(stored.matrix.path.name, *vars(task).values())
    kind = stage.replace(" ", "")
    shared = Shared(context.store.node(f"{kind}task", key), _Task)
    shared.write(task)
    node = context.store.node(kind, key, *revision_of("regulators"))
    records: Records[list[_OfGene]] = Records(node, count_parts(len(effects.genes), _GENES_PER_TASK), list[_OfGene])
    blocks = context.runner.all_records(stage, records, partial(_explain_block, stored, shared))
    context.store.keep_only(shared.path, node)

    of_genes = [of_gene for block in blocks for of_gene in block]
    by_effect = {
        effect: account for each in of_genes for effect, account in zip(each.effects, each.accounts, strict=True)
    }
    accounts = [by_effect[effect] for effect in range(len(by_effect))]
    return Explained(seen, accounts, {each.gene: each.environment_p for each in of_genes})


def find_network(context: Context, compared: ComparedCells, effects: Effects | None) -> KnockdownNetwork | None:
    """Keyed by the effects, and by which of them are significant."""
    if effects is None or not effects.names:
        for stage in REGULATOR_STAGES:
            context.runner.skip(stage)
        return None
    own_genes = compared.perturbations.genes
    whole = _explain(context, REGULATOR_STAGES[0], effects, own_genes, np.arange(len(own_genes)), effects.table.read)
    halves = []
    for stage, columns in zip(REGULATOR_STAGES[1:], effects.half_columns, strict=True):
        halves.append(
            _explain(context, stage, effects, own_genes, columns, partial(_read_half, effects.table.stored, columns))
        )
    return KnockdownNetwork(whole, halves)


def _read_half(stored: StoredEstimates, columns: Array, rows: slice, genes: Array) -> Estimates:
    return stored.read(columns[rows], genes)
