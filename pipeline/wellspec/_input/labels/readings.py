"""One column of the cells' annotations, read as perturbation labels."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import DEMULTIPLEXER_COLUMNS, column_key
from wellspec._input.gene_names import GeneLookup
from wellspec._input.labels.meanings import CONTROL, DROPPED, UNMEASURED, LabelReader
from wellspec_core.unstable import Array


@dataclass(frozen=True)
class Reading:
    """Each cell's text, role and target's name."""

    column: str
    labels: Array
    roles: Array
    targets: Array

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
        return Reading(self.column, labels, roles, targets)


def as_text(label: object) -> str:
    """A value of an annotation, which old files store as bytes."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(label)


def by_frequency(values: Array) -> list[str]:
    """The distinct values, the commonest first."""
    return list(pd.Series(values).value_counts().index)


def read_column(obs: pd.DataFrame, column: str, genes: GeneLookup, settings: Settings) -> Reading:
    """Each distinct label is read once."""
    codes, distinct = pd.factorize(obs[column])
    labels = [as_text(label) for label in distinct]
    labels.append("")  # A missing label has the code -1, which picks this one.
    reader = LabelReader(labels, genes, settings.control, demultiplexed=column_key(column) in DEMULTIPLEXER_COLUMNS)
    meanings = [reader.meaning(label) for label in labels]
    roles = np.array([meaning.role for meaning in meanings])
    targets = np.array([meaning.target for meaning in meanings], object)
    return Reading(column, np.array(labels, object)[codes], roles[codes], targets[codes])
