"""Finds the TOML files that ship with the package, and reads those and the user's."""

import tomllib
from pathlib import Path
from typing import Any

from wellspec._config.text_files import decoded
from wellspec.errors import InputError


def shipped(folder: str) -> dict[str, Path]:
    """The TOML files of a shipped folder by name: inside the package in a wheel, at the top of a checkout."""
    package = Path(__file__).parents[1]
    directory = package / folder
    if not directory.is_dir():
        checkout = package.parents[1]
        directory = checkout / folder
    return {path.stem: path for path in sorted(directory.glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's keys, with underscores for hyphens. The values are not yet validated."""
    try:
        file, _encoding = decoded(path, None)
        with file:
            text = file.read()
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    return {key.replace("-", "_"): value for key, value in values.items()}
