"""Find the column of labels, and give every cell its role."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.labels import CONTROL, MULTIPLE, NO_CALL, UNMEASURED, GeneLookup, LabelReader
from wellspec._input.source import GUIDE_COLUMNS, TARGET_COLUMNS, Decision, column_key
from wellspec.errors import InputError, listing, suggestion
from wellspec_core import Array


@dataclass(frozen=True)
class Reading:
    """One column read as labels: each cell's text, role and target's name."""

    column: str
    labels: Array
    roles: Array
    targets: Array

    @property
    def matched(self) -> int:
        return int((self.roles >= 0).sum())

    @property
    def has_controls(self) -> bool:
        return bool((self.roles == CONTROL).any())

    def contradicts(self, other: "Reading") -> bool:
        """Do the two give some cell different roles, beyond one of them leaving it unused?"""
        used = [(roles >= CONTROL) for roles in (self.roles, other.roles)]
        either_control = (self.roles == CONTROL) | (other.roles == CONTROL)
        named = (self.roles >= UNMEASURED) & (other.roles >= UNMEASURED)
        return bool(((self.roles != other.roles) & ((used[0] & used[1]) | (either_control & named))).any())


def find_column(obs: pd.DataFrame, name: str, flag: str) -> str:
    """The column that the user named, whatever its case."""
    if name in obs:
        return name
    if len(alike := [column for column in obs if column_key(column) == column_key(name)]) == 1:
        return alike[0]
    raise InputError(
        f"{flag} {name!r} is not a column of the cells' annotations{suggestion(name, obs)}, "
        f"which are {listing(obs, 30)}."
    )


def _read(obs: pd.DataFrame, column: str, genes: GeneLookup, settings: Settings) -> Reading:
    codes, distinct = pd.factorize(obs[column])
    labels = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in distinct] + [""]
    reader = LabelReader(labels, genes, settings.control)
    roles, targets = zip(*map(reader.meaning, labels), strict=True)
    return Reading(column, np.array(labels, object)[codes], np.array(roles)[codes], np.array(targets, object)[codes])


def _choose(obs: pd.DataFrame, columns: list[str], genes: GeneLookup, settings: Settings) -> tuple[list[Reading], str]:
    """The readings that agree, the best first, and the evidence."""
    if settings.perturbation_key is not None:
        return [
            _read(obs, find_column(obs, settings.perturbation_key, "--perturbation-key"), genes, settings)
        ], "as given"
    tiers = [
        [c for name in names for c in columns if column_key(c) == name] for names in (TARGET_COLUMNS, GUIDE_COLUMNS)
    ]
    texts = [c for c in columns if not pd.api.types.is_numeric_dtype(obs[c]) and obs[c].nunique() <= len(obs) / 2]
    tiers.append([column for column in texts if column not in tiers[0] + tiers[1]])
    tried: list[Reading] = []
    for tier in tiers:
        readings = [_read(obs, column, genes, settings) for column in tier]
        # Where no label names a measured gene, only the best-known name, or the user's word, makes a column the one.
        first = (tiers[0] + tiers[1] + tiers[2] * bool(settings.control or settings.labels))[:1]
        usable = [r for r in readings if r.has_controls and r.matched]
        if usable:
            best = max(usable, key=lambda reading: reading.matched)
            if rival := next((reading for reading in usable if reading.contradicts(best)), None):
                raise InputError(
                    f"The columns {best.column!r} and {rival.column!r} both look like perturbation labels but "
                    "disagree; choose one with --perturbation-key."
                )
            return [best, *usable], "it has controls and names measured genes"
        tried += [reading for reading in readings if tier is not tiers[2] or reading.column in first or reading.matched]
    if not tried:
        raise InputError(
            f"No column holds perturbation labels (the cells' annotations are {listing(obs, 30)}); name one with "
            "--perturbation-key, join guide calls with --labels, or pass --observational if every cell is a control."
        )
    if not any(reading.matched for reading in tried):
        tried.sort(key=lambda reading: not reading.has_controls)
    else:
        tried.sort(key=lambda reading: not reading.matched)
    return tried[:1], "by its name"


def _most_common(values: Array) -> list[str]:
    return list(pd.Series(values).value_counts().index)


def read_roles(
    obs: pd.DataFrame, columns: list[str], genes: GeneLookup, settings: Settings
) -> tuple[list[Reading], list[Decision]]:
    """The chosen reading, then any that agree with it, and the decisions behind them."""
    if settings.observational:
        blank = np.full(len(obs), "", object)
        decision = Decision("controls", f"all {len(obs):,} cells", "as given", "--observational")
        return [Reading("", blank, np.full(len(obs), CONTROL), blank)], [decision]
    readings, evidence = _choose(obs, columns, genes, settings)
    best = readings[0]
    if not best.has_controls:
        wanted = f"is labelled {listing(settings.control)}" if settings.control else "has a recognised control label"
        raise InputError(
            f"No cell {wanted} in the column {best.column!r}, which holds {listing(_most_common(best.labels))}; "
            "pass the controls' label, as written there, to --control."
        )
    roles, measured = best.roles, best.roles >= 0
    examples = pd.Series(best.targets[measured], best.labels[measured]).drop_duplicates()
    renamed = [f"{label!r} as {target}" for label, target in examples.items() if label != target][:2]
    unmeasured = _most_common(best.targets[roles == UNMEASURED])
    return readings, [
        Decision("labels", f"column {best.column!r}", evidence, "--perturbation-key"),
        Decision(
            "controls", f"{(roles == CONTROL).sum():,} cells",
            f"labelled {listing(_most_common(best.labels[roles == CONTROL]), 4)}", "--control",
        ),
        Decision(
            "knockdowns", f"{best.matched:,} cells for {len(examples):,} measured genes",
            "reading " + " and ".join(renamed) if renamed else "", "--labels",
        ),
        Decision(
            "not used",
            f"{(roles == UNMEASURED).sum():,} cells whose target is not measured, {(roles == MULTIPLE).sum():,} with "
            f"several targets, {(roles == NO_CALL).sum():,} with no call",
            f"not measured: {listing(unmeasured, 4)}" if unmeasured else "",
        ),
    ]  # fmt: skip
