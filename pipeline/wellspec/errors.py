"""The errors that reach a user as one sentence, and help with wording them."""

import difflib
from collections.abc import Iterable

#: Enough names to find one's own among, in a message of one line.
_MOST_NAMES_LISTED = 12
#: A library's message may hold a whole table, and its start says what went wrong.
_MOST_CHARACTERS_QUOTED = 200


class InputError(ValueError):
    """The input or an option cannot be used as given. The command exits with status 2."""


class RunError(RuntimeError):
    """The run stopped for a reason outside the input, such as the cluster or the disk. The exit status is 1."""


def listing(names: Iterable[object], most: int = _MOST_NAMES_LISTED) -> str:
    """Names for a message, quoted and cut short."""
    quoted = [repr(str(name)) for name in names]
    if not quoted:
        return "none"
    shown = ", ".join(quoted[:most])
    if len(quoted) > most:
        return f"{shown} and {len(quoted) - most} more"
    return shown


def suggestion(name: str, known: Iterable[str]) -> str:
    """' (did you mean ...?)' if something known is close."""
    spelling_by_lower_case = {str(option).lower(): str(option) for option in known}
    matches = difflib.get_close_matches(name.lower(), spelling_by_lower_case, n=1)
    if not matches:
        return ""
    closest = spelling_by_lower_case[matches[0]]
    return f" (did you mean {closest!r}?)"


def one_line(error: BaseException) -> str:
    """An exception's type and the start of its message."""
    message = " ".join(str(error).split())
    line = f"{type(error).__name__}: {message[:_MOST_CHARACTERS_QUOTED]}"
    return line.rstrip(": ")


def printable(text: str) -> str:
    """Text with nothing that a terminal would act on."""
    characters = []
    for character in text:
        if character.isprintable() or character == "\n":
            characters.append(character)
        else:
            characters.append(character.encode("unicode_escape").decode("ascii"))
    return "".join(characters)
