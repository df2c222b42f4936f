"""The one place where text files are decoded and split into rows, as spreadsheets and scripts save them."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

from wellspec.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_UTF_8_AS_CP1252 = re.compile("[\u00c2\u00c3][\u00a0-\u00bf]")
_PADDING = " \t\u00a0\u200b\ufeff\x1a"


def _bytes(path: Path) -> Any:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")


def decoded(path: Path, encoding: str | None) -> tuple[TextIO, str]:
    """The file as text, gzipped or not, and its encoding: the one given or marked, else UTF-8."""
    with _bytes(path) as file:
        head = file.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    encoding = marked or encoding or "utf-8"
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not known; try utf-8, cp1252 or mac-roman.") from None
    return io.TextIOWrapper(_bytes(path), encoding, newline=""), encoding


@dataclass(frozen=True)
class TextTable:
    """A delimited file whose header is on the row ending at line `header_line`."""

    path: Path
    encoding: str
    separator: str
    header_line: int = 0
    header: tuple[str, ...] = ()

    def all_rows(self) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and trimmed fields, without empty rows or trailing empty fields."""
        with decoded(self.path, self.encoding)[0] as text:
            reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
            for row in reader:
                fields = [field.strip(_PADDING) for field in row]
                while fields and not fields[-1]:
                    fields.pop()
                if fields:
                    yield reader.line_num, fields

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The rows below the header, each as wide as it."""
        width = len(self.header)
        for line, fields in self.all_rows():
            if line <= self.header_line or tuple(fields) == self.header or (len(fields) == 1 and fields[0][0] == "#"):
                continue
            if len(fields) > width:
                raise InputError(
                    f"Line {line} of {self.path.name} has {len(fields)} fields but its header has {width}; "
                    "mend that line, quoting any field that contains the separator."
                )
            yield line, fields + [""] * (width - len(fields))

    def describe(self) -> str:
        """How the file was read."""
        encoding = "cp1252 (check any accents)" if self.encoding == "cp1252" else self.encoding
        return f"{encoding}, separated by {_SEPARATORS[self.separator]}, header on line {self.header_line}"


def _encoding_of(path: Path, given: str | None) -> str:
    """Text that is not UTF-8 and has no mark is read as Windows' western code page, which the decisions state."""
    for encoding in [given] if given else [None, "cp1252"]:
        text, name = decoded(path, encoding)
        try:
            with text:
                while block := text.read(2**22):
                    if "\0" in block:
                        raise InputError(f"{path} is not a text table or another format that wellspec reads.")
                    if encoding and not given and _UTF_8_AS_CP1252.search(block):
                        raise InputError(f"{path} mixes UTF-8 with another encoding; save it again as UTF-8.")
            return name
        except UnicodeError:
            continue
    raise InputError(f"{path} is not text in {given or 'UTF-8 or cp1252'}; name its encoding with --encoding.")


def open_table(path: Path, encoding: str | None) -> TextTable:
    """Find a table's encoding, separator and header."""
    encoding = _encoding_of(path, encoding)
    found: list[tuple[bool, bool, int, str, int, list[tuple[int, list[str]]]]] = []
    for separator in _SEPARATORS:
        try:
            rows = list(islice(TextTable(path, encoding, separator).all_rows(), 60))
        except csv.Error:  # With the wrong separator, a wide row is one overlong field.
            continue
        widths = Counter(len(fields) for _, fields in rows if len(fields) > 1)
        if widths:
            width, agreeing = max(widths.items(), key=lambda item: (item[1], item[0]))
            # The order of the separators settles near-ties, since fields hold commas more often than tabs.
            found.append(
                (agreeing >= 0.5 * len(rows), agreeing >= 0.8 * len(rows), -len(found), separator, width, rows)
            )
    if not found:
        raise InputError(f"{path} is empty or has a single column; a table needs commas, tabs or semicolons.")
    *_, separator, width, rows = max(found, key=lambda option: option[:3])

    def could_be_header(at: int) -> bool:
        fields = rows[at][1]
        if len(fields) < max(width - 1, 1) or re.match("sep=|# ", fields[0]):
            return False
        # R leaves out the corner above the row names. In a narrow table, a title looks just like that.
        return len(fields) >= width or width > 3

    line, header = rows[next((at for at in range(len(rows)) if could_be_header(at)), 0)]
    if sum(map(bool, header)) < len(header) - 1 and len(header) > 2:
        blank = [at + 1 for at, name in enumerate(header) if not name][1 if not header[0] else 0]
        if any(len(fields) >= blank and fields[blank - 1] for number, fields in rows if number > line):
            raise InputError(f"Column {blank} of {path.name} has no name in the header on line {line}; give it one.")
    return TextTable(path, encoding, separator, line, tuple([""] * (width - len(header)) + header))
