"""Write and read the result tables as CSV."""

import io
import re
from pathlib import Path

import pandas as pd

from wellspec._results.columns import TABLES
from wellspec._results.tables.frames import with_columns
from wellspec._storage.retry import retried

# What a spreadsheet would run, also behind apostrophes, so that removing one always gives the name back.
_FORMULA = re.compile(r"^('*[=+\-@\t\r])")
_ROWS_AT_ONCE = 2**16


def to_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_csv` removes."""
    safe = frame.copy()
    for name in frame.columns[frame.dtypes == "object"]:
        guarded = {text: _FORMULA.sub(r"'\1", text) for text in set(frame[name])}
        safe[name] = [guarded[text] for text in frame[name].tolist()]

    # Python writes the same digits as NumPy, in half the time.
    for name in frame.columns[frame.dtypes == "float64"]:
        safe[name] = frame[name].astype(object)

    # Python quotes a field only for the characters that end its rows, so the rows first end in both kinds.
    stretches = safe.to_csv(index=False, header=header, lineterminator="\r\n").split('"')
    stretches[::2] = [outside_quotes.replace("\r\n", "\n") for outside_quotes in stretches[::2]]
    return '"'.join(stretches)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """The same as a file, for a table whose text may be too large to hold."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for first in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
            file.write(to_csv(frame.iloc[first : first + _ROWS_AT_ONCE], header=first == 0))


def without_guard(text: str) -> str:
    """The text that `to_csv` was given."""
    is_guarded = text.startswith("'") and _FORMULA.match(text)
    return text[1:] if is_guarded else text


def read_csv(path: Path) -> pd.DataFrame:
    """A result table with its declared types. A gene called NA or 007 stays just that.

    Columns that an earlier release did not write are empty.
    """
    columns = TABLES[path.stem]
    frame = pd.read_csv(
        io.BytesIO(retried(path.read_bytes)),
        dtype={column.name: column.dtype for column in columns},
        keep_default_na=False,
        na_values={column.name: [""] for column in columns if not column.is_text},
        float_precision="round_trip",
    )
    for column in columns:
        if column.is_text and column.name in frame:
            texts = [without_guard(text) for text in frame[column.name]]
            frame[column.name] = pd.Series(texts, frame.index, dtype=object)
    return with_columns(frame, columns)
