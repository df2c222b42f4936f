"""The cells that `--subset` picks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import find_column
from wellspec._input.labels.readings import as_text
from wellspec._input.source import Decision
from wellspec.errors import InputError, listing, suggestion
from wellspec_core.unstable import LEAST_ROWS, Array


@dataclass(frozen=True)
class Subset:
    """For each cell of the input, whether it is screened."""

    includes: Array
    decisions: list[Decision]


def _is_same_number(text: str, wanted: str) -> bool:
    try:
        return float(text) == float(wanted)
    except ValueError:
        return False


def _cells_with(column: pd.Series, wanted: str) -> Array:
    """The value as it is written; else in another case, or as the same number, since 7 may be stored as 7.0."""
    codes, distinct = pd.factorize(column)
    texts = [as_text(value).strip() for value in distinct]
    matches = [code for code, text in enumerate(texts) if text == wanted]
    if not matches:
        matches = [
            code for code, text in enumerate(texts) if text.lower() == wanted.lower() or _is_same_number(text, wanted)
        ]
    if not matches:
        raise InputError(
            f"--subset: no cell has {wanted!r} in {column.name!r}{suggestion(wanted, texts)}, "
            f"which holds {listing(texts)}."
        )
    return np.isin(codes, matches)


def choose_subset(obs: pd.DataFrame, settings: Settings) -> Subset:
    """A cell must have one of the values given for a column, in every column that is named."""
    includes = np.ones(len(obs), bool)
    if not settings.subset:
        return Subset(includes, [])

    matches_by_column: dict[str, list[Array]] = {}
    for name, value in settings.subset_conditions:
        if name.endswith("!") and name not in obs:
            includes &= ~_cells_with(obs[find_column(obs, name[:-1].strip(), "--subset")], value)
            continue
        column = find_column(obs, name, "--subset")
        matches_by_column.setdefault(column, []).append(_cells_with(obs[column], value))
    for matches in matches_by_column.values():
        includes &= np.any(matches, axis=0)

    cells = int(includes.sum())
    conditions = listing(settings.subset)
    if cells < LEAST_ROWS:
        raise InputError(f"--subset {conditions} leaves {cells} cells, but at least {LEAST_ROWS} are needed; widen it.")
    return Subset(includes, [Decision("subset", f"{cells:,} of {len(obs):,} cells", conditions, "--subset")])
