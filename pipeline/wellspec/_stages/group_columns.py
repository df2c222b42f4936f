"""The order in which all the groups of cells stand in one test, and how they lie in guides and samples."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from wellspec._input.interpret import Experiment
from wellspec._input.perturbations import Units, random_shams
from wellspec._stages.compared import ComparedCells
from wellspec_core.unstable import LEAST_PERTURBED_CELLS, NO_UNIT, OF_CONTROLS, Array, Replicates, memberships

LEAST_GUIDE_CELLS = 10
_LEAST_SAMPLE_CELLS = 3  # a smaller clone says next to nothing of the variation between clones
_LEAST_SHAMS = 2


@dataclass(frozen=True)
class GroupColumns:
    """`members` is the tested cells by: perturbations, pairs, halves, guides, samples and random shams."""

    members: sparse.csr_matrix
    pairs: slice
    halves: Array  # two rows: the columns of each perturbation's halves
    of_guides: Array  # the column of each of the compared guides, or -1 if it has too few cells
    shams: Array
    sham_column: str | None  # of the input, whose guides or samples the shams are
    families: Array  # each column's perturbation, or else itself
    replicates: list[Replicates]


def _squared_shares(members: sparse.csr_matrix, units: Units, references: int) -> tuple[Array, Array]:
    """For each group, the fields `own_shares` and `control_shares` of `Replicates`."""
    is_of_controls = units.parents == OF_CONTROLS
    sizes = np.maximum(members.getnnz(axis=0), 1)
    own = (members.T @ units.members[:, ~is_of_controls]).power(2)
    own_shares = np.asarray(own.sum(axis=1)).ravel() / sizes**2

    # With a of a sham's n cells in a unit of c controls, the unit counts by a / n - (c - a) / (all the other controls).
    in_units = members.T @ units.members[:, is_of_controls]
    of_controls = units.sizes[is_of_controls].astype(float)
    others = np.maximum(references - members[:references].getnnz(axis=0), 1)
    per_own_cell = 1 / sizes + 1 / others
    control_shares = per_own_cell**2 * np.asarray(in_units.power(2).sum(axis=1)).ravel()
    control_shares += of_controls @ of_controls / others**2 - 2 * per_own_cell * (in_units @ of_controls) / others
    return own_shares, np.maximum(control_shares, 0)


def _replicates(
    compared: ComparedCells, members: sparse.csr_matrix, units: Units, columns: Array, shams: Array
) -> Replicates:
    """`columns` has each unit's place among the members, or -1."""
    parents = np.full(members.shape[1], NO_UNIT)
    parents[columns[columns >= 0]] = units.parents[columns >= 0]
    sham_of = np.full(members.shape[1], -1)
    if compared.log_guides is not None:
        # A cell has many guides, so each group counts only its own, and the rest are too many to matter.
        sham_of[shams] = shams
        is_own = units.parents >= 0
        sizes = compared.perturbations.sizes
        own_shares = (parents >= 0).astype(float)
        own_shares[: len(sizes)] = np.bincount(units.parents[is_own], units.sizes[is_own] ** 2.0, len(sizes)) / sizes**2
        return Replicates.of(parents, sham_of, own_shares, (parents == OF_CONTROLS).astype(float))

    shared = (members.T @ members[:, shams]).tocoo()
    has_most = 2 * shared.data > members.getnnz(axis=0)[shared.row]
    sham_of[shared.row[has_most]] = shams[shared.col[has_most]]
    own_shares, control_shares = _squared_shares(members, units, compared.references)
    # A pair's own guides and samples are not known, so it is taken to lie in as many as a single does.
    pairs = slice(len(compared.perturbations.names), len(compared.perturbations.names) + len(compared.pairs.names))
    own_shares[pairs] = np.median(own_shares[: pairs.start]) if pairs.start else 1
    return Replicates.of(parents, sham_of, own_shares, control_shares)


def _place(parts: list[sparse.csr_matrix], units: Units, least_cells: int) -> Array:
    """Add the units that are worth testing to `parts`, and give their columns. An only unit is its perturbation."""
    is_large = units.sizes >= least_cells
    siblings = np.bincount(units.parents[is_large] - OF_CONTROLS, minlength=units.parents.max(initial=0) + 2)
    is_placed = is_large & (siblings[units.parents - OF_CONTROLS] > 1)
    first = sum(part.shape[1] for part in parts)
    parts.append(units.members[:, is_placed])
    return np.where(is_placed, first + np.cumsum(is_placed) - 1, -1)


def _shams_among(units: Units, columns: Array, references: int) -> Array:
    """The controls' units that have enough cells, and leave enough others to compare them with."""
    has_enough = (units.sizes >= LEAST_PERTURBED_CELLS) & (units.sizes <= references - LEAST_PERTURBED_CELLS)
    return columns[(units.parents == OF_CONTROLS) & has_enough & (columns >= 0)]


def _halves(compared: ComparedCells) -> sparse.csr_matrix:
    """Each perturbation's first half, and then its second: by guides if it has several, else by alternate cells."""
    members, guides = compared.perturbations.members.tocsc(), compared.guides
    count, sizes = members.shape[1], guides.sizes
    large = np.flatnonzero((guides.parents >= 0) & (sizes >= LEAST_GUIDE_CELLS))
    large = large[np.lexsort((-sizes[large], guides.parents[large]))]
    parents = guides.parents[large]
    # In the order 1, 2, 2, 1 by size, which keeps the halves nearly even.
    places = np.arange(len(large)) - np.searchsorted(parents, parents)
    second = large[np.isin(places % 4, [1, 2])]
    parent_of_second = memberships(guides.parents[second], count).astype(bool)
    by_guides = guides.members[:, second].astype(bool) @ parent_of_second

    cells = np.diff(members.indptr)
    is_odd = (np.arange(members.nnz) - np.repeat(members.indptr[:-1], cells)) % 2 == 1
    has_one_guide = np.repeat(np.bincount(parents, minlength=count) < 2, cells)
    by_cells = sparse.csc_matrix((is_odd & has_one_guide, members.indices, members.indptr), members.shape)
    second_halves = (by_guides + by_cells).tocsr()
    return sparse.hstack([compared.perturbations.members.astype(bool) > second_halves, second_halves], "csr", float)


def group_columns(experiment: Experiment, compared: ComparedCells, seed: int) -> GroupColumns:
    """The shams are non-targeting guides where a column tells them apart, else the controls' wells, else random."""
    parts = [compared.perturbations.members, compared.pairs.members]
    pairs = slice(parts[0].shape[1], parts[0].shape[1] + parts[1].shape[1])
    parts.append(_halves(compared))
    halves = pairs.stop + np.arange(2 * pairs.start).reshape(2, -1)
    guides, samples = compared.guides, compared.samples
    if experiment.samples is not None and experiment.samples.is_factor:
        samples = samples.only(samples.parents != OF_CONTROLS)  # The fit takes up all that those differ by.
    of_guides = _place(parts, guides, LEAST_GUIDE_CELLS)
    of_samples = _place(parts, samples, _LEAST_SAMPLE_CELLS)

    shams = _shams_among(guides, of_guides, compared.references)
    column = None if experiment.guides is None else experiment.guides.name
    if len(shams) < _LEAST_SHAMS and experiment.samples is not None:
        shams, column = _shams_among(samples, of_samples, compared.references), experiment.samples.column.name
    if len(shams) < _LEAST_SHAMS:
        typical_cells = int(np.median(np.append(compared.perturbations.sizes, compared.pairs.sizes)))
        first = sum(part.shape[1] for part in parts)
        parts.append(random_shams(compared.tested, compared.references, typical_cells, seed))
        shams, column = first + np.arange(parts[-1].shape[1]), None

    members = sparse.hstack(parts, "csr")
    families = np.arange(members.shape[1])
    families[halves] = np.arange(pairs.start)
    is_own_guide = (of_guides >= 0) & (guides.parents >= 0)
    families[of_guides[is_own_guide]] = guides.parents[is_own_guide]
    replicates = []
    for units, columns in (guides, of_guides), (samples, of_samples):
        if (columns >= 0).any():
            replicates.append(_replicates(compared, members, units, columns, shams))
    return GroupColumns(
        members, pairs, halves, of_guides, shams, None if column is None else str(column), families, replicates
    )
