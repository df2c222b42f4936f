"""A screen like a real one: its guides, batches, depths and counts, drawn a piece at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._simulation.artefacts import ARTEFACTS, OFF_TARGET_REMAINING, Artefacts
from wellspec._simulation.biology import PROGRAMS, SHAPES, Biology, Conditions, Edge, Shape
from wellspec._simulation.kinetics import Kinetics, Regulation
from wellspec._storage.hdf5 import create_hdf5, write_anndata, write_rows
from wellspec.errors import InputError, listing
from wellspec_core.unstable import Array, random_stream

# Of K562 essential's 8,563 genes, about 1,569 have a mean of 1 count a cell or more, 300 have 5, 158 have 10 and 72
# have 30. The two ends are our choice.
_K562_GENES_ABOVE = np.array([8563, 1569, 300, 158, 72, 0]) / 8563
_K562_COUNTS = np.array([0.08, 1, 5, 10, 30, 100])
_K562_DEPTH = 12_000
_ROOM_IN_DEPTH = 1.5  # a cell's total is at least this many times the simulated genes' expected sum
_DEPTH_SPREAD, _BATCH_DEPTH_SPREAD, _BATCH_SPREAD = 0.3, 0.15, 0.1  # on the log scale
_CONTROLS_PER_BATCH = 222  # as in K562 essential
_GUIDES_PER_GENE, _CONTROL_GUIDES = 3, 20
_REMAINING = 0.1, 0.45  # the share of its gene's rate that a working guide leaves
_FAILED_GENES, _FAILED_GUIDES, _ESCAPING_CELLS, _STRESSING_GENES = 0.1, 0.1, 0.1, 0.1
_PIECE_VALUES = 2**25
_CONTROL = "non-targeting"
_MOST_GUIDES_PER_CELL = 100
#: In place of a gene: a control guide, and a slot of a cell that has no guide.
_NO_TARGET, _NO_GUIDE = -1, -2


@dataclass(frozen=True)
class Sizes:
    """The arguments of `simulate`. `count_range` spreads the genes' mean counts evenly on the log scale."""

    genes: int
    controls: int
    cells_per_knockdown: int
    seed: int = 0
    median_count: float | None = None
    count_range: tuple[float, float] | None = None
    knockdowns: int | None = None
    true_edges: int | None = None
    batches: int | None = None
    kinetic: bool = False
    pairs: int | None = None
    guides_per_cell: float | None = None
    artefacts: Sequence[str] | None = None

    def check(self) -> None:
        """Refuse sizes that cannot be drawn."""
        if self.count_range is not None and self.median_count is not None:
            raise InputError("A median count and a range of counts both set the depth; give only one.")
        if self.count_range is not None and not 0 < self.count_range[0] <= self.count_range[1] <= 1e5:
            raise InputError("A range of counts runs from above 0 up to 100,000, the lower first, as in 3,30.")
        if not 0 <= (self.knockdowns or 0) <= self.genes:
            raise InputError(f"There can be from 0 to {self.genes} knockdowns, one for each gene.")
        most_edges = 2 * (self.genes - 2) if self.kinetic else self.genes - 1
        if not 0 <= (self.true_edges or 0) <= most_edges:
            raise InputError(f"There can be from 0 to {most_edges} true edges among {self.genes} genes.")
        if self.batches is not None and self.batches < 1:
            raise InputError("A simulation needs at least one batch.")
        knockdowns = self.genes if self.knockdowns is None else self.knockdowns
        most_pairs = knockdowns * (knockdowns - 1) // 2 if self.cells_per_knockdown else 0
        if not 0 <= (self.pairs or 0) <= most_pairs:
            raise InputError(f"There can be from 0 to {most_pairs} pairs of these knockdowns.")
        if self.guides_per_cell is not None and (self.pairs or not 0 < self.guides_per_cell <= _MOST_GUIDES_PER_CELL):
            raise InputError(
                f"A cell can have above 0 and up to {_MOST_GUIDES_PER_CELL} guides, and then no pairs are chosen."
            )
        if unknown := set(self.artefacts or ()) - set(ARTEFACTS):
            raise InputError(f"There is no artefact {listing(sorted(unknown))}; choose among {listing(ARTEFACTS)}.")


def _mean_counts(sizes: Sizes, generator: np.random.Generator) -> Array:
    quantiles = generator.permutation((np.arange(sizes.genes) + 0.5) / sizes.genes)
    if sizes.count_range is not None:
        return np.exp(np.interp(quantiles, [0, 1], np.log(sizes.count_range)))
    means = np.exp(np.interp(quantiles, 1 - _K562_GENES_ABOVE, np.log(_K562_COUNTS)))
    return means if sizes.median_count is None else means * sizes.median_count / np.median(means)


class RealisticScreen:
    """Everything about a screen but its counts, which `pieces` draws."""

    def __init__(self, sizes: Sizes, shapes: Sequence[Shape] = SHAPES) -> None:
        sizes.check()
        self._sizes = sizes
        genes = sizes.genes
        generator = random_stream(sizes.seed, "realistic screen")
        self._means = _mean_counts(sizes, generator)
        self._biology: Biology | Kinetics
        if sizes.kinetic:
            true_edges = min(genes, 2 * (genes - 2)) if sizes.true_edges is None else sizes.true_edges
            self._biology = Kinetics(self._means, true_edges, sizes.seed)
        else:
            true_edges = genes // 4 if sizes.true_edges is None else sizes.true_edges
            self._biology = Biology(genes, true_edges, sizes.seed, shapes)
        batches = sizes.batches or max(round(sizes.controls / _CONTROLS_PER_BATCH), 1)
        self._batch_factors = generator.lognormal(0, _BATCH_SPREAD, (genes, batches)).astype(np.float32)

        # A guide that fails leaves all of its gene's rate.
        self._remaining = generator.uniform(*_REMAINING, (genes, _GUIDES_PER_GENE))
        self._remaining[generator.random(self._remaining.shape) < _FAILED_GUIDES] = 1
        self._remaining[generator.random(genes) < _FAILED_GENES] = 1
        self._stresses = generator.random(genes) < _STRESSING_GENES
        knockdowns = genes if sizes.knockdowns is None else sizes.knockdowns
        self._knocked_down = np.sort(generator.permutation(genes)[: knockdowns if sizes.cells_per_knockdown else 0])

        # Slots by cells. Most designs have one slot.
        self._target = self._designed_targets(generator)
        self.cells = int(self._target.shape[1])
        self._guide: Array = generator.integers(0, np.where(self._target < 0, _CONTROL_GUIDES, _GUIDES_PER_GENE))
        self._batch: Array = generator.integers(0, batches, self.cells)
        self._depth: Array = generator.lognormal(0, _DEPTH_SPREAD, self.cells)
        self._depth *= generator.lognormal(0, _BATCH_DEPTH_SPREAD, batches)[self._batch]
        self._depth /= self._depth.mean()
        escape_draws = generator.random(self.cells)
        if sizes.guides_per_cell is not None:
            self._target, self._guide = self._many_guides(sizes.guides_per_cell, generator)

        self._artefacts = Artefacts(
            sizes.artefacts or (), self._target[0], self._guide[0], self._remaining.shape, sizes.seed
        )
        self._escaping = (
            np.full(genes, _ESCAPING_CELLS) if self._artefacts.escaping is None else self._artefacts.escaping
        )
        self._escapes = escape_draws < self._escaping[self._target]

    def _designed_targets(self, generator: np.random.Generator) -> Array:
        """The controls, the singles and any pairs, shuffled."""
        sizes = self._sizes
        singles = np.append(
            np.full(sizes.controls, _NO_TARGET), np.repeat(self._knocked_down, sizes.cells_per_knockdown)
        )
        if not sizes.pairs:
            return generator.permutation(singles)[None]
        every_pair = self._knocked_down[np.array(np.triu_indices(len(self._knocked_down), 1))]
        pairs = generator.choice(every_pair, sizes.pairs, replace=False, axis=1)
        alone = np.array([singles, np.full(len(singles), _NO_GUIDE)])
        return generator.permutation(np.hstack([alone, np.repeat(pairs, sizes.cells_per_knockdown, axis=1)]), axis=1)

    def _many_guides(self, mean: float, generator: np.random.Generator) -> tuple[Array, Array]:
        """Each cell draws from the whole library, and a larger cell shows more guides."""
        targets = np.append(np.repeat(self._knocked_down, _GUIDES_PER_GENE), np.full(_CONTROL_GUIDES, _NO_TARGET))
        numbers = np.append(np.tile(np.arange(_GUIDES_PER_GENE), len(self._knocked_down)), np.arange(_CONTROL_GUIDES))
        counts = np.minimum(generator.poisson(mean * self._depth), len(targets))
        target, guide = (
            np.full((max(counts.max(), 1), self.cells), _NO_GUIDE),
            np.zeros((max(counts.max(), 1), self.cells), int),
        )
        for cell, count in enumerate(counts):
            drawn = generator.choice(len(targets), count, replace=False)
            target[:count, cell], guide[:count, cell] = targets[drawn], numbers[drawn]
        return target, guide

    def _conditions(self, rows: slice) -> Conditions:
        target, guide = self._target[:, rows], self._guide[:, rows] % _GUIDES_PER_GENE
        remaining = self._remaining[target, guide]
        is_active = (target >= 0) & ~self._escapes[:, rows]
        is_lowered = is_active & (remaining < 1)
        genes, log_changes = [np.where(is_lowered, target, -1)], [np.log(remaining)]
        if self._sizes.artefacts:
            genes += [np.where(is_lowered, self._artefacts.neighbour[target], -1)]
            genes += [np.where(is_active, self._artefacts.off_target[target, guide], -1)]
            log_changes += [np.log(remaining), np.full(target.shape, np.log(OFF_TARGET_REMAINING))]
        return Conditions(
            np.vstack(genes), np.vstack(log_changes), np.count_nonzero(is_lowered & self._stresses[target], axis=0) > 0
        )

    def _counts(self, rows: slice, generator: np.random.Generator) -> Array:
        """Genes by cells."""
        conditions = self._conditions(rows)
        depth, batch = self._depth[rows], self._batch[rows]
        if isinstance(self._biology, Kinetics):
            efficiency = depth * self._batch_factors[:, batch] * self._artefacts.unit_factors(slice(None), rows)
            return self._biology.draw_counts(conditions, efficiency, generator)

        values = self._biology.draw_rates(conditions, generator)
        for gene, mean in enumerate(self._means):
            values[gene] *= self._artefacts.unit_factors(gene, rows)
            values[gene] = generator.poisson(mean * depth * self._batch_factors[gene, batch] * values[gene])
        return values

    def pieces(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some cells, their counts (cells by genes), and their whole-cell totals."""
        step = max(_PIECE_VALUES // self._sizes.genes, 1)
        whole_cell = max(_K562_DEPTH, _ROOM_IN_DEPTH * self._means.sum())
        for first in range(0, self.cells, step):
            rows = slice(first, min(first + step, self.cells))
            generator = random_stream(self._sizes.seed, "counts", first)
            values = self._counts(rows, generator)
            depth = self._depth[rows]
            # The genes that are not simulated take up the rest of the cell.
            totals = np.maximum(generator.poisson(whole_cell * depth), values.sum(axis=0, dtype=np.float64))
            yield rows, np.ascontiguousarray(values.T), totals

    def _true_log2fc(self, biology: Biology) -> sparse.csr_matrix:
        """From a knockdown's row to the columns of the genes that it moves, over all its guides and cells."""
        rows: list[int] = []
        columns: list[int] = []
        values: list[float] = []
        for lowered in self._knocked_down.tolist():
            share = (1 - self._escaping[lowered]) / _GUIDES_PER_GENE
            change: dict[int, float] = defaultdict(float)
            for remaining in self._remaining[lowered][self._remaining[lowered] < 1]:
                folds = biology.fold_changes(lowered, float(np.log(remaining)), bool(self._stresses[lowered]))
                for gene, fold in folds.items():
                    change[gene] += share * (fold - 1)
            rows += [lowered] * len(change)
            columns += change.keys()
            values += change.values()
        genes = self._sizes.genes
        return sparse.csr_matrix((np.log2(1 + np.array(values)), (rows, columns)), shape=(genes, genes))

    def _labels(self, names: Array) -> tuple[list[str], list[str]]:
        """Each cell's targets, and its guides."""
        separator = "+" if self._sizes.pairs else "|"
        of_targets = np.append(names, _CONTROL)
        targets, guides = [], []
        for cell_targets, numbers in zip(self._target.T.tolist(), self._guide.T.tolist(), strict=True):
            slots = sorted(
                (of_targets[gene], n) for gene, n in zip(cell_targets, numbers, strict=True) if gene != _NO_GUIDE
            )
            targets.append(separator.join(dict.fromkeys(name for name, _ in slots)))
            guides.append(separator.join(f"{name}_g{n + 1}" for name, n in slots))
        return targets, guides

    def _guide_table(self, names: Array) -> pd.DataFrame:
        """The truth of each targeting guide."""
        genes = self._knocked_down
        guides = [f"{name}_g{n + 1}" for name in names[genes] for n in range(_GUIDES_PER_GENE)]
        table = pd.DataFrame({"remaining": self._remaining[genes].ravel()}, pd.Index(guides, dtype=object))
        table["escaping"] = np.repeat(self._escaping[genes], _GUIDES_PER_GENE)
        table["off_target"] = pd.Categorical(np.append(names, "")[self._artefacts.off_target[genes].ravel()])
        table["neighbour"] = pd.Categorical(
            np.append(names, "")[np.repeat(self._artefacts.neighbour[genes], _GUIDES_PER_GENE)]
        )
        return table

    def annotated(self, counts: Array | None, totals: Array) -> Any:
        """The AnnData object, with the truth."""
        from anndata import AnnData

        genes = self._sizes.genes
        names = gene_names(genes)
        obs = pd.DataFrame(index=pd.Index([f"cell{cell}" for cell in range(self.cells)], dtype=object))
        obs["perturbation"], obs["guide"] = map(pd.Categorical, self._labels(names))
        if self._sizes.guides_per_cell is not None:
            obs["n_guides"] = (self._target != _NO_GUIDE).sum(axis=0)
        obs["batch"] = pd.Categorical([f"batch{level + 1}" for level in self._batch])
        obs["UMI_count"] = totals

        worked = np.isin(np.arange(genes), self._knocked_down) & (self._remaining < 1).any(axis=1)
        true_edges = sparse.lil_matrix((genes, genes))
        parents: Sequence[Sequence[Edge | Regulation]] = self._biology.parents
        for child, edges in enumerate(parents):
            for edge in edges:
                true_edges[edge.parent, child] = edge.weight
        truth = {"true_edges": true_edges.tocsr()}

        var = pd.DataFrame(index=pd.Index(names, dtype=object))
        var["mean_count"] = self._means
        if isinstance(self._biology, Kinetics):
            reached = self._biology.reached(truth["true_edges"], self._stresses)
            truth["true_moves"] = sparse.csr_matrix(reached & worked[:, None])
        else:
            var["program"] = pd.Categorical(np.array([*PROGRAMS, "none"])[self._biology.program])
            truth["true_log2fc"] = self._true_log2fc(self._biology)
            truth["true_moves"] = truth["true_log2fc"] != 0
        var["knockdown_worked"] = worked
        var["knockdown_stresses"] = worked & self._stresses

        facts = {"seed": self._sizes.seed, "median_count": float(np.median(self._means)), "realistic": True}
        if self._sizes.kinetic:
            facts["kinetic"] = True
        self._artefacts.annotate(obs, var)
        uns: dict[str, object] = {"simulation": facts}
        if self._sizes.artefacts is not None:
            uns["guides"] = self._guide_table(names)
        return AnnData(counts, obs=obs, var=var, varp=truth, uns=uns)

    def in_memory(self) -> Any:
        """The whole screen as AnnData."""
        counts = np.empty((self.cells, self._sizes.genes), np.float32)
        totals = np.empty(self.cells)
        for rows, piece, piece_totals in self.pieces():
            counts[rows], totals[rows] = piece, piece_totals
        return self.annotated(counts, totals)

    def write(self, path: Path) -> None:
        """As h5ad, holding one piece in memory at a time."""
        annotations = self.annotated(None, np.zeros(self.cells))
        with create_hdf5(path) as file:
            write_anndata(file, annotations)
            for rows, piece, totals in self.pieces():
                write_rows(file, "X", rows, piece.astype(np.float32, copy=False), annotations.shape)
                file["obs/UMI_count"][rows] = totals


def gene_names(genes: int) -> Array:
    """G01, G02 and so on, all of one length."""
    digits = len(str(genes))
    return np.array([f"G{gene + 1:0{digits}}" for gene in range(genes)], object)
