"""Read a list of edges, as any tool writes it."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from wellspec._input.column_names import column_key
from wellspec._input.formats.delimited_text import Row, open_table
from wellspec._input.formats.detect import reading
from wellspec._input.formats.table_numbers import decimal_evidence, is_number, parse_number
from wellspec._storage.retry import is_file
from wellspec.errors import InputError, listing

_PREDICTOR_COLUMNS = ("predictor", "tf", "regulator", "regulatorygene", "source", "from", "cause", "parent", "gene1")
_TARGET_COLUMNS = ("target", "target_gene", "targetgene", "to", "child", "gene2")
_STRENGTH_COLUMNS = ("importance", "score", "weight", "edgeweight", "edge_weight", "strength")
_UNNAMED_COLUMNS = ["predictor", "target", "importance"]  # as GRNBoost2's examples save them, with no header


def read_edge_file(path: Path, genes: Collection[str], encoding: str | None) -> pd.DataFrame:
    """The file's table, as text. A first row that names one of the `genes` is an edge and not a header."""
    if not is_file(path):
        raise InputError(f"The edge list {path} does not exist or is not a file.")
    with reading(path):
        table = open_table(path, encoding)
        rows = list(table.rows())
    header = list(table.header)
    is_header = _column(header, _PREDICTOR_COLUMNS) and _column(header, _TARGET_COLUMNS)
    if not is_header and len(header) <= len(_UNNAMED_COLUMNS) and any(name in genes for name in header[:2]):
        rows.insert(0, Row(table.header_line, header))
        header = _UNNAMED_COLUMNS[: len(header)]
    _check_genes_are_named(path, header, rows)
    return pd.DataFrame([row.fields for row in rows], columns=header, dtype=object)


def _check_genes_are_named(path: Path, header: list[str], rows: list[Row]) -> None:
    """A total or a note would otherwise be ranked among the edges."""
    for known_names in _PREDICTOR_COLUMNS, _TARGET_COLUMNS:
        column = _column(header, known_names)
        if column is None:
            continue
        position = header.index(str(column))
        for row in rows:
            if not row.fields[position]:
                raise InputError(f"Line {row.line} of {path.name} has no gene in {column!r}; complete or remove it.")


def _column(columns: Collection[object], known_names: tuple[str, ...]) -> object | None:
    return next((column for name in known_names for column in columns if column_key(column) == name), None)


def _decimal_mark(texts: list[str], column: object) -> str:
    """A point, unless the column shows otherwise."""
    numbers = [text for text in texts if is_number(text)]
    certain_marks, ambiguous_numbers = decimal_evidence(numbers)
    if len(certain_marks) == 1:
        return certain_marks.pop()
    with_commas = [number for number in ambiguous_numbers if "," in number]
    if with_commas and not certain_marks:
        raise InputError(
            f"In the edge list's column {column!r}, {with_commas[0]} could be a decimal or have a thousands "
            "separator; save it with decimal points and no separators."
        )
    return "."


def _numbers(table: pd.DataFrame, known_names: tuple[str, ...]) -> pd.Series | None:
    """The first such column, unless it is absent or empty."""
    column = _column(list(table), known_names)
    if column is None:
        return None
    texts = ["" if pd.isna(value) else str(value).strip() for value in table[column]]
    decimal_mark = _decimal_mark(texts, column)
    parsed = [parse_number(text, decimal_mark) for text in texts]
    if None in parsed:
        text = texts[parsed.index(None)]
        raise InputError(f"The edge list's column {column!r} holds {text!r}, which is not a plain number; correct it.")
    numbers = pd.Series(parsed, table.index, dtype=float)
    return None if numbers.isna().all() else numbers


def as_edges(table: pd.DataFrame) -> pd.DataFrame:
    """`predictor`, `target` and any `verdict` and `predicted_log2fc`, the best edge first.

    The order is by rank, else by the size of a score, else by verdict and effect, else that of the rows.
    """
    table = table.loc[:, ~table.columns.duplicated()].reset_index(drop=True)
    predictor, target = _column(list(table), _PREDICTOR_COLUMNS), _column(list(table), _TARGET_COLUMNS)
    if predictor is None or target is None:
        raise InputError(
            f"The edge list has the columns {listing(table)}; call the cause's column predictor, TF or source, and the "
            "effect's column target."
        )
    edges = pd.DataFrame(index=table.index)
    for name, column in ("predictor", predictor), ("target", target):
        edges[name] = pd.Series([str(gene).strip() for gene in table[column]], dtype=object)
    verdict = _column(list(table), ("verdict",))
    if verdict is not None:
        edges["verdict"] = [text.strip().lower() if isinstance(text, str) else text for text in table[verdict]]
    predicted = _numbers(table, ("predicted_log2fc",))
    if predicted is not None:
        edges["predicted_log2fc"] = predicted

    rank = _numbers(table, ("rank",))
    strength = _numbers(table, _STRENGTH_COLUMNS)
    effect = _numbers(table, ("effect",)) if verdict is not None else None
    keys = pd.DataFrame({"rank": rank if rank is not None else np.nan}, table.index)
    keys["strength"] = -strength.abs() if strength is not None else np.nan
    keys["verdict"] = edges["verdict"] if effect is not None else ""
    keys["effect"] = -effect.abs() if effect is not None else np.nan
    order = keys.sort_values(list(keys), ascending=[True, True, False, True]).index
    return edges.loc[order]
