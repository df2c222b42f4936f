"""Find the column of labels, and give every cell its role."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import (
    DRUG_COLUMNS,
    GUIDE_COLUMNS,
    LABEL_COLUMNS,
    TARGET_COLUMNS,
    column_key,
    find_column,
    has_repeating_values,
    without_place,
)
from wellspec._input.labels.cross_checks import UNREADABLE_LISTS, cross_check, holds_guides
from wellspec._input.labels.decisions import date_warnings, label_decisions, unlisted_guide_warnings
from wellspec._input.labels.many_guides import among_rest, has_unreadable_lists, many_guides_evidence
from wellspec._input.labels.meanings import CONTROL, DROPPED
from wellspec._input.labels.readings import ColumnReader, Reading, by_frequency
from wellspec._input.source import Decision
from wellspec.errors import InputError, listing
from wellspec_core.unstable import LEAST_ROWS

#: Fewer cells than this cannot even show which genes are detected.
_LEAST_CONTROLS_AMONG_REST = 100
#: More than any library has guides. Such a column names the cells or their clones, and reading it would be slow.
_MOST_LABELS_OF_UNNAMED_COLUMN = 100_000
_GUIDES_TO_FIND_COLUMN = 20  # that are also looked for within the labels, which may list several


@dataclass(frozen=True)
class Roles:
    """The chosen reading, then any that agree with it. `columns` are all that hold guides or their targets."""

    readings: list[Reading]
    columns: list[str]
    decisions: list[Decision]
    warnings: list[str]
    against_rest: bool = False
    has_controls: bool = True  # if not, all the cells stand in for them, and there are no edges


@dataclass(frozen=True)
class _ColumnChoice:
    """The chosen reading, then any that agree with it, and why it was chosen."""

    readings: list[Reading]
    evidence: str


def _columns_named(columns: list[str], known_names: tuple[str, ...]) -> list[str]:
    """The columns that have one of the names, in the names' order."""
    named = []
    for name in known_names:
        named += [column for column in columns if column_key(column) == name]
    return named


def _could_hold_labels(values: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(values):
        return False
    return has_repeating_values(values.nunique(), len(values))


def _best_of(complete: list[Reading]) -> Reading:
    """The reading with the most knockdowns, provided that no other contradicts it."""
    best = max(complete, key=lambda reading: reading.knockdown_cells)
    for rival in complete:
        if rival.contradicts(best):
            raise InputError(
                f"The columns {best.column!r} and {rival.column!r} both look like perturbation labels but "
                f"disagree; if they hold each cell's two guides, pass --perturbation-key "
                f"{best.column + ',' + rival.column!r}, and otherwise the one that is right."
            )
    return best


def _likeliest_of(incomplete: list[Reading]) -> Reading:
    """The first reading with knockdowns, else the first with controls, else the first."""
    for reading in incomplete:
        if reading.knockdown_cells:
            return reading
    for reading in incomplete:
        if reading.has_controls:
            return reading
    return incomplete[0]


def _with_other_places(reader: ColumnReader, column: str, columns: list[str]) -> Reading | None:
    """The column together with those for a cell's other guides, as gene_A with gene_B; None if it stands alone.

    Such columns share a target, or each name measured genes. A second treatment in perturbation_2 does neither.
    """
    stem = without_place(column)
    alike = [other for other in columns if without_place(other) == stem and _could_hold_labels(reader.obs[other])]
    if column not in alike or len(alike) < 2 or stem not in (*LABEL_COLUMNS, "sgid"):
        return None
    own = reader.read(column)
    places = []
    for other in map(reader.read, alike):
        shares_target = not set(own.targets[own.has_one_target]).isdisjoint(other.targets[other.has_one_target])
        if shares_target or other.knockdown_cells or column_key(other.column) != stem != "perturbation":
            places.append(other.column)
    return reader.read_together(places) if len(places) > 1 and column in places else None


def _given_column(reader: ColumnReader, key: str, columns: list[str]) -> _ColumnChoice:
    names = [key] if key in reader.obs else [name.strip() for name in key.split(",")]
    given = [find_column(reader.obs, name, "--perturbation-key") for name in names]
    if len(given) > 1:
        return _ColumnChoice([reader.read_together(given)], "as given")
    if together := _with_other_places(reader, given[0], columns):
        return _ColumnChoice([together], "as given, with the cell's other guides")
    return _ColumnChoice([reader.read(given[0])], "as given")


def _column_of_listed_guides(reader: ColumnReader, columns: list[str]) -> str:
    def listed_labels(column: str) -> int:
        labels = reader.obs[column].dropna().astype(str).unique()
        return sum(any(guide in label for guide in first_guides) or label in reader.guide_targets for label in labels)

    first_guides = list(reader.guide_targets)[:_GUIDES_TO_FIND_COLUMN]
    counts = {
        column: listed_labels(column) for column in columns if not pd.api.types.is_numeric_dtype(reader.obs[column])
    }
    if not any(counts.values()):
        raise InputError(
            f"No column of the cells holds the guides of --guide-targets, such as {listing(first_guides[-3:])}; "
            "spell them there as in the cells' labels."
        )
    return max(counts, key=counts.__getitem__)


def _choose_column(reader: ColumnReader, columns: list[str]) -> _ColumnChoice:
    """Try the columns named for targets, then those named for guides, then any other text."""
    obs, settings = reader.obs, reader.settings
    if settings.perturbation_key is not None:
        return _given_column(reader, settings.perturbation_key, columns)
    if reader.guide_targets:
        choice = _given_column(reader, _column_of_listed_guides(reader, columns), columns)
        return _ColumnChoice(choice.readings, "it holds the guides of --guide-targets")
    for column in sorted(columns, key=lambda column: without_place(column) not in TARGET_COLUMNS):
        together = _with_other_places(reader, column, columns)
        if together is not None and together.has_controls:
            return _ColumnChoice([together], "one for each of a cell's guides")

    target_columns = _columns_named(columns, TARGET_COLUMNS)
    guide_columns = _columns_named(columns, GUIDE_COLUMNS)
    named_columns = target_columns + guide_columns
    other_columns = [column for column in columns if column not in named_columns and _could_hold_labels(obs[column])]

    # Where no label names a measured gene, only a known name, or the user's word, makes a column the one.
    plausible_columns = named_columns
    if not named_columns:
        plausible_columns = _columns_named(columns, DRUG_COLUMNS)[:1]
    if not plausible_columns and (settings.control or settings.labels):
        plausible_columns = other_columns[:1]

    incomplete: list[Reading] = []
    for candidates in target_columns, guide_columns, other_columns:
        readings = [reader.read(column) for column in candidates]
        complete = [reading for reading in readings if reading.is_complete]
        if complete:
            return _ColumnChoice([_best_of(complete), *complete], "it has controls and names measured genes")
        for reading in readings:
            if reading.column in plausible_columns or reading.knockdown_cells:
                incomplete.append(reading)

    if not incomplete:
        raise InputError(
            f"No column holds perturbation labels (the cells' annotations are {listing(obs, 30)}); name one with "
            "--perturbation-key, join guide calls with --labels, or pass --observational if every cell is a control."
        )
    return _ColumnChoice([_likeliest_of(incomplete)], "by its name")


def _require_controls(reading: Reading, settings: Settings) -> None:
    control_cells = int(reading.is_control.sum())
    if control_cells >= LEAST_ROWS:
        return
    if has_unreadable_lists(reading):
        raise InputError(UNREADABLE_LISTS)
    if control_cells:
        raise InputError(
            f"There are {control_cells} control cells, but at least {LEAST_ROWS} are needed; name more with "
            "--control, or compare each perturbation with all other cells by --control-group rest."
        )
    wanted = "has a recognised control label"
    if settings.control:
        wanted = f"is labelled {listing(settings.control)}"
    raise InputError(
        f"No cell {wanted} in the column {reading.column!r}, which holds {listing(by_frequency(reading.labels))}; "
        "pass the controls' label, as written there, to --control."
    )


def _other_guide_columns(reader: ColumnReader, columns: list[str], chosen: Reading) -> list[Reading]:
    obs = reader.obs
    readings = []
    for column in columns:
        if column in (chosen.column, *chosen.column.split(",")) or pd.api.types.is_numeric_dtype(obs[column]):
            continue
        has_few_labels = _could_hold_labels(obs[column]) and obs[column].nunique() <= _MOST_LABELS_OF_UNNAMED_COLUMN
        if column_key(column) in LABEL_COLUMNS or has_few_labels:
            reading = reader.read(column)
            if holds_guides(reading, chosen):
                readings.append(reading)
    return readings


def _roles_among_rest(reading: Reading, columns: list[str], decisions: list[Decision], evidence: str) -> Roles:
    decisions.append(Decision("compared", "each perturbation with all other cells", evidence, "--control-group"))
    reading = among_rest(reading)
    controls = int(reading.is_control.sum())
    decisions.append(Decision("controls", f"{controls:,} cells", "they have no guide against a measured gene"))
    if controls >= _LEAST_CONTROLS_AMONG_REST:
        return Roles([reading], columns, decisions, [], against_rest=True)
    warning = (
        f"Only {controls} cells have no guide against a measured gene, so there are no edges or verdicts from the "
        "controls. The perturbations' effects do not need them."
    )
    everyone = reading.with_role(CONTROL, reading.roles != DROPPED)
    return Roles([everyone], columns, decisions, [warning], against_rest=True, has_controls=False)


def read_roles(reader: ColumnReader, columns: list[str]) -> Roles:
    """Choose among `columns`, and check the choice against the rest of them."""
    obs, settings = reader.obs, reader.settings
    if settings.observational:
        blank = np.full(len(obs), "", object)
        all_controls = Reading(column="", labels=blank, roles=np.full(len(obs), CONTROL), targets=blank)
        decision = Decision("controls", f"all {len(obs):,} cells", "as given", "--observational")
        return Roles([all_controls], [], [decision], [])

    choice = _choose_column(reader, columns)
    unchecked, *agreeing = choice.readings
    column_decision = Decision("labels", f"column {unchecked.column!r}", choice.evidence, "--perturbation-key")
    warnings = date_warnings(unchecked) + unlisted_guide_warnings(unchecked, reader.guide_targets)
    others = _other_guide_columns(reader, columns, unchecked)
    guide_columns = [*unchecked.column.split(","), unchecked.column, *(reading.column for reading in others)]

    evidence = "as given" if settings.control_group == "rest" else None
    if settings.control_group is None:
        evidence = many_guides_evidence(unchecked, obs)
    if evidence is not None:
        if has_unreadable_lists(unchecked):
            raise InputError(UNREADABLE_LISTS)
        decisions = [column_decision, *label_decisions(unchecked, against_rest=True)]
        roles = _roles_among_rest(unchecked, guide_columns, decisions, evidence)
        roles.warnings.extend(warnings)
        return roles

    _require_controls(unchecked, settings)
    checked = cross_check(unchecked, others, obs, settings)
    decisions = [column_decision, *label_decisions(checked.reading, against_rest=False)]
    return Roles([checked.reading, *agreeing], guide_columns, decisions, warnings + checked.warnings)
