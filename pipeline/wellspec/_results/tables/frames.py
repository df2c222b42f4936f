"""Tables with the types that their columns declare."""

from collections.abc import Iterable

import pandas as pd

from wellspec._results.columns import Column, columns_of
from wellspec_core.unstable import SMALLEST_P


def with_columns(table: pd.DataFrame, columns: list[Column]) -> pd.DataFrame:
    """The table with every declared column in its type. What it lacks is empty."""
    for column in columns:
        values = table[column.name] if column.name in table else pd.Series(None, table.index, dtype=object)
        if column.is_text:
            values = values.astype(object).where(values.notna(), "")
        values = values.astype(column.dtype)
        if column.name.endswith("_p"):
            values = values.clip(lower=SMALLEST_P)
        table[column.name] = values
    return table


def as_table(row_type: type, rows: Iterable[object]) -> pd.DataFrame:
    """A table of rows of that type."""
    columns = columns_of(row_type)
    table = pd.DataFrame([vars(row) for row in rows], columns=[column.name for column in columns])
    return with_columns(table, columns)


def storable(table: pd.DataFrame) -> pd.DataFrame:
    """With the types that every AnnData version can write."""
    nullable = [name for name in table if table[name].dtype in ("Int64", "boolean")]
    texts = [name for name in table if table[name].dtype == "object"]
    stored = table.astype(dict.fromkeys(nullable, float) | dict.fromkeys(texts, "category"))
    return stored.set_axis(pd.Index([str(row) for row in range(len(table))], dtype=object))
