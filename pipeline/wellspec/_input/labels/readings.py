"""One column of the cells' annotations, read as perturbation labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import DEMULTIPLEXER_COLUMNS, column_key, is_named_for_guides
from wellspec._input.gene_names import GeneLookup
from wellspec._input.labels.libraries import library_words
from wellspec._input.labels.meanings import CONTROL, DROPPED, NO_CALL, UNMEASURED, LabelReader, Meaning, on_one_vector
from wellspec_core.unstable import Array


@dataclass(frozen=True)
class Reading:
    """Each cell's text, role and target's name. `meanings` are those of the distinct texts."""

    column: str
    labels: Array
    roles: Array
    targets: Array
    meanings: dict[str, Meaning] = field(default_factory=dict)

    @property
    def is_control(self) -> Array:
        return self.roles == CONTROL

    @property
    def is_knockdown(self) -> Array:
        """For each cell, whether its one target is a measured gene."""
        return self.roles >= 0

    @property
    def has_one_target(self) -> Array:
        return self.is_knockdown | (self.roles == UNMEASURED)

    @property
    def named_targets(self) -> set[Meaning]:
        """Every target that some label names, alone or with others."""
        return {part for meaning in self.meanings.values() for part in meaning.parts or [meaning] if part.is_target}

    @property
    def knockdown_cells(self) -> int:
        return int(self.is_knockdown.sum())

    @property
    def has_controls(self) -> bool:
        return bool(self.is_control.any())

    @property
    def is_complete(self) -> bool:
        """Does it have both controls and measured genes, as only a column of labels would?"""
        return self.has_controls and self.knockdown_cells > 0

    def contradicts(self, other: "Reading") -> bool:
        """Do the two give some cell different targets, or a target in one where the other has a control?"""
        different_genes = self.is_knockdown & other.is_knockdown & (self.roles != other.roles)
        control_only_here = self.is_control & other.has_one_target
        control_only_there = other.is_control & self.has_one_target
        return bool((different_genes | control_only_here | control_only_there).any())

    def with_role(self, role: int, cells: Array) -> "Reading":
        """A copy in which those cells have another role."""
        return replace(self, roles=np.where(cells, role, self.roles))

    def among_all_cells(self, in_subset: Array) -> "Reading":
        """A reading of a subset, with a place for every cell of the input."""
        labels = np.full(len(in_subset), "", object)
        targets = labels.copy()
        roles = np.full(len(in_subset), DROPPED)
        labels[in_subset] = self.labels
        targets[in_subset] = self.targets
        roles[in_subset] = self.roles
        return Reading(self.column, labels, roles, targets, self.meanings)


def as_text(label: object) -> str:
    """A value of an annotation, which old files store as bytes."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(label)


def by_frequency(values: Array) -> list[str]:
    """The distinct values, the commonest first."""
    return list(pd.Series(values).value_counts().index)


def _reading(column: str, codes: Array, labels: list[str], meanings: list[Meaning]) -> Reading:
    roles = np.array([meaning.role for meaning in meanings])
    targets = np.array([meaning.target for meaning in meanings], object)
    by_label = dict(zip(labels, meanings, strict=True))
    return Reading(column, np.array(labels, object)[codes], roles[codes], targets[codes], by_label)


@dataclass(frozen=True)
class ColumnReader:
    """Reads the columns of one input. `moves_own_genes` says whether the cells' values bear out some roles."""

    obs: pd.DataFrame
    genes: GeneLookup
    settings: Settings
    guide_targets: dict[str, str]
    columns_of_targets: set[str]  # whatever their names say
    moves_own_genes: Callable[[Array], bool]

    def read(self, column: str) -> Reading:
        """Each distinct label is read once."""
        codes, distinct = pd.factorize(self.obs[column])
        labels = [as_text(label) for label in distinct]
        labels.append("")  # A missing label has the code -1, which picks this one.
        are_guides = is_named_for_guides(column) and column not in self.columns_of_targets

        def read_without(words: frozenset[str]) -> tuple[Reading, list[str]]:
            reader = LabelReader(
                labels,
                self.genes,
                self.settings.control,
                demultiplexed=column_key(column) in DEMULTIPLEXER_COLUMNS,
                are_guides=are_guides,
                guide_targets=self.guide_targets,
                library_words=words,
            )
            return _reading(column, codes, labels, [reader.meaning(label) for label in labels]), reader.guides

        strict, guides = read_without(frozenset())
        if self.guide_targets or not (words := library_words(guides, self.genes, are_guides=are_guides)):
            return strict
        loose, _ = read_without(words)
        is_new = (loose.roles != strict.roles) & (loose.roles >= CONTROL)
        if not is_new.any():
            return strict
        # If only controls were found, the genes that they share their words with must bear those out.
        to_check = is_new if (is_new & loose.is_knockdown).any() else loose.is_knockdown
        return loose if self.moves_own_genes(np.where(to_check | loose.is_control, loose.roles, NO_CALL)) else strict

    def read_together(self, columns: Sequence[str]) -> Reading:
        """Of a column for each of a cell's guides."""
        readings = [self.read(column) for column in columns]
        codes, combinations = pd.MultiIndex.from_arrays([reading.labels for reading in readings]).factorize()
        labels, meanings = [], []
        for texts in combinations:
            labels.append("+".join(filter(None, texts)))
            meanings.append(on_one_vector([each.meanings[text] for each, text in zip(readings, texts, strict=True)]))
        return _reading(",".join(columns), codes, labels, meanings)
