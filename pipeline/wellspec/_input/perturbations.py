"""The groups of cells that are tested: perturbations, pairs of targets, guides, samples and shams."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL, MULTIPLE, patterns
from wellspec._input.labels.meanings import Meaning
from wellspec_core.unstable import LEAST_PERTURBED_CELLS, OF_CONTROLS, Array, memberships, random_stream

_MOST_RANDOM_SHAMS = 100
_LEAST_SHAMS = 10  # random shams are small enough that there are this many
#: Where a cell has many guides, a guide belongs to the target that this share of its cells have.
_LEAST_SHARE_OF_GUIDE = 0.9


@dataclass(frozen=True)
class Groups:
    """`members` is some cells by these groups."""

    names: list[str]
    members: sparse.csr_matrix

    @property
    def sizes(self) -> Array:
        return self.members.getnnz(axis=0)


@dataclass(frozen=True)
class Perturbations(Groups):
    """Sorted by name."""

    genes: Array  # each one's column in the input, or -1 if its gene is not measured


@dataclass(frozen=True)
class Pairs(Groups):
    singles: Array  # two columns: the perturbation of each target alone, or -1


@dataclass(frozen=True)
class Units(Groups):
    """The cells of one perturbation, or of the controls, that have one guide or lie in one sample."""

    parents: Array  # the perturbation, or OF_CONTROLS

    @classmethod
    def none(cls, cells: int) -> "Units":
        return cls([], sparse.csr_matrix((cells, 0)), np.empty(0, int))

    def only(self, is_kept: Array) -> "Units":
        kept = np.flatnonzero(is_kept)
        return Units([self.names[unit] for unit in kept], self.members[:, kept], self.parents[kept])


def _members(codes: Array, of_codes: list[list[int]], groups: int) -> sparse.csr_matrix:
    """From each cell's code, or -1, and each code's groups."""
    starts = np.cumsum([0, *map(len, of_codes)])
    columns = np.array([group for of_code in of_codes for group in of_code], int)
    by_code = sparse.csr_matrix((np.ones(len(columns)), columns, starts), (len(of_codes), groups))
    return (memberships(codes, len(of_codes)) @ by_code).tocsr()


class LabelledCells:
    """The labels of some rows of the input."""

    def __init__(self, experiment: Experiment, rows: Array) -> None:
        reading = experiment.readings[0]
        self._against_rest = experiment.against_rest
        labels = reading.labels[rows]
        self._codes, distinct = pd.factorize(labels)
        self._meanings = [reading.meanings.get(label, Meaning(CONTROL)) for label in distinct]
        if not self._against_rest:
            # The labels' cross-checks may have given a cell another role than its label has.
            roles = reading.roles[rows]
            self._codes[roles != np.array([meaning.role for meaning in self._meanings])[self._codes]] = -1
        used = np.isin(np.arange(len(distinct)), self._codes)
        self._meanings = [
            meaning if is_used else Meaning(MULTIPLE) for meaning, is_used in zip(self._meanings, used, strict=True)
        ]

        targets = {part for meaning in self._meanings for part in self._singles_in(meaning) if part.is_target}
        self._targets = sorted(targets, key=lambda target: (target.target, max(target.role, -1)))
        self._number = {target: number for number, target in enumerate(self._targets)}

    def _singles_in(self, meaning: Meaning) -> tuple[Meaning, ...]:
        return meaning.parts if self._against_rest and meaning.parts else (meaning,)

    def perturbations(self) -> Perturbations:
        """Of the cells that have one target, measured or not; where all have many, of every cell that has it."""
        of_labels = []
        for meaning in self._meanings:
            of_labels.append([self._number[part] for part in self._singles_in(meaning) if part.is_target])
        measured_names = {target.target for target in self._targets if target.role >= 0}
        # A symbol that two genes share matches neither, but one of them may also be named by its id.
        names = [
            f"{name} (ambiguous)" if role < 0 and name in measured_names else name for role, name, _ in self._targets
        ]
        genes = np.array([max(target.role, -1) for target in self._targets], int)
        return Perturbations(names, _members(self._codes, of_labels, len(names)), genes)

    def pairs(self) -> Pairs:
        """Those that have enough cells."""
        cells_of_label = np.bincount(self._codes[self._codes >= 0], minlength=len(self._meanings))
        cells: dict[Meaning, int] = {}
        for meaning, count in zip(self._meanings, cells_of_label, strict=True):
            if meaning.is_pair and not self._against_rest:
                cells[meaning] = cells.get(meaning, 0) + count
        name_of = {pair: pair.pair_name for pair in cells}
        tested = sorted((pair for pair in cells if cells[pair] >= LEAST_PERTURBED_CELLS), key=name_of.__getitem__)
        number = {pair: place for place, pair in enumerate(tested)}
        of_labels = [[number[meaning]] if meaning in number else [] for meaning in self._meanings]
        singles = np.array([[self._number.get(part, -1) for part in pair.parts] for pair in tested], int)
        members = _members(self._codes, of_labels, len(tested))
        return Pairs([name_of[pair] for pair in tested], members, singles.reshape(-1, 2))

    def with_control_guides(self) -> Array:
        """Which cells have one."""
        has_one = [Meaning(CONTROL) in self._singles_in(meaning) for meaning in self._meanings]
        return np.array([*has_one, False])[self._codes]


def units_within(values: Array, perturbations: Perturbations, controls: int) -> Units:
    """Each value within each perturbation, and within the first `controls` cells. An empty value makes no unit."""
    cells, parents = perturbations.members.nonzero()
    entries = pd.DataFrame({"cell": np.append(np.arange(controls), cells)})
    entries["parent"] = np.append(np.full(controls, OF_CONTROLS), parents)
    entries["name"] = values[entries["cell"]]
    entries = entries[entries["name"].notna() & (entries["name"] != "")]
    grouped = entries.groupby(["parent", "name"], sort=True)
    unit_of_cell = np.full(len(values), -1)
    unit_of_cell[entries["cell"]] = grouped.ngroup()
    keys = grouped.size().index
    names = [str(name) for name in keys.get_level_values("name")]
    return Units(names, memberships(unit_of_cell, len(keys)), keys.get_level_values("parent").to_numpy(int))


def guides_among_many(lists: Array, perturbations: Perturbations, has_control_guide: Array) -> Units:
    """From each cell's guides, joined by bars or commas. Their cells show what they target."""
    codes, distinct = pd.factorize(lists)
    of_lists = [set(patterns.GUIDE_SEPARATOR.split(patterns.COMMA.sub("|", text.strip()))) - {""} for text in distinct]
    names = sorted(set().union(*of_lists))
    number = {name: place for place, name in enumerate(names)}
    members = _members(codes, [[number[name] for name in sorted(each)] for each in of_lists], len(names))
    if not names:
        return Units.none(len(lists))

    candidates = sparse.hstack([perturbations.members, sparse.csr_matrix(has_control_guide[:, None])], "csr", float)
    overlaps = (members.T @ candidates).tocoo()
    table = pd.DataFrame({"guide": overlaps.row, "parent": overlaps.col})
    table["share"] = overlaps.data / members.getnnz(axis=0)[overlaps.row]
    table["size"] = candidates.getnnz(axis=0)[overlaps.col]
    table = table[table["share"] >= _LEAST_SHARE_OF_GUIDE].sort_values(["share", "size"], ascending=[False, True])
    best = table.drop_duplicates("guide").copy()
    members_in_parent = members[:, best["guide"]].multiply(candidates[:, best["parent"]]).tocsr()
    best["parent"] = best["parent"].replace(len(perturbations.names), OF_CONTROLS)
    order = np.lexsort((best["guide"], best["parent"]))
    best = best.iloc[order]
    return Units([names[guide] for guide in best["guide"]], members_in_parent[:, order], best["parent"].to_numpy())


def random_shams(cells: int, controls: int, typical_cells: int, seed: int) -> sparse.csr_matrix:
    """Sets of the first `controls` cells, of about a perturbation's size."""
    size = max(min(typical_cells, controls // _LEAST_SHAMS), LEAST_PERTURBED_CELLS)
    count = min(controls // size, _MOST_RANDOM_SHAMS) if controls >= 2 * size else 0
    groups = np.full(cells, -1)
    groups[:controls] = random_stream(seed, "shams").permutation(controls) // size
    return memberships(np.where(groups < count, groups, -1), count)
