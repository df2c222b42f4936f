"""A pass over the store's copy of the input by genes. `inspect` has no store, and makes the same from a sample."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL, DROPPED
from wellspec._input.on_target import sampled_on_target
from wellspec._stages.cell_scan import CellScan
from wellspec._stages.context import Context
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.migrations import released_tile_width
from wellspec._storage.nodes import Records
from wellspec._storage.revisions import revision_of
from wellspec._storage.shards import count_parts
from wellspec._storage.sparse_matrix import EMPTY_COLUMN, Column, SparseMatrix
from wellspec_core.unstable import Array

_VALUES_PER_TASK = 2**25  # with the zeros, but for those of empty genes
_LEAST_INFORMATIVE_DETECTION = 0.05


@dataclass(frozen=True)
class _Roles:
    roles: Array
    empty_genes: Array


@dataclass(frozen=True)
class _GeneTile:
    detection: list[float]
    constant: list[bool]
    missing: list[bool]
    escaped: list[int]


@dataclass(frozen=True)
class GeneScan:
    """For each gene, the share of controls that detect it, whether they are all alike, and whether it has gaps.

    `escaped_cells` are those whose knockdown failed, by step b of CausalBench.
    """

    detection: Array
    constant: Array
    missing: Array
    escaped_cells: Array

    @property
    def informative_genes(self) -> Array:
        """Those that can show a program or a common shift, screened or not."""
        return np.flatnonzero((self.detection >= _LEAST_INFORMATIVE_DETECTION) & ~self.missing & ~self.constant)


@dataclass(frozen=True)
class _EscapeRule:
    """Step b of CausalBench. In an activation screen it is mirrored, and keeps the cells that are high."""

    quantile: float
    is_activation: bool

    def has_escaped(self, perturbed: Array, controls: Array) -> Array:
        if self.is_activation:
            return perturbed < np.quantile(controls.astype(np.float64), 1 - self.quantile)
        return perturbed > np.quantile(controls.astype(np.float64), self.quantile)


def _escape_rule(experiment: Experiment, settings: Settings) -> _EscapeRule | None:
    if settings.knockdown_quantile is None:
        return None
    return _EscapeRule(settings.knockdown_quantile, sampled_on_target(experiment).is_activation)


def _scan_tile(raw: SparseMatrix, shared_roles: Shared[_Roles], rule: _EscapeRule | None, tile: int) -> _GeneTile:
    cells, genes = raw.shape
    width = released_tile_width(cells)
    in_tile = range(tile * width, min((tile + 1) * width, genes))
    known = once_per_worker(STAGE_SLOT, shared_roles, shared_roles.read)
    is_empty = np.isin(in_tile, known.empty_genes)
    with_values = raw.columns(compress(in_tile, ~is_empty))
    columns = (EMPTY_COLUMN if has_none else next(with_values) for has_none in is_empty)
    return _describe_genes(columns, in_tile.start, known.roles, rule)


def _describe_genes(columns: Iterable[Column], first: int, roles: Array, rule: _EscapeRule | None) -> _GeneTile:
    """Of the genes from `first` on, in the cells that have those roles."""
    is_control = roles == CONTROL
    controls = np.count_nonzero(is_control)
    tile = _GeneTile([], [], [], [])
    for gene, column in enumerate(columns, first):
        in_controls = column.values[is_control[column.cells]]
        is_everywhere = len(in_controls) == controls
        is_missing = bool((roles[column.cells[~np.isfinite(column.values)]] >= CONTROL).any())
        tile.detection.append(len(in_controls) / controls)
        tile.constant.append(not len(in_controls) or bool(is_everywhere and (in_controls == in_controls[0]).all()))
        tile.missing.append(is_missing)
        if rule is not None and not is_missing and len(column.cells):
            values = column.dense(len(roles))
            knockdown_cells = np.flatnonzero(roles == gene)
            tile.escaped.extend(knockdown_cells[rule.has_escaped(values[knockdown_cells], values[is_control])].tolist())
    return tile


def scan_genes(
    context: Context, experiment: Experiment, raw: SparseMatrix, cell_scan: CellScan, roles: Array
) -> GeneScan:
    """Keyed by the values, the cells' roles and the quantile of step b."""
    store = context.store
    rule = _escape_rule(experiment, context.settings)
    shared_roles = context.share("roles", _Roles(roles, cell_scan.empty_genes))
    step_b: list[object] = [context.settings.knockdown_quantile]
    if rule is not None and rule.is_activation:
        step_b.append("activation")
    node = store.node("genescan", cell_scan.values_key, roles, *step_b, *revision_of("scan genes"))
    cells, genes = raw.shape
    width = released_tile_width(cells)
    records: Records[_GeneTile] = Records(node, count_parts(genes, width), _GeneTile)
    compute = partial(_scan_tile, raw, shared_roles, rule)
    share_with_values = max(genes - len(cell_scan.empty_genes), 1) / genes
    batch = int(_VALUES_PER_TASK / (cells * width * share_with_values))
    tiles = context.runner.all_records("scan genes", records, compute, batch=batch)
    return GeneScan(
        detection=np.concatenate([tile.detection for tile in tiles]),
        constant=np.concatenate([tile.constant for tile in tiles]),
        missing=np.concatenate([tile.missing for tile in tiles]),
        escaped_cells=np.concatenate([tile.escaped for tile in tiles]).astype(int),
    )


def is_fully_sampled(experiment: Experiment) -> bool:
    """Does the sample hold every value that is screened? Then the scans of it are exact."""
    sample = experiment.sample
    return sample.has_all_genes and len(sample.rows) == (experiment.roles != DROPPED).sum()


def scan_sampled_genes(experiment: Experiment, settings: Settings, roles: Array) -> GeneScan:
    """What was not sampled is taken at its best, so that nothing is refused that the whole input would pass."""
    sample = experiment.sample
    sampled_roles = roles[sample.rows]
    if is_fully_sampled(experiment):
        tile = _describe_genes(map(Column.of, sample.values.T), 0, sampled_roles, _escape_rule(experiment, settings))
        return GeneScan(
            np.array(tile.detection), np.array(tile.constant), np.array(tile.missing), sample.rows[tile.escaped]
        )

    genes = experiment.values.shape[1]
    detection = np.ones(genes)
    missing = np.zeros(genes, bool)
    if sample.has_all_genes:
        zeros = (sample.values[sampled_roles == CONTROL] == 0).sum(axis=0)
        detection -= zeros / (roles == CONTROL).sum()
        missing |= ~np.isfinite(sample.values[sampled_roles >= CONTROL]).all(axis=0)
    return GeneScan(detection, constant=np.zeros(genes, bool), missing=missing, escaped_cells=np.array([], int))
