"""The one place where text files are split into rows, as spreadsheets and scripts save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from wellspec._config.text_files import decoded, evident_encoding
from wellspec.errors import InputError

#: The order settles near-ties, since fields hold commas more often than tabs.
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
#: Windows' western code page, in which Excel saves plain CSV.
_FALLBACK_ENCODING = "cp1252"
#: The two characters that an accented letter in UTF-8 becomes when it is read as cp1252.
_UTF_8_AS_CP1252 = re.compile("[\u00c2\u00c3][\u00a0-\u00bf]")
#: Blanks, no-break and zero-width spaces, a stray byte-order mark, and DOS's end of file.
_PADDING = " \t\u00a0\u200b\ufeff\x1a"
#: Excel's line that names the separator, or a comment.
_PREAMBLE = re.compile("sep=|#+ |##")
#: The whole file is decoded to check its encoding, but only this much is held.
_BLOCK_CHARACTERS = 2**22
#: Enough rows for the data to outnumber any titles above them.
_SAMPLE_ROWS = 60
# The shares of rows of one width that make a separator a fair and a good fit. Titles and notes are the rest.
_FAIR_AGREEMENT = 0.5
_GOOD_AGREEMENT = 0.8
#: In a table this narrow, a title looks just like a header that lacks its corner.
_NARROW_WIDTH = 3


class Row(NamedTuple):
    """A row's trimmed fields, and the number of the line on which it ends."""

    line: int
    fields: list[str]


@dataclass(frozen=True)
class TextTable:
    """A delimited file whose header is on the row ending at line `header_line`."""

    path: Path
    encoding: str
    separator: str
    header_line: int = 0
    header: tuple[str, ...] = ()

    def all_rows(self) -> Iterator[Row]:
        """Every row that is not empty, without its trailing empty fields."""
        text, _ = decoded(self.path, self.encoding)
        with text:
            reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
            for padded_fields in reader:
                fields = [field.strip(_PADDING) for field in padded_fields]
                while fields and not fields[-1]:
                    fields.pop()
                if fields:
                    yield Row(reader.line_num, fields)

    def rows(self) -> Iterator[Row]:
        """The rows below the header, each as wide as it."""
        width = len(self.header)
        for line, fields in self.all_rows():
            repeats_header = tuple(fields) == self.header
            is_comment = len(fields) == 1 and fields[0].startswith("#")
            if line <= self.header_line or repeats_header or is_comment:
                continue
            if len(fields) > width:
                raise InputError(
                    f"Line {line} of {self.path.name} has {len(fields)} fields but its header has {width}; "
                    "mend that line, quoting any field that contains the separator."
                )
            empty_fields = [""] * (width - len(fields))
            yield Row(line, fields + empty_fields)

    def describe(self) -> str:
        """How the file was read."""
        encoding = self.encoding
        if encoding == _FALLBACK_ENCODING:
            encoding += " (check any accents)"
        return f"{encoding}, separated by {_SEPARATOR_NAMES[self.separator]}, header on line {self.header_line}"


def _checked_encoding(path: Path, encoding: str | None, *, is_fallback: bool = False) -> str | None:
    """The name of the encoding, if the whole file is text in it."""
    text, name = decoded(path, encoding)
    try:
        with text:
            while block := text.read(_BLOCK_CHARACTERS):
                if "\0" in block:
                    raise InputError(f"{path} is not a text table or another format that wellspec reads.")
                if is_fallback and _UTF_8_AS_CP1252.search(block):
                    raise InputError(f"{path} mixes UTF-8 with another encoding; save it again as UTF-8.")
    except UnicodeError:
        return None
    return name


def find_encoding(path: Path, given: str | None) -> str:
    """Text that is not UTF-8 and has no mark is read in the fallback encoding, which the decisions state."""
    encoding = _checked_encoding(path, given)
    if encoding is None and (evident := evident_encoding(path)):
        name = evident.removesuffix("-sig").upper()
        raise InputError(f"{path} starts as {name} but does not go on so; save it again as UTF-8.")
    if encoding is None and not given:
        encoding = _checked_encoding(path, _FALLBACK_ENCODING, is_fallback=True)
    if encoding is None:
        raise InputError(f"{path} is not text in {given or 'UTF-8 or cp1252'}; name its encoding with --encoding.")
    return encoding


@dataclass(frozen=True)
class _Split:
    """The first rows as one separator splits them. `width` is the commonest number of fields above one."""

    separator: str
    rows: list[Row]
    width: int

    def agrees(self, least_share: float) -> bool:
        """Do that many of the rows have the commonest width?"""
        agreeing_rows = sum(len(row.fields) == self.width for row in self.rows)
        return agreeing_rows >= least_share * len(self.rows)


def _try_separator(path: Path, encoding: str, separator: str) -> _Split | None:
    table = TextTable(path, encoding, separator)
    try:
        rows = list(islice(table.all_rows(), _SAMPLE_ROWS))
    except csv.Error:  # With the wrong separator, a wide row is one overlong field.
        return None
    # In a short table, comments would outvote the rows.
    rows = [row for row in rows if row.fields[0] != "#" and not row.fields[0].startswith(("# ", "##"))]
    rows_by_width = Counter(len(row.fields) for row in rows if len(row.fields) > 1)
    if not rows_by_width:
        return None
    # Of widths that are equally common, the greater.
    width = max(rows_by_width, key=lambda width: (rows_by_width[width], width))
    return _Split(separator, rows, width)


def _best_split(path: Path, encoding: str) -> _Split:
    """The first separator that fits well, else the first that fits fairly, else the first that splits anything."""
    attempts = [_try_separator(path, encoding, separator) for separator in _SEPARATOR_NAMES]
    splits = [split for split in attempts if split is not None]
    if not splits:
        raise InputError(f"{path} is empty or has a single column; a table needs commas, tabs or semicolons.")
    for least_share in _GOOD_AGREEMENT, _FAIR_AGREEMENT:
        for split in splits:
            if split.agrees(least_share):
                return split
    return splits[0]


def _find_header(split: _Split) -> Row:
    """The first row that is as wide as the table, below any titles."""
    for row in split.rows:
        if _PREAMBLE.match(row.fields[0]):
            continue
        # R leaves out the corner above the row names.
        lacks_corner = len(row.fields) == split.width - 1 and split.width > _NARROW_WIDTH
        if len(row.fields) >= split.width or lacks_corner:
            return row
    return split.rows[0]


def _check_column_names(path: Path, header: Row, rows: list[Row]) -> None:
    """Refuse a header with several blanks, if the first one after the corner stands above data."""
    blanks = [column for column, name in enumerate(header.fields) if not name]
    if len(blanks) < 2:
        return
    column = blanks[1] if blanks[0] == 0 else blanks[0]
    for row in rows:
        if row.line > header.line and column < len(row.fields) and row.fields[column]:
            raise InputError(
                f"Column {column + 1} of {path.name} has no name in the header on line {header.line}; give it one."
            )


def open_table(path: Path, encoding: str | None) -> TextTable:
    """Find a table's encoding, separator and header."""
    encoding = find_encoding(path, encoding)
    split = _best_split(path, encoding)
    header = _find_header(split)
    _check_column_names(path, header, split.rows)
    corner = [""] * (split.width - len(header.fields))
    return TextTable(path, encoding, split.separator, header.line, tuple(corner + header.fields))


def read_list(path: Path, encoding: str | None) -> list[list[str]]:
    """The rows of a file that has no header and may have a single column, such as a list of barcodes."""
    encoding = find_encoding(path, encoding)
    attempts = [_try_separator(path, encoding, separator) for separator in _SEPARATOR_NAMES]
    fitting = [split.separator for split in attempts if split is not None and split.agrees(_FAIR_AGREEMENT)]
    separator = fitting[0] if fitting else "\t"
    return [row.fields for row in TextTable(path, encoding, separator).all_rows()]


def as_frame(table: TextTable) -> pd.DataFrame:
    """The rows as text. Of columns with the same name, the first counts."""
    frame = pd.DataFrame([row.fields for row in table.rows()], columns=list(table.header), dtype=object)
    return frame.loc[:, ~frame.columns.duplicated()]


def read_frame(path: Path, encoding: str | None) -> pd.DataFrame:
    """A table with a header, as text."""
    return as_frame(open_table(path, encoding))
