"""Screens with many guides a cell, in which a perturbation is compared with all the cells that lack it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wellspec._input.column_names import GUIDE_COUNT_COLUMNS, column_key
from wellspec._input.labels.meanings import CONTROL, DROPPED, MULTIPLE, NO_CALL, UNMEASURED, Meaning
from wellspec._input.labels.readings import Reading
from wellspec_core.unstable import LEAST_PERTURBED_CELLS, LEAST_ROWS

#: A vector may carry two guides for one target, so a design is of many guides from three a cell.
_MANY_GUIDES = 3
#: With that many guides, fewer cells than this have several targets only if the guides share their target.
_LEAST_MULTIPLE_SHARE = 0.02
#: Where this share of the perturbed cells have a label of their own, the labels list combinations of guides.
_MOST_UNIQUE_SHARE = 0.8
_LEAST_CELLS_TO_JUDGE_LABELS = 100


def guide_counts(obs: pd.DataFrame) -> list[pd.Series]:
    """The columns that say how many guides each cell has."""
    named = [values for name, values in obs.items() if column_key(name) in GUIDE_COUNT_COLUMNS]
    return [pd.to_numeric(values.astype(object), errors="coerce").astype(float) for values in named]


def has_unreadable_lists(reading: Reading) -> bool:
    """Does nearly every perturbed cell have a label of its own, which could not be taken apart?"""
    is_listed = pd.Series(reading.labels).isin([label for label, meaning in reading.meanings.items() if meaning.parts])
    is_perturbed = (reading.roles == MULTIPLE) | reading.has_one_target
    unread = set(reading.labels[np.isin(reading.roles, [UNMEASURED, MULTIPLE]) & ~is_listed.to_numpy()])
    return is_perturbed.sum() >= _LEAST_CELLS_TO_JUDGE_LABELS and len(unread) > _MOST_UNIQUE_SHARE * is_perturbed.sum()


def many_guides_evidence(reading: Reading, obs: pd.DataFrame) -> str | None:
    """What shows that a typical cell has several targets, if anything does."""
    cells_of: dict[Meaning, int] = {}
    for label, cells in pd.Series(reading.labels).value_counts().items():
        meaning = reading.meanings[str(label)]
        if meaning.parts:
            cells_of[meaning] = cells_of.get(meaning, 0) + cells
    several = sum(cells_of.values())
    called = int((reading.roles != NO_CALL).sum())
    for counts in guide_counts(obs):
        typical = counts[counts > 0].median()
        if typical >= _MANY_GUIDES and several > _LEAST_MULTIPLE_SHARE * called:
            return f"a typical cell has {typical:g} guides in {counts.name!r}"

    # A screen of pairs has chosen them, so each has many cells. It has controls, too.
    if reading.is_control.sum() >= LEAST_ROWS:
        for meaning, cells in cells_of.items():
            if meaning.is_pair:
                several -= cells if cells >= LEAST_PERTURBED_CELLS else 0
    if 2 * several > called:
        return f"{sum(cells_of.values()):,} of the {called:,} cells with a call have several targets"
    return None


def _role_among_rest(meaning: Meaning) -> int:
    if meaning == Meaning(MULTIPLE):
        return DROPPED
    measured = [part.role for part in meaning.parts or [meaning] if part.role >= 0]
    if len(measured) > 1:
        return MULTIPLE
    return measured[0] if measured else CONTROL


def among_rest(reading: Reading) -> Reading:
    """The controls are the cells with no guide against a measured gene. A cell whose guides are unknown is left out."""
    role_of_label = {label: _role_among_rest(meaning) for label, meaning in reading.meanings.items()}
    return replace(reading, roles=pd.Series(reading.labels).map(role_of_label).to_numpy(int))
