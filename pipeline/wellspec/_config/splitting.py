"""Split a list whose items may hold the separator themselves, in brackets."""

import re

_BRACKETED = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")


def split_outside_brackets(separator: re.Pattern[str], text: str) -> list[str]:
    """So that (+)-JQ1 and [('DMSO', 0.0, 'uM')] each stay one name."""
    masked = _BRACKETED.sub(lambda bracketed: "x" * len(bracketed[0]), text)
    pieces = []
    start = 0
    for gap in separator.finditer(masked):
        pieces.append(text[start : gap.start()])
        start = gap.end()
    return [*pieces, text[start:]]
