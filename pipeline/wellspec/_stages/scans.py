"""Two chunked passes over the store's copy of the input: one by cells and one by genes.

`inspect` has no store, and makes the same scans from a sample.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL, DROPPED
from wellspec._input.on_target import sampled_on_target
from wellspec._stages.context import Context
from wellspec._storage.nodes import Matrix, Records, Shared
from wellspec._storage.revisions import revision_of
from wellspec._storage.shards import count_parts
from wellspec._storage.store import content_key
from wellspec_core.unstable import Array


@dataclass(frozen=True)
class _CellBlock:
    totals: list[float]
    whole: bool
    negative: bool
    hash: str


@dataclass(frozen=True)
class CellScan:
    """Each cell's total over all genes, what kind of values there are, and a key that only the values decide."""

    totals: Array
    all_whole: bool
    any_negative: bool
    values_key: str


def _scan_block(raw: Matrix, block: int) -> _CellBlock:
    cells, genes = raw.shape
    step = raw.chunks[0]
    values = raw.read((block * step, min((block + 1) * step, cells)), (0, genes))
    digest = content_key(values)
    values[np.isinf(values)] = 0
    return _CellBlock(
        totals=values.sum(axis=1, dtype=np.float64).tolist(),
        whole=bool((values == np.rint(values)).all()),
        negative=bool(values.min() < 0),
        hash=digest,
    )


def scan_cells(context: Context, raw: Matrix) -> CellScan:
    """Keyed by the copy of the input."""
    node = context.store.node("cellscan", raw.path.name, *revision_of("scan cells"))
    records: Records[_CellBlock] = Records(node, count_parts(raw.shape[0], raw.chunks[0]), _CellBlock)
    blocks = context.runner.all_records("scan cells", records, partial(_scan_block, raw))
    return CellScan(
        totals=np.concatenate([block.totals for block in blocks]),
        all_whole=all(block.whole for block in blocks),
        any_negative=any(block.negative for block in blocks),
        values_key=content_key([block.hash for block in blocks], *revision_of("read")),
    )


@dataclass(frozen=True)
class _Roles:
    roles: Array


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


def _scan_tile(raw: Matrix, shared_roles: Shared[_Roles], rule: _EscapeRule | None, tile: int) -> _GeneTile:
    cells, genes = raw.shape
    first = tile * raw.chunks[1]
    values = raw.read((0, cells), (first, min(first + raw.chunks[1], genes)))
    return _describe_genes(values, first, shared_roles.read().roles, rule)


def _describe_genes(values: Array, first: int, roles: Array, rule: _EscapeRule | None) -> _GeneTile:
    """`values` has a row for each role, and the genes from `first` on."""
    controls = values[roles == CONTROL]
    missing = np.asarray(~np.isfinite(values)[roles >= CONTROL].all(axis=0))
    escaped = []
    if rule is not None:
        for column in np.flatnonzero(~missing):
            knockdown_cells = np.flatnonzero(roles == first + column)
            has_escaped = rule.has_escaped(values[knockdown_cells, column], controls[:, column])
            escaped += knockdown_cells[has_escaped].tolist()
    return _GeneTile(
        detection=(controls != 0).mean(axis=0).tolist(),
        constant=(controls == controls[0]).all(axis=0).tolist(),
        missing=missing.tolist(),
        escaped=escaped,
    )


def scan_genes(context: Context, experiment: Experiment, raw: Matrix, values_key: str, roles: Array) -> GeneScan:
    """Keyed by the values, the cells' roles and the quantile of step b."""
    store = context.store
    rule = _escape_rule(experiment, context.settings)
    shared_roles = Shared(store.node("roles", roles), _Roles)
    shared_roles.write(_Roles(roles))
    store.keep_only(shared_roles.path)
    step_b: list[object] = [context.settings.knockdown_quantile]
    if rule is not None and rule.is_activation:
        step_b.append("activation")
    node = store.node("genescan", values_key, roles, *step_b, *revision_of("scan genes"))
    records: Records[_GeneTile] = Records(node, count_parts(raw.shape[1], raw.chunks[1]), _GeneTile)
    tiles = context.runner.all_records("scan genes", records, partial(_scan_tile, raw, shared_roles, rule))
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


def scan_sampled_cells(experiment: Experiment) -> CellScan:
    """A cell that was not sampled in full has an estimate of its total, and is never taken to be empty."""
    sample = experiment.sample
    values = sample.finite_values
    cells, genes = experiment.values.shape
    sampled_totals = sample.totals * genes / len(sample.genes)
    totals = np.full(cells, max(sampled_totals.mean(), 1))
    if sample.has_all_genes:
        totals[sample.rows] = sampled_totals
    all_whole = bool((values == np.rint(values)).all())
    return CellScan(totals, all_whole, any_negative=bool(values.min() < 0), values_key="")


def scan_sampled_genes(experiment: Experiment, settings: Settings, roles: Array) -> GeneScan:
    """What was not sampled is taken at its best, so that nothing is refused that the whole input would pass."""
    sample = experiment.sample
    sampled_roles = roles[sample.rows]
    if is_fully_sampled(experiment):
        tile = _describe_genes(sample.values, 0, sampled_roles, _escape_rule(experiment, settings))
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
