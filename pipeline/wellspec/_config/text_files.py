"""The one place where text files are decoded, as editors, spreadsheets and scripts save them."""

import codecs
import gzip
import io
from pathlib import Path
from typing import TextIO

from wellspec._storage.reader import open_bytes
from wellspec.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP_SIGNATURE = b"\x1f\x8b"
#: Enough of a file to see the pattern of zero bytes in UTF-16.
_SAMPLE_BYTES = 4096


class _Unzipped(gzip.GzipFile):
    """Closes the file beneath it, which `GzipFile` does only if it opened that itself."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._zipped = file
        super().__init__(fileobj=file, mode="rb")

    def close(self) -> None:
        with self._zipped:
            super().close()


def _open_unzipped(path: Path) -> gzip.GzipFile | io.BufferedReader:
    file = open_bytes(path)
    if file.peek(len(_GZIP_SIGNATURE)).startswith(_GZIP_SIGNATURE):
        return _Unzipped(file)
    return file


def _evident_encoding(sample: bytes) -> str | None:
    """The encoding that the start of a file shows, by a mark or by its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return encoding
    # Latin text in UTF-16 is half zero bytes, and in UTF-8 has none. A quarter lies between.
    if sample.count(0) <= len(sample) // 4:
        return None
    zeros_at_even_positions = sample[0::2].count(0)
    zeros_at_odd_positions = sample[1::2].count(0)
    if zeros_at_odd_positions > zeros_at_even_positions:
        return "utf-16-le"
    return "utf-16-be"


def evident_encoding(path: Path) -> str | None:
    """The encoding that the file itself shows, which no option overrides."""
    with _open_unzipped(path) as file:
        return _evident_encoding(file.read(_SAMPLE_BYTES))


def decoded(path: Path, encoding: str | None) -> tuple[TextIO, str]:
    """The file as text, gzipped or not, and its encoding: the one marked or given, else UTF-8."""
    encoding = evident_encoding(path) or encoding or "utf-8"
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not known; try utf-8, cp1252 or mac-roman.") from None
    return io.TextIOWrapper(_open_unzipped(path), encoding, newline=""), encoding
