"""Symbols that a spreadsheet made into dates, as it makes SEPT7 into 7-Sep."""

import re

from wellspec._input.gene_names import GeneLookup

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
#: The families that look like a month, under their old names and their new ones.
_FAMILIES = {
    "feb": ["FEB"],
    "mar": ["MARCH", "MARCHF", "MARC", "MTARC"],
    "apr": ["APR"],
    "sep": ["SEPT", "SEPTIN", "SEP"],
    "oct": ["OCT"],
    "nov": ["NOV"],
    "dec": ["DEC", "DELEC"],
}
_MONTH = "(?P<month>" + "|".join(_MONTHS) + ")"
_FORMS = [
    rf"(?P<day>\d\d?)[-. ]+{_MONTH}t?([-. ]\d\d(\d\d)?)?",
    rf"{_MONTH}t?[-. ](?P<day>\d\d?)",
    r"\d{4}-(?P<month>0[1-9]|1[0-2])-(?P<day>\d\d)([ t]00:00:00)?",
    r"(?P<month>0?[1-9]|1[0-2])/(?P<day>\d\d?)/\d\d(\d\d)?",
]
_DATES = [re.compile(form, re.IGNORECASE) for form in _FORMS]


def symbols_of_date(label: str) -> list[str]:
    """The symbols that would become this date; none if it is no such date."""
    for form in _DATES:
        if date := form.fullmatch(label):
            month, day = date["month"].lower(), int(date["day"])
            month = _MONTHS[int(month) - 1] if month.isdigit() else month
            symbols = [f"{family}{day}" for family in _FAMILIES.get(month, [])]
            # Where slashes are used, the day comes first in some countries.
            if "/" in label and day <= len(_MONTHS):
                symbols += [f"{family}{int(date['month'])}" for family in _FAMILIES.get(_MONTHS[day - 1], [])]
            return symbols
    return []


def gene_of_date(label: str, genes: GeneLookup) -> int | None:
    """None unless just one measured gene fits: 1-Mar can be MARCH1 or MARC1."""
    candidates = {gene for symbol in symbols_of_date(label) for gene in genes.matches(symbol)}
    return candidates.pop() if len(candidates) == 1 else None
