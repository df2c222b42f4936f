"""Read what earlier releases stored."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wellspec._storage.contents.cells import ReleasedCells
from wellspec._storage.contents.edge_checks import EdgeCheck, KnockdownTest, Shift
from wellspec._storage.contents.sketches import Packed
from wellspec._storage.nodes import Records
from wellspec._storage.retry import exists, names_in
from wellspec._storage.revisions import REVISIONS, revision_of
from wellspec._storage.shards import count_parts
from wellspec._storage.store import Store, content_key

#: What the releases before 0.2 stored for this stage is what this revision of it computes.
_RELEASED_VALIDATE_REVISION = 1
# How those releases cut their dense copies of the input. The names of their nodes depend on it.
_TILE_VALUES, _LEAST_TILE_GENES, _MOST_TILE_GENES = 2**26, 16, 128
_PIECE_VALUES, _LEAST_PIECE_CELLS, _MOST_PIECE_CELLS = 2**24, 16, 2**16
_CHUNKS_PER_GENE = 16


@dataclass(frozen=True)
class _Fits:
    """The first release kept the fits in the select stage's record."""

    target: str
    predictors: list[str]
    effects: list[float]
    sketches: list[list[Packed]]


@dataclass(frozen=True)
class _Check:
    n_forward: int
    n_reverse: int
    forward_p: float | None = None
    reverse_p: float | None = None
    forward_sketch: Packed | None = None
    reverse_sketch: Packed | None = None
    relative_bias: float | None = None
    predicted_shift: float | None = None
    observed_shift: float | None = None
    outside_support: float | None = None


def earlier_checks(select_node: Path, validate_node: Path) -> dict[int, list[EdgeCheck]]:
    """The validate stage's records, from the two nodes over which the first release spread them."""
    old_checks: dict[int, list[_Check]] = dict(Records(validate_node, 0, list[_Check]))
    if not old_checks:
        return {}
    old_fits: dict[int, _Fits] = dict(Records(select_node, 0, _Fits))
    checks: dict[int, list[EdgeCheck]] = {}
    for gene in old_fits.keys() & old_checks.keys():
        fits = old_fits[gene]
        checks[gene] = [
            EdgeCheck(
                target=fits.target,
                predictor=fits.predictors[position],
                effect=fits.effects[position],
                fit_sketch=fits.sketches[position],
                forward=KnockdownTest(old.n_forward, old.forward_p, old.forward_sketch),
                reverse=KnockdownTest(old.n_reverse, old.reverse_p, old.reverse_sketch),
                shift=Shift(old.relative_bias, old.predicted_shift, old.observed_shift, old.outside_support),
            )
            for position, old in enumerate(old_checks[gene])
        ]
    return checks


def released_checks(store: Store, key: str, select_node: str) -> dict[int, list[EdgeCheck]]:
    """The validate stage's records for this key, under the names that the releases before 0.2 gave them."""
    if REVISIONS["validate"] != _RELEASED_VALIDATE_REVISION:
        return {}
    of_first_release = earlier_checks(store.path / select_node, store.node("validate", key))
    of_second_release: dict[int, list[EdgeCheck]] = dict(
        Records(store.node("validate", key, "with fits"), 0, list[EdgeCheck])
    )
    return of_first_release | of_second_release


def released_tile_width(cells: int) -> int:
    """How many genes a tile had. A record of the scan by genes still has as many."""
    return int(np.clip(_TILE_VALUES // cells, _LEAST_TILE_GENES, _MOST_TILE_GENES))


def released_layout(shape: tuple[int, int], axis: int) -> tuple[int, tuple[int, int]]:
    """The step and the chunks of the dense copy."""
    cells, genes = shape
    chunk_cells = min(max(_PIECE_VALUES // genes, _LEAST_PIECE_CELLS), cells, _MOST_PIECE_CELLS)
    chunk_genes = min(released_tile_width(cells), genes)
    piece_genes = min(_PIECE_VALUES // cells, genes)
    step = chunk_genes * max(piece_genes // chunk_genes, 1) if axis else chunk_cells
    return step, (chunk_cells, chunk_genes)


@dataclass(frozen=True)
class ReleasedCellBlock:
    totals: list[float]
    whole: bool
    negative: bool
    hash: str


def has_released_scan(store: Store) -> bool:
    return any(name.startswith("cellscan-") for name in names_in(store.path))


def released_cell_scan(
    store: Store, fingerprint: str, identity: object, shape: tuple[int, int], axis: int
) -> list[ReleasedCellBlock]:
    """All the records of the scan by cells, or none."""
    _, chunks = released_layout(shape, axis)
    copy = store.node("input", content_key(fingerprint, identity, *revision_of("read")), shape, axis, chunks)
    node = store.node("cellscan", copy.name, *revision_of("scan cells"))
    blocks: dict[int, ReleasedCellBlock] = dict(Records(node, 0, ReleasedCellBlock))
    if len(blocks) < count_parts(shape[0], chunks[0]):
        return []
    return [blocks[block] for block in sorted(blocks)]


def released_cells(node: Path, genes: int, cells: int, controls: int, input_cells: int) -> ReleasedCells | None:
    """If that node is whole."""
    step = min(released_tile_width(input_cells), genes)
    matrix = ReleasedCells(node, (genes, cells), 0, step, (1, max(controls, cells // _CHUNKS_PER_GENE)))
    return matrix if exists(node) and not matrix.missing() else None
