"""The table of `--guide-targets`, which says what each guide is aimed at."""

from pathlib import Path

from wellspec._input.column_names import GUIDE_COLUMNS, TARGET_COLUMNS, TARGET_NAME_COLUMNS, column_key
from wellspec._input.formats.delimited_text import as_frame, open_table
from wellspec._storage.retry import is_file
from wellspec.errors import InputError, listing

_GUIDE_HEADERS = (*GUIDE_COLUMNS, "id", "name", "sequence", "spacer")


def read_guide_targets(path: Path, encoding: str | None) -> dict[str, str]:
    """By the columns' names; a table of two columns needs none. A guide with an empty target is left out."""
    if not is_file(path):
        raise InputError(f"--guide-targets {path} does not exist or is not a file.")
    table = open_table(path, encoding)
    rows = as_frame(table)
    by_key = {column_key(column): column for column in rows}
    of_guides = [by_key[key] for key in _GUIDE_HEADERS if key in by_key]
    of_targets = [by_key[key] for key in (*TARGET_NAME_COLUMNS, *TARGET_COLUMNS) if key in by_key]

    pairs: list[tuple[str, str]] = []
    if len(rows.columns) == 2 and not (of_guides and of_targets):
        guides, targets = rows.columns
        if targets in of_guides or guides in of_targets:
            guides, targets = targets, guides
        of_guides, of_targets = [guides], [targets]
        pairs.append((guides, targets))  # The first line may be no header.
    if rows.empty:
        raise InputError(f"{path.name} lists no guide; give it a header, and a line for each guide with its target.")
    if not of_guides or not of_targets:
        raise InputError(f"{path.name} has the columns {listing(rows)}; name two of them 'guide' and 'target'.")
    for column in of_guides:
        pairs += zip(rows[column], rows[of_targets[0]], strict=True)

    target_of: dict[str, str] = {}
    for guide, target in pairs:
        if guide and target and target_of.setdefault(guide, target) != target:
            raise InputError(
                f"{path.name} gives the guide {guide!r} both {target_of[guide]!r} and {target!r}; keep one of them."
            )
    return target_of
