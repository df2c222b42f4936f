"""Which cells and genes take part, decided from the scans alone."""

from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.depth import LEAST_SHARE_WITH_DEPTH, as_numbers, is_depth
from wellspec._input.formats.detect import reading
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL, DROPPED, UNMEASURED
from wellspec._methods import SCREEN_METHODS
from wellspec._stages.cell_scan import CellScan
from wellspec._stages.gene_scan import GeneScan
from wellspec._storage.reader import open_bytes
from wellspec.errors import InputError, listing
from wellspec_core.unstable import LEAST_ROWS, Array

# Among fewer normalised values than this, a cell of zeros can be a real cell.
_GENES_FOR_EMPTY_CELLS = 100
# Step a of CausalBench: the columns of Replogle's supplementary table 2, and its limits on them.
_NAME = "genetic perturbation"
_GENES_CHANGED = "Number of DEGs (anderson-darling)"
_KNOCKDOWN = "percent knockdown"
_CELLS = "number of cells (filtered)"
_GENES_CHANGED_ABOVE, _KNOCKDOWN_AT_MOST, _CELLS_ABOVE = 50, -0.3, 25


def strong_perturbations(settings: Settings) -> set[str] | None:
    """Step a of CausalBench: the symbols that Replogle's supplementary table 2 shows to be strong perturbations."""
    if settings.strong_perturbations is None:
        return None
    path = Path(settings.strong_perturbations).expanduser()
    sheet = settings.strong_perturbations_sheet
    with reading(path), open_bytes(path) as file, pd.ExcelFile(file, engine="openpyxl") as book:
        if sheet not in book.sheet_names:
            raise InputError(
                f"{path} has no sheet {sheet!r}; it has {listing(book.sheet_names)}, "
                "so name one with --strong-perturbations-sheet."
            )
        table = book.parse(sheet)
        missing = [column for column in (_NAME, _GENES_CHANGED, _KNOCKDOWN, _CELLS) if column not in table]
        if missing:
            raise InputError(f"The sheet {sheet!r} lacks {listing(missing)}; it has {listing(table)}.")
        is_strong = table[_GENES_CHANGED] > _GENES_CHANGED_ABOVE
        is_strong &= table[_KNOCKDOWN] <= _KNOCKDOWN_AT_MOST
        is_strong &= table[_CELLS] > _CELLS_ABOVE
        symbols = table.loc[is_strong, _NAME].str.split("_").str[1]
        return set(symbols.dropna())


@dataclass(frozen=True)
class UsableCells:
    """Each cell's role, with DROPPED for those that take no part, and how many those are."""

    roles: Array
    weakly_perturbed: int
    empty: int
    without_depth: int

    def dropped_by_reason(self) -> dict[str, int]:
        """As the summary words it."""
        counts = [
            ("weak perturbation", self.weakly_perturbed),
            ("no counts", self.empty),
            ("no depth", self.without_depth),
        ]
        return {reason: count for reason, count in counts if count}


def _check_scale(experiment: Experiment, scan: CellScan) -> None:
    if experiment.is_counts and scan.any_negative:
        raise InputError("The values include negative numbers, so they are not counts; pass --scale normalized.")
    if experiment.is_counts and not scan.all_whole and not experiment.may_have_fractions:
        raise InputError(
            "Some cells hold only whole numbers and others do not, so the values could be counts or normalised; "
            "pass --scale counts or --scale normalized."
        )


def _is_weakly_perturbed(experiment: Experiment, strong: set[str]) -> Array:
    strong_genes = [gene for gene, aliases in enumerate(experiment.genes.aliases) if aliases & strong]
    stays = np.isin(experiment.roles, [CONTROL, *strong_genes])
    for labels in experiment.readings:
        stays |= pd.Series(labels.targets).isin(strong).to_numpy()
    return ~stays


def _lacks_depth(experiment: Experiment, roles: Array) -> Array:
    """The cells to leave out for a gap in the depth column. Gaps only in cells that the screen passes over are none."""
    if experiment.depth is None:
        return np.zeros(len(roles), bool)
    has_depth = is_depth(as_numbers(experiment.depth))
    if has_depth[roles >= CONTROL].all():
        return np.zeros(len(roles), bool)
    in_controls = has_depth[roles == CONTROL]
    if in_controls.sum() < LEAST_SHARE_WITH_DEPTH * len(in_controls):
        raise InputError(
            f"The depth column {experiment.depth.name!r} is not a positive number in {(~in_controls).sum():,} of the "
            f"{len(in_controls):,} controls; mend it, or pass another --depth-key or none."
        )
    return ~has_depth


def _drop(roles: Array, cells: Array) -> int:
    """Change `roles` in place, and count the cells that were not dropped already."""
    newly_dropped = cells & (roles != DROPPED)
    roles[newly_dropped] = DROPPED
    return int(newly_dropped.sum())


def usable_cells(experiment: Experiment, settings: Settings, strong: set[str] | None, scan: CellScan) -> UsableCells:
    """Drop the cells of weak perturbations, where asked for, and those with no counts or no depth."""
    _check_scale(experiment, scan)
    roles = experiment.roles.copy()
    weakly_perturbed = empty = without_depth = 0
    if strong is not None:
        weakly_perturbed = _drop(roles, _is_weakly_perturbed(experiment, strong))
    zeros_mean_empty = experiment.is_counts or len(experiment.genes.names) >= _GENES_FOR_EMPTY_CELLS
    if zeros_mean_empty and not scan.any_negative:
        empty = _drop(roles, scan.totals == 0)
    if SCREEN_METHODS[settings.method].needs_depth:
        without_depth = _drop(roles, _lacks_depth(experiment, roles))
    controls = (roles == CONTROL).sum()
    if controls < LEAST_ROWS:
        wanted = "counts and a depth" if without_depth else "any counts"
        raise InputError(f"Only {controls} control cells have {wanted}, but at least {LEAST_ROWS} are needed.")
    return UsableCells(roles, weakly_perturbed, empty, without_depth)


class Skip(Enum):
    """Why a gene takes no part."""

    NOT_ASKED_FOR = auto()
    FEW_KNOCKDOWN_CELLS = auto()
    MISSING_VALUES = auto()
    RARELY_DETECTED = auto()
    CONSTANT = auto()

    def sentence(self, settings: Settings, least_detection: float) -> str:
        wording = {
            Skip.NOT_ASKED_FOR: "not among --genes",
            Skip.FEW_KNOCKDOWN_CELLS: f"knocked down in no more than {settings.knockdown_cells_above} cells",
            Skip.MISSING_VALUES: "has missing or infinite values",
            Skip.RARELY_DETECTED: f"detected in less than {100 * least_detection:g}% of the controls",
            Skip.CONSTANT: "constant in the controls",
        }
        return wording[self]


@dataclass(frozen=True)
class Counts:
    """The sizes that a summary reports. `cells` and `genes` are those left by CausalBench's steps."""

    input_cells: int
    input_genes: int
    cells: int
    genes: int
    controls: int
    screened_genes: int
    knockdown_cells_of_screened_genes: int
    unmeasured_target_cells: int
    failed_knockdown_cells: int


@dataclass(frozen=True)
class Participants:
    """Who takes part. `rows` lists the controls, then each gene's knockdown cells, which end at `stops`."""

    genes: Array
    skipped: dict[int, Skip]
    rows: Array
    stops: Array
    size_factors: Array
    roles: Array  # of every cell of the input
    counts: Counts


def _remedy_for_few_genes(applies_to: dict[Skip, Array], detection: Array, knockdown_cells: Array) -> str:
    """The changes that together let two genes in: those asked for, and then those that need the fewest."""
    is_usable = ~applies_to[Skip.MISSING_VALUES] & ~applies_to[Skip.CONSTANT]
    if is_usable.sum() < 2:
        return "give an input in which at least two genes vary in the controls and have no missing values"
    obstacles = np.sum(list(applies_to.values()), axis=0)
    not_asked_for = applies_to[Skip.NOT_ASKED_FOR]
    best_first = np.lexsort((-knockdown_cells, -detection, obstacles, not_asked_for))
    best = best_first[is_usable[best_first]][:2]

    changes = []
    if not_asked_for[best].any():
        changes.append("widen --genes")
    if applies_to[Skip.FEW_KNOCKDOWN_CELLS][best].any():
        fewest = knockdown_cells[best].min()
        changes.append(f"pass --knockdown-cells-above {fewest - 1}" if fewest else "leave out --knockdown-cells-above")
    if applies_to[Skip.RARELY_DETECTED][best].any():
        rounded_down = np.floor(detection[best].min() * 1000) / 1000
        changes.append(f"pass --min-detection {rounded_down:g}")
    return " and ".join(changes)


def _skipped_genes(
    experiment: Experiment,
    settings: Settings,
    least_detection: float,
    scan: GeneScan,
    knockdown_cells: Array,
    few_cells: Array,
) -> dict[int, Skip]:
    """Each gene that takes no part, with the first reason that applies."""
    not_asked_for = np.zeros(len(few_cells), bool)
    if settings.genes:
        not_asked_for[:] = True
        not_asked_for[experiment.indices_of(settings.genes, "--genes")] = False
    applies_to = {
        Skip.NOT_ASKED_FOR: not_asked_for,
        Skip.FEW_KNOCKDOWN_CELLS: few_cells,
        Skip.MISSING_VALUES: scan.missing,
        Skip.RARELY_DETECTED: scan.detection < least_detection,
        Skip.CONSTANT: scan.constant,
    }
    skipped: dict[int, Skip] = {}
    for reason, applies in applies_to.items():
        for gene in np.flatnonzero(applies).tolist():
            skipped.setdefault(gene, reason)
    if len(few_cells) - len(skipped) < 2:
        tally = Counter(skipped.values()).most_common()
        reasons = ", ".join(f"{count:,} {reason.sentence(settings, least_detection)}" for reason, count in tally)
        remedy = _remedy_for_few_genes(applies_to, scan.detection, knockdown_cells)
        raise InputError(f"Fewer than two genes can take part ({reasons}); {remedy}.")
    return skipped


def choose_participants(
    experiment: Experiment, settings: Settings, least_detection: float, roles: Array, totals: Array, scan: GeneScan
) -> Participants:
    """Steps b to d of CausalBench where asked for, then the genes that are detected well enough."""
    input_cells, input_genes = experiment.values.shape
    roles = roles.copy()
    roles[scan.escaped_cells] = DROPPED
    knockdown_cells = np.bincount(roles[roles >= 0], minlength=input_genes)
    few_cells = np.zeros(input_genes, bool)
    if settings.knockdown_cells_above is not None:
        few_cells = knockdown_cells <= settings.knockdown_cells_above
    skipped = _skipped_genes(experiment, settings, least_detection, scan, knockdown_cells, few_cells)
    genes = np.array([gene for gene in range(input_genes) if gene not in skipped], int)

    controls = np.flatnonzero(roles == CONTROL)
    treated = np.flatnonzero(np.isin(roles, genes))
    treated = treated[np.argsort(roles[treated], kind="stable")]
    rows = np.concatenate([controls, treated])
    stops = len(controls) + np.cumsum([0, *knockdown_cells[genes]])
    size_factors = np.ones(len(rows))
    if experiment.is_counts:
        # Step c, as scanpy's normalize_total: each cell is scaled to the median total of the cells that remain.
        size_factors = totals[rows] / np.median(totals[roles != DROPPED])
    counts = Counts(
        input_cells=input_cells,
        input_genes=input_genes,
        cells=int((roles != DROPPED).sum()),
        genes=int((~few_cells).sum()),
        controls=len(controls),
        screened_genes=len(genes),
        knockdown_cells_of_screened_genes=len(treated),
        unmeasured_target_cells=int((roles == UNMEASURED).sum()),
        failed_knockdown_cells=len(scan.escaped_cells),
    )
    return Participants(genes, skipped, rows, stops, size_factors, roles, counts)
