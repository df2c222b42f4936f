"""The single perturbations of a screen, and the shams that check their test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._input.column_names import GUIDE_COLUMNS, column_key
from wellspec._input.interpret import Experiment
from wellspec._input.labels import UNMEASURED, UNNAMED_CONTROL
from wellspec_core.unstable import LEAST_PERTURBED_CELLS, Array, random_stream

_MOST_SHAMS = 100
_LEAST_SHAMS = 10  # random shams are small enough that there are this many


@dataclass(frozen=True)
class Perturbations:
    """Sorted by name. `genes` has each one's column in the input, or -1 if its gene is not measured."""

    names: list[str]
    genes: Array
    rows: Array  # of their cells in the input
    groups: Array  # which perturbation each of those cells has


def single_perturbations(experiment: Experiment, roles: Array, usable: Array) -> Perturbations:
    """Of the usable cells that have one target, measured or not."""
    targets = experiment.readings[0].targets
    has_unmeasured_target = (roles == UNMEASURED) & (targets != UNNAMED_CONTROL.target)
    rows = np.flatnonzero(usable & ((roles >= 0) | has_unmeasured_target))
    of_cells = [(str(target), max(int(role), -1)) for target, role in zip(targets[rows], roles[rows], strict=True)]
    distinct = sorted(set(of_cells))
    number = {perturbation: group for group, perturbation in enumerate(distinct)}
    measured_names = {name for name, gene in distinct if gene >= 0}
    # A symbol that two genes share matches neither, but one of them may also be named by its id.
    names = [f"{name} (ambiguous)" if gene < 0 and name in measured_names else name for name, gene in distinct]
    genes = np.array([gene for _, gene in distinct], int)
    return Perturbations(names, genes, rows, np.array([number[each] for each in of_cells], int))


@dataclass(frozen=True)
class Shams:
    """Each control's sham, or -1. `column` holds the guides that made them; None if they are random."""

    groups: Array
    column: str | None


def _guide_shams(guides: Array) -> Array:
    """The commonest guides that have enough cells, and leave enough others to compare them with."""
    codes = pd.factorize(pd.Series(guides, dtype=object))[0]
    sizes = np.bincount(codes[codes >= 0], minlength=1)
    eligible = np.flatnonzero((sizes >= LEAST_PERTURBED_CELLS) & (sizes <= len(guides) - LEAST_PERTURBED_CELLS))
    chosen = eligible[np.argsort(-sizes[eligible], kind="stable")][:_MOST_SHAMS]
    return pd.Index(chosen).get_indexer(codes)


def choose_shams(experiment: Experiment, control_rows: Array, typical_cells: int, seed: int) -> Shams:
    """Non-targeting guides where a column tells them apart, and otherwise random controls."""
    obs = experiment.source.obs
    named = [column for name in GUIDE_COLUMNS for column in obs if column_key(column) == name]
    for column in [*named, *(labels.column for labels in experiment.readings)]:
        groups = _guide_shams(obs[column].to_numpy()[control_rows])
        if groups.max() >= 1:
            return Shams(groups, column)
    controls = len(control_rows)
    size = max(min(typical_cells, controls // _LEAST_SHAMS), LEAST_PERTURBED_CELLS)
    count = min(controls // size, _MOST_SHAMS) if controls >= 2 * size else 0
    groups = random_stream(seed, "shams").permutation(controls) // size
    return Shams(np.where(groups < count, groups, -1), None)
