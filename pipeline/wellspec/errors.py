"""The errors that reach a user as one sentence, and help with wording them."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The input or an option cannot be used as given. The command exits with status 2."""


class RunError(RuntimeError):
    """The run stopped for a reason outside the input, such as the cluster or the disk. The exit status is 1."""


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Names for a message, quoted and cut short."""
    quoted = [repr(str(name)) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "") or "none"


def suggestion(name: str, known: Iterable[str]) -> str:
    """' (did you mean ...?)' if something known is close."""
    by_case = {str(option).lower(): str(option) for option in known}
    close = difflib.get_close_matches(name.lower(), by_case, 1)
    return f" (did you mean {by_case[close[0]]!r}?)" if close else ""


def one_line(error: BaseException) -> str:
    """An exception's type and the start of its message."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}".rstrip(": ")


def printable(text: str) -> str:
    """Text with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
