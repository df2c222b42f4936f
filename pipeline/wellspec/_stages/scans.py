"""Two chunked passes over the store's copy of the input: one by cells and one by genes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._input.labels import CONTROL
from wellspec._stages.context import Context
from wellspec._storage.nodes import Matrix, Records, Shared, count_parts
from wellspec._storage.store import REVISION, content_key
from wellspec_core import Array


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
    node = context.store.node("cellscan", raw.path.name)
    records: Records[_CellBlock] = Records(node, count_parts(raw.shape[0], raw.chunks[0]), _CellBlock)
    blocks = context.runner.all_records("scan cells", records, partial(_scan_block, raw))
    return CellScan(
        totals=np.concatenate([block.totals for block in blocks]),
        all_whole=all(block.whole for block in blocks),
        any_negative=any(block.negative for block in blocks),
        values_key=content_key([block.hash for block in blocks], REVISION),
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


def _scan_tile(raw: Matrix, shared_roles: Shared[_Roles], quantile: float | None, tile: int) -> _GeneTile:
    roles = shared_roles.read().roles
    cells, genes = raw.shape
    first = tile * raw.chunks[1]
    values = raw.read((0, cells), (first, min(first + raw.chunks[1], genes)))
    controls = values[roles == CONTROL]
    missing = np.asarray(np.isinf(values[roles >= CONTROL]).any(axis=0))
    escaped = []
    if quantile is not None:
        for column in np.flatnonzero(~missing):
            knockdown_cells = np.flatnonzero(roles == first + column)
            highest_kept = np.quantile(controls[:, column].astype(np.float64), quantile)
            escaped += knockdown_cells[values[knockdown_cells, column] > highest_kept].tolist()
    return _GeneTile(
        detection=(controls != 0).mean(axis=0).tolist(),
        constant=(controls == controls[0]).all(axis=0).tolist(),
        missing=missing.tolist(),
        escaped=escaped,
    )


def scan_genes(context: Context, raw: Matrix, values_key: str, roles: Array) -> GeneScan:
    """Keyed by the values, the cells' roles and the quantile of step b."""
    store = context.store
    quantile = context.settings.knockdown_quantile
    shared_roles = Shared(store.node("roles", roles), _Roles)
    shared_roles.write(_Roles(roles))
    store.keep_only(shared_roles.path)
    node = store.node("genescan", values_key, roles, quantile)
    records: Records[_GeneTile] = Records(node, count_parts(raw.shape[1], raw.chunks[1]), _GeneTile)
    tiles = context.runner.all_records("scan genes", records, partial(_scan_tile, raw, shared_roles, quantile))
    return GeneScan(
        detection=np.concatenate([tile.detection for tile in tiles]),
        constant=np.concatenate([tile.constant for tile in tiles]),
        missing=np.concatenate([tile.missing for tile in tiles]),
        escaped_cells=np.concatenate([tile.escaped for tile in tiles]).astype(int),
    )
