"""Check the column of labels against the other columns that say which guides a cell has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import GUIDE_COLUMNS, GUIDE_COUNT_COLUMNS, LABEL_COLUMNS, column_key
from wellspec._input.labels.meanings import MULTIPLE, NO_CALL, UNMEASURED, UNNAMED_CONTROL, is_control_name
from wellspec._input.labels.readings import Reading, by_frequency
from wellspec.errors import InputError, listing
from wellspec_core.unstable import LEAST_ROWS, Array

#: Two callers of guides differ on a few cells. More than this share of the controls is another meaning of "control".
_TOLERATED_DISAGREEMENT = 0.01
#: A column shows who has no guide only if it has one for nearly every perturbed cell.
_LEAST_FILLED_SHARE = 0.95
#: A vector may carry two guides for one target, so a design is of many guides from three a cell.
_MANY_GUIDES = 3
#: Screens of pairs have singles for about half their cells, and are supported through those.
_MOST_MULTIPLE_SHARE = 0.75
#: Where this share of the perturbed cells have a label of their own, the labels list combinations of guides.
_MOST_UNIQUE_SHARE = 0.8
_LEAST_CELLS_TO_JUDGE_LABELS = 100

WHY_NOT_MANY_GUIDES = (
    "wellspec needs cells that have only non-targeting guides, and compares them with cells that have one target"
)


@dataclass(frozen=True)
class Checked:
    """The reading, less any controls that turned out to have no guide."""

    reading: Reading
    warnings: list[str]


def _distinct_targets(reading: Reading) -> int:
    return len(set(reading.targets[reading.has_one_target]))


def holds_guides(other: Reading, chosen: Reading) -> bool:
    """A column of arms may have a 'Control' too, and one of cell types a 'CD14', so neither is enough."""
    key = column_key(other.column)
    if other.is_complete or key in GUIDE_COLUMNS:
        return True
    if key in LABEL_COLUMNS and other.knockdown_cells:
        return True
    return other.has_controls and not chosen.knockdown_cells and _distinct_targets(other) > _distinct_targets(chosen)


def _has_measured_target(reading: Reading) -> Array:
    """CTRL is a gene, but not in a cell that another column calls a control."""
    like_controls = [target for target in set(reading.targets) if is_control_name(target)]
    return reading.is_knockdown & ~pd.Series(reading.targets).isin(like_controls).to_numpy()


def _targeted_controls(chosen: Reading, other: Reading) -> Array:
    """The controls to which the other column gives a target."""
    is_unmeasured = (other.roles == UNMEASURED) & (other.targets != UNNAMED_CONTROL.target)
    # A name that only controls have is a spelling of "control" that is not known here.
    of_perturbed_cells = set(other.targets[is_unmeasured & chosen.has_one_target])
    is_real_target = is_unmeasured & pd.Series(other.targets).isin(of_perturbed_cells).to_numpy()
    return chosen.is_control & (_has_measured_target(other) | is_real_target)


def _disagreement(chosen: Reading, other: Reading, settings: Settings) -> str | None:
    """A warning if the two differ on who is a control; an error if many differ and the user chose neither."""
    differs = _targeted_controls(chosen, other)
    # Any other column may hold one guide of a pair, where a control beside a target is no contradiction.
    if column_key(other.column) in LABEL_COLUMNS:
        differs |= other.is_control & _has_measured_target(chosen)
    if not differs.any():
        return None
    first = np.flatnonzero(differs)[0]
    sentence = (
        f"The columns {chosen.column!r} and {other.column!r} disagree on the controls: {differs.sum():,} cells are "
        f"controls in one and have a targeting guide in the other, such as {chosen.labels[first]!r} with "
        f"{other.labels[first]!r}"
    )
    is_few = differs.sum() <= _TOLERATED_DISAGREEMENT * chosen.is_control.sum()
    if is_few or settings.perturbation_key is not None:
        return f"{sentence}; {chosen.column!r} was followed."
    raise InputError(f"{sentence}; name the column of guides or their targets with --perturbation-key.")


def _guide_counts(obs: pd.DataFrame) -> list[pd.Series]:
    """The columns that say how many guides each cell has."""
    named = [values for name, values in obs.items() if column_key(name) in GUIDE_COUNT_COLUMNS]
    return [pd.to_numeric(values.astype(object), errors="coerce").astype(float) for values in named]


def _lacking_guides(chosen: Reading, others: list[Reading], obs: pd.DataFrame) -> dict[str, Array]:
    """For each column that can tell, the controls in which it has no guide."""
    lacks_guide = {}
    for other in others:
        # A column of targets may be empty in all the controls, since they have no target.
        if other.has_controls or column_key(other.column) in GUIDE_COLUMNS:
            lacks_guide[other.column] = other.roles == NO_CALL
    for counts in _guide_counts(obs):
        lacks_guide[str(counts.name)] = (counts == 0).to_numpy()

    is_perturbed = chosen.has_one_target
    lacking_controls = {}
    for column, lacks in lacks_guide.items():
        is_filled = (~lacks & is_perturbed).sum() >= _LEAST_FILLED_SHARE * is_perturbed.sum()
        if is_filled and (lacks & chosen.is_control).any():
            lacking_controls[column] = lacks & chosen.is_control
    return lacking_controls


def _without_guideless_controls(
    chosen: Reading, others: list[Reading], obs: pd.DataFrame, settings: Settings
) -> Checked:
    lacking = _lacking_guides(chosen, others, obs)
    if not lacking:
        return Checked(chosen, [])
    column = max(lacking, key=lambda name: lacking[name].sum())
    guideless = lacking[column]
    controls = chosen.is_control.sum()
    finding = (
        f"{guideless.sum():,} of the {controls:,} cells that {chosen.column!r} calls controls have no guide in "
        f"{column!r}, and such a cell may carry one that was missed"
    )
    if settings.control is not None or controls - guideless.sum() < LEAST_ROWS:
        return Checked(chosen, [f"{finding}; they were used as controls all the same."])
    warning = f"{finding}; they were left out, unless you name their label with --control."
    return Checked(chosen.with_role(NO_CALL, guideless), [warning])


def many_guides_evidence(chosen: Reading, obs: pd.DataFrame) -> str | None:
    """What shows that a typical cell has many guides, if anything does."""
    for counts in _guide_counts(obs):
        with_guides = counts[counts > 0]
        if len(with_guides) and with_guides.median() >= _MANY_GUIDES:
            return f"a typical cell has {with_guides.median():g} guides in {counts.name!r}"

    is_multiple = chosen.roles == MULTIPLE
    perturbed_labels = chosen.labels[is_multiple | chosen.has_one_target]
    if len(perturbed_labels) < _LEAST_CELLS_TO_JUDGE_LABELS:
        return None
    if is_multiple.sum() > _MOST_MULTIPLE_SHARE * len(perturbed_labels):
        return f"{is_multiple.sum():,} of the {len(perturbed_labels):,} perturbed cells have several targets"
    if len(set(perturbed_labels)) > _MOST_UNIQUE_SHARE * len(perturbed_labels):
        return f"nearly every perturbed cell has a label of its own in {chosen.column!r}"
    return None


def _with_design_checked(chosen: Reading, obs: pd.DataFrame) -> Checked:
    if evidence := many_guides_evidence(chosen, obs):
        warning = (
            f"Screens with many guides a cell are not supported, and this seems to be one: {evidence}. "
            f"{WHY_NOT_MANY_GUIDES}; the {chosen.is_control.sum():,} controls here may be cells whose guides were "
            "missed."
        )
        # Such a label is a list of guides that could not be taken apart, and not one target's name.
        for counts in _guide_counts(obs):
            chosen = chosen.with_role(MULTIPLE, (chosen.roles == UNMEASURED) & (counts >= _MANY_GUIDES).to_numpy())
        return Checked(chosen, [warning])

    unmatched = chosen.labels[chosen.roles == UNMEASURED]
    if len(unmatched) and not chosen.knockdown_cells:
        warning = (
            f"No label in {chosen.column!r} matches a measured gene (it holds {listing(by_frequency(unmatched), 3)}), "
            "so no edge can be checked by a knockdown; if the targets are measured, name them as the genes are named, "
            "or choose another --perturbation-key."
        )
        return Checked(chosen, [warning])
    return Checked(chosen, [])


def cross_check(chosen: Reading, others: list[Reading], obs: pd.DataFrame, settings: Settings) -> Checked:
    """`others` are the readings of the other columns that hold guides."""
    disagreements = [_disagreement(chosen, other, settings) for other in others]
    with_guides = _without_guideless_controls(chosen, others, obs, settings)
    designed = _with_design_checked(with_guides.reading, obs)
    warnings = [*filter(None, disagreements), *designed.warnings, *with_guides.warnings]
    return Checked(designed.reading, warnings)
