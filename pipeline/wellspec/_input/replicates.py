"""The columns whose cells are alike whatever their perturbation: guides, and wells, donors or clones."""

import re
from dataclasses import dataclass

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import (
    GUIDE_COLUMNS,
    column_key,
    find_column,
    has_repeating_values,
    is_named_for_guides,
)
from wellspec._input.design import covered_share, groups_controls, is_crossed_with_perturbations
from wellspec._input.labels import CONTROL
from wellspec._input.labels.readings import Reading, as_text
from wellspec._input.positions import Positions
from wellspec._input.source import Decision
from wellspec_core.unstable import Array

_SAMPLE_NAME = re.compile(
    r"""
    (   clone | clonotype | clonal_barcode | lineage_barcode | well | sample | orig_ident
      | donor | patient | mouse | animal | organoid | (bio|biological)?_?(rep|replicate)
    )
    (_?(id|name|label))?
    """,
    re.VERBOSE,
)
#: A batch in which fewer of the perturbed cells have controls is a well of an arrayed screen.
_MOST_COVERED_OF_WELLS = 0.1
#: Of one perturbation in one donor. With fewer, it lies in so many that their variation averages out.
_LEAST_CELLS_IN_SHARED_SAMPLE = 10
_NONE = "none"


@dataclass(frozen=True)
class Samples:
    """`is_factor` if each has controls of its own, and the perturbed cells are compared with those."""

    column: pd.Series
    is_factor: bool

    def to_adjust_controls_for(self, unused_columns: list[str], roles: Array) -> list[str]:
        """Its name, unless it is adjusted for already or has too few controls to a level."""
        name = str(self.column.name)
        return [name] if not self.is_factor and name in unused_columns and groups_controls(self.column, roles) else []


def _as_texts(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    texts = pd.Index([*(as_text(value).strip() for value in distinct), ""], dtype=object)
    return pd.Series(texts[codes], column.index, name=column.name)


def choose_guides(obs: pd.DataFrame, labels: Reading, settings: Settings) -> pd.Series | None:
    """The column given; else one with a known name; else the labels, if they tell any guides apart."""
    if settings.observational or (settings.guide_key == _NONE and _NONE not in obs):
        return None
    if settings.guide_key is not None:
        return _as_texts(obs[find_column(obs, settings.guide_key, "--guide-key")])
    for name in GUIDE_COLUMNS:
        for column in obs:
            if column_key(column) == name and column not in labels.column.split(","):
                return _as_texts(obs[column])

    # Mixscape's classes, and the order of two columns of targets, tell no guides apart.
    singles = [meaning for meaning in labels.meanings.values() if meaning.is_target or meaning.role == CONTROL]
    first_column = labels.column.split(",")[0]
    has_several = len(set(singles)) < len(singles) and "," not in labels.column and not is_mixscape(labels.column)
    if has_several or is_named_for_guides(first_column):
        return pd.Series(labels.labels, obs.index, name=labels.column)
    return None


def is_mixscape(column: str) -> bool:
    """Is it named for the classes that Mixscape gives the cells?"""
    return column_key(column) in ("mixscape_class", "mixscape_class_global")


def _has_large_units(column: pd.Series, labels: Reading) -> bool:
    cells = pd.DataFrame({"target": labels.targets, "sample": column.to_numpy()})[labels.has_one_target]
    return bool(cells.value_counts().median() >= _LEAST_CELLS_IN_SHARED_SAMPLE)


def choose_samples(
    obs: pd.DataFrame, labels: Reading, batch: pd.Series | None, adjusted: set[str], settings: Settings
) -> Samples | None:
    """The column given; else the finest one with a known name, of those that lack controls first."""
    if not labels.has_one_target.any() or (settings.sample_key == _NONE and _NONE not in obs):
        return None
    if batch is not None:
        adjusted = adjusted | {str(batch.name)}

    def as_samples(column: pd.Series) -> Samples:
        return Samples(column, column.name in adjusted and is_crossed_with_perturbations(column, labels.roles))

    if settings.sample_key is not None:
        return as_samples(obs[find_column(obs, settings.sample_key, "--sample-key")])
    if batch is not None and covered_share(batch, labels.roles) < _MOST_COVERED_OF_WELLS:
        return as_samples(batch)

    candidates = []
    for name, column in obs.items():
        levels = column.nunique()
        if _SAMPLE_NAME.fullmatch(column_key(name)) and levels > 1 and has_repeating_values(levels, len(column)):
            samples = as_samples(column)
            is_own = not is_crossed_with_perturbations(column, labels.roles) and name not in adjusted
            if is_own or (samples.is_factor and _has_large_units(column, labels)):
                candidates.append(samples)
    return min(candidates, key=lambda samples: (samples.is_factor, -samples.column.nunique()), default=None)


def replicate_decisions(
    guides: pd.Series | None, samples: Samples | None, positions: Positions | None
) -> list[Decision]:
    """What a gene's effect can be told from."""
    of_guides = Decision("guide names", "none", "so one guide's own effects cannot be told", "--guide-key")
    if guides is not None:
        of_guides = Decision(
            "guide names", f"column {guides.name!r}", "the guides that it names are compared", "--guide-key"
        )
    of_samples = Decision("samples", "none", flag="--sample-key")
    if samples is not None:
        evidence = f"{samples.column.nunique():,}; the variation between them is allowed for"
        of_samples = Decision("samples", f"column {samples.column.name!r}", evidence, "--sample-key")
    of_positions = Decision("positions", "none", "so effects on neighbours are not checked", "--gene-positions")
    if positions is not None:
        of_positions = Decision(
            "positions", f"of {positions.known:,} genes", f"from {positions.source}", "--gene-positions"
        )
    return [of_guides, of_samples, of_positions]
