"""Numbers as text tables write them: with either decimal mark, thousands separators, and words for missing."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from wellspec._input.formats.delimited_text import TextTable
from wellspec.errors import InputError

_MISSING_WORDS = {"", "na", "nan", "n/a", "#n/a", "null", "none", "<na>", "-"}
_TYPOGRAPHIC_MINUS = "\u2212"
#: What may stand between digits: a point, a comma, an apostrophe, or a plain, no-break or narrow space.
_DIGIT_SEPARATORS = ".,' \u00a0\u202f"
_DIGIT_SEPARATOR = re.compile(f"[{_DIGIT_SEPARATORS}]")
#: Anything that is a number under some convention.
_NUMBER = re.compile(
    rf"""
    [-+{_TYPOGRAPHIC_MINUS}]?
    (\d[\d{_DIGIT_SEPARATORS}]* | [.,]\d+)
    ([eE][-+]?\d+)?
    | [-+]?inf(inity)?
    """,
    re.IGNORECASE | re.VERBOSE,
)
#: A whole number in groups of three digits: 1'234'567.
_IN_THOUSANDS = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{_DIGIT_SEPARATORS}]\d{{3}})+")
#: The same with one given mark, where 1.234 or 1,234 could also be a decimal.
_IN_THOUSANDS_BY_MARK = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+"),
}
_NEITHER_DIGIT_NOR_MINUS = re.compile(r"[^-\d]")
POINT_OR_COMMA = re.compile("[.,]")


def is_number(field: str) -> bool:
    """Could the field be a number, whichever the decimal mark?"""
    return _NUMBER.fullmatch(field) is not None


def is_mostly_text(fields: Sequence[str]) -> bool:
    """Are most of the fields words, leaving aside those that are missing?"""
    present = [field for field in fields if field.lower() not in _MISSING_WORDS]
    words = [field for field in present if not is_number(field)]
    return len(words) > len(present) / 2


def decimal_evidence(numbers: Collection[str]) -> tuple[set[str], list[str]]:
    """The marks that some number can only have as its decimal mark, and the numbers like 1,234 that do not tell."""
    certain_marks = set()
    ambiguous_numbers = []
    for number in numbers:
        marks = POINT_OR_COMMA.findall(number)
        if not marks:
            continue
        last_mark = marks[-1]
        if _IN_THOUSANDS_BY_MARK[last_mark].fullmatch(number):
            ambiguous_numbers.append(number)
        else:
            certain_marks.add(last_mark)
    return certain_marks, ambiguous_numbers


def find_decimal_mark(numbers: Collection[str], table: TextTable) -> str:
    """The decimal mark of a table's matrix."""
    certain_marks, ambiguous_numbers = decimal_evidence(numbers)
    if len(certain_marks) > 1:
        raise InputError(f"{table.path.name} has both decimal points and decimal commas; save it with one of them.")
    if certain_marks:
        return certain_marks.pop()
    if not ambiguous_numbers:
        return "."
    # Software that separates fields with commas writes decimals with points.
    if table.separator == "," and all("." in number for number in ambiguous_numbers):
        return "."
    raise InputError(
        f"In {table.path.name}, {min(ambiguous_numbers)} could be a decimal or have a thousands separator; "
        "name the decimal mark with --decimal."
    )


def parse_number(field: str, decimal_mark: str) -> float | None:
    """The field's value: NaN if it is missing, and None if it is not a number with that mark."""
    if field.lower() in _MISSING_WORDS:
        return np.nan
    if not is_number(field):
        return None
    whole, mark, fraction = field.replace(_TYPOGRAPHIC_MINUS, "-").partition(decimal_mark)
    if _IN_THOUSANDS.fullmatch(whole):
        whole = _NEITHER_DIGIT_NOR_MINUS.sub("", whole)
    if _DIGIT_SEPARATOR.search(whole + fraction):
        return None
    if mark:
        return float(f"{whole}.{fraction}")
    return float(whole)
