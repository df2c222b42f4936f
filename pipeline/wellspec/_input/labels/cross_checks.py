"""Check the column of labels against the other columns that say which guides a cell has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import GUIDE_COLUMNS, LABEL_COLUMNS, column_key
from wellspec._input.labels.many_guides import guide_counts, has_unreadable_lists
from wellspec._input.labels.meanings import MULTIPLE, NO_CALL, UNMEASURED, UNNAMED_CONTROL, is_control_name
from wellspec._input.labels.readings import Reading, by_frequency
from wellspec.errors import InputError, listing
from wellspec_core.unstable import LEAST_ROWS, Array

#: Two callers of guides differ on a few cells. More than this share of the controls is another meaning of "control".
_TOLERATED_DISAGREEMENT = 0.01
#: A column shows who has no guide only if it has one for nearly every perturbed cell.
_LEAST_FILLED_SHARE = 0.95

UNREADABLE_LISTS = (
    "Nearly every perturbed cell has a label of its own, which seems to list many guides but cannot be taken apart; "
    "join a cell's guides by '|', or give their names with --guide-targets."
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


def _lacking_guides(chosen: Reading, others: list[Reading], obs: pd.DataFrame) -> dict[str, Array]:
    """For each column that can tell, the controls in which it has no guide."""
    lacks_guide = {}
    for other in others:
        # A column of targets may be empty in all the controls, since they have no target.
        if other.has_controls or column_key(other.column) in GUIDE_COLUMNS:
            lacks_guide[other.column] = other.roles == NO_CALL
    for counts in guide_counts(obs):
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


def _with_design_checked(chosen: Reading) -> Checked:
    if has_unreadable_lists(chosen):
        warning = f"{UNREADABLE_LISTS} The {chosen.is_control.sum():,} controls may be cells whose guides were missed."
        return Checked(chosen.with_role(MULTIPLE, chosen.roles == UNMEASURED), [warning])

    unmatched = chosen.labels[chosen.roles == UNMEASURED]
    if len(unmatched) and not chosen.knockdown_cells:
        warning = (
            f"No label in {chosen.column!r} matches a measured gene (it holds {listing(by_frequency(unmatched), 3)}), "
            "so no edge can be checked by a knockdown; if the targets are measured, give each label its gene's name "
            "with --guide-targets."
        )
        return Checked(chosen, [warning])
    return Checked(chosen, [])


def cross_check(chosen: Reading, others: list[Reading], obs: pd.DataFrame, settings: Settings) -> Checked:
    """`others` are the readings of the other columns that hold guides."""
    disagreements = [_disagreement(chosen, other, settings) for other in others]
    with_guides = _without_guideless_controls(chosen, others, obs, settings)
    designed = _with_design_checked(with_guides.reading)
    warnings = [*filter(None, disagreements), *designed.warnings, *with_guides.warnings]
    return Checked(designed.reading, warnings)
