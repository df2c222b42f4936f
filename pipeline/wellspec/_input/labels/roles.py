"""Find the column of labels, and give every cell its role."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import (
    GUIDE_COLUMNS,
    LABEL_COLUMNS,
    TARGET_COLUMNS,
    column_key,
    find_column,
    has_repeating_values,
)
from wellspec._input.gene_names import GeneLookup
from wellspec._input.labels.cross_checks import WHY_NOT_MANY_GUIDES, cross_check, holds_guides, many_guides_evidence
from wellspec._input.labels.meanings import CONTROL, MULTIPLE, NO_CALL, UNMEASURED
from wellspec._input.labels.readings import Reading, by_frequency, read_column
from wellspec._input.source import Decision
from wellspec.errors import InputError, listing
from wellspec_core.unstable import LEAST_ROWS

#: More than any library has guides. Such a column names the cells or their clones, and reading it would be slow.
_MOST_LABELS_OF_UNNAMED_COLUMN = 100_000


@dataclass(frozen=True)
class Roles:
    """The chosen reading, then any that agree with it. `columns` are all that hold guides or their targets."""

    readings: list[Reading]
    columns: list[str]
    decisions: list[Decision]
    warnings: list[str]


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
                "disagree; choose one with --perturbation-key."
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


def _choose_column(obs: pd.DataFrame, columns: list[str], genes: GeneLookup, settings: Settings) -> _ColumnChoice:
    """Try the columns named for targets, then those named for guides, then any other text."""
    if settings.perturbation_key is not None:
        column = find_column(obs, settings.perturbation_key, "--perturbation-key")
        return _ColumnChoice([read_column(obs, column, genes, settings)], "as given")

    target_columns = _columns_named(columns, TARGET_COLUMNS)
    guide_columns = _columns_named(columns, GUIDE_COLUMNS)
    named_columns = target_columns + guide_columns
    other_columns = [column for column in columns if column not in named_columns and _could_hold_labels(obs[column])]

    # Where no label names a measured gene, only a known name, or the user's word, makes a column the one.
    plausible_columns = named_columns
    if not named_columns and (settings.control or settings.labels):
        plausible_columns = other_columns[:1]

    incomplete: list[Reading] = []
    for candidates in target_columns, guide_columns, other_columns:
        readings = [read_column(obs, column, genes, settings) for column in candidates]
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


def _require_controls(reading: Reading, obs: pd.DataFrame, settings: Settings) -> None:
    control_cells = int(reading.is_control.sum())
    if control_cells >= LEAST_ROWS:
        return
    if evidence := many_guides_evidence(reading, obs):
        raise InputError(
            f"There are {control_cells} control cells in {reading.column!r}, and screens with many guides a cell are "
            f"not supported ({evidence}): {WHY_NOT_MANY_GUIDES}; if there are such cells, name them with --control."
        )
    if control_cells:
        raise InputError(
            f"There are {control_cells} control cells, but at least {LEAST_ROWS} are needed; check --control."
        )
    wanted = "has a recognised control label"
    if settings.control:
        wanted = f"is labelled {listing(settings.control)}"
    raise InputError(
        f"No cell {wanted} in the column {reading.column!r}, which holds {listing(by_frequency(reading.labels))}; "
        "pass the controls' label, as written there, to --control."
    )


def _controls_decision(reading: Reading) -> Decision:
    control_labels = reading.labels[reading.is_control]
    evidence = f"labelled {listing(by_frequency(control_labels), 4)}"
    return Decision("controls", f"{len(control_labels):,} cells", evidence, "--control")


def _knockdowns_decision(reading: Reading) -> Decision:
    knockdowns = reading.is_knockdown
    target_by_label = pd.Series(reading.targets[knockdowns], index=reading.labels[knockdowns])
    first_of_each_gene = target_by_label.drop_duplicates()
    examples = [f"{label!r} as {target}" for label, target in first_of_each_gene.items() if label != target]
    evidence = ""
    if examples:
        evidence = "reading " + " and ".join(examples[:2])
    choice = f"{reading.knockdown_cells:,} cells for {len(first_of_each_gene):,} measured genes"
    return Decision("knockdowns", choice, evidence, "--labels")


def _unmeasured_decision(reading: Reading) -> Decision:
    targets = reading.targets[reading.roles == UNMEASURED]
    evidence = f"not measured: {listing(by_frequency(targets), 4)}" if len(targets) else ""
    return Decision("others", f"{len(targets):,} cells whose target is not measured", evidence)


def _unused_cells_decision(reading: Reading) -> Decision:
    multiple_cells = (reading.roles == MULTIPLE).sum()
    no_call_cells = (reading.roles == NO_CALL).sum()
    return Decision("not used", f"{multiple_cells:,} cells with several targets, {no_call_cells:,} with no call")


def _other_guide_columns(
    obs: pd.DataFrame, columns: list[str], chosen: Reading, genes: GeneLookup, settings: Settings
) -> list[Reading]:
    readings = []
    for column in columns:
        if column == chosen.column or pd.api.types.is_numeric_dtype(obs[column]):
            continue
        has_few_labels = _could_hold_labels(obs[column]) and obs[column].nunique() <= _MOST_LABELS_OF_UNNAMED_COLUMN
        if column_key(column) in LABEL_COLUMNS or has_few_labels:
            reading = read_column(obs, column, genes, settings)
            if holds_guides(reading, chosen):
                readings.append(reading)
    return readings


def read_roles(obs: pd.DataFrame, columns: list[str], genes: GeneLookup, settings: Settings) -> Roles:
    """Choose among `columns`, and check the choice against the rest of them."""
    if settings.observational:
        blank = np.full(len(obs), "", object)
        all_controls = Reading(column="", labels=blank, roles=np.full(len(obs), CONTROL), targets=blank)
        decision = Decision("controls", f"all {len(obs):,} cells", "as given", "--observational")
        return Roles([all_controls], [], [decision], [])

    choice = _choose_column(obs, columns, genes, settings)
    unchecked, *agreeing = choice.readings
    _require_controls(unchecked, obs, settings)
    others = _other_guide_columns(obs, columns, unchecked, genes, settings)
    checked = cross_check(unchecked, others, obs, settings)
    chosen = checked.reading
    decisions = [
        Decision("labels", f"column {chosen.column!r}", choice.evidence, "--perturbation-key"),
        _controls_decision(chosen),
        _knockdowns_decision(chosen),
        _unmeasured_decision(chosen),
        _unused_cells_decision(chosen),
    ]
    guide_columns = [reading.column for reading in (chosen, *others)]
    return Roles([chosen, *agreeing], guide_columns, decisions, checked.warnings)
