"""A message that gives advice, as a record: how to provoke it, its words, and each way to follow it."""

import re
import shlex
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from unittest.mock import patch

import anndata
import pandas as pd
import pytest

from wellspec import InputError
from wellspec._cli import build_parser
from wellspec._config.settings import Settings
from wellspec._config.workflows import resolve
from wellspec._input.interpret import interpret
from wellspec._screen import inspect_request

_parser = cache(build_parser)


@dataclass(frozen=True)
class Way:
    """Change the `files`, then give the `arguments`, in which {0} and {1} are the groups of the message's pattern."""

    arguments: str | None = None  # the same as before
    files: dict = field(default_factory=dict)
    check: Callable | None = None  # the case's


@dataclass(frozen=True)
class Case:
    """`arguments` are those of `wellspec inspect`. `check` is given the experiment once the advice is followed."""

    files: dict
    arguments: str
    says: str
    ways: list[Way]
    check: Callable
    needs_values: bool = False  # The message comes from a step after `interpret`.


def each_way(cases):
    """Parametrises a test by `case` and `way`."""
    ways = [
        pytest.param(case, way, id=f"{name}, {number}")
        for name, case in cases.items()
        for number, way in enumerate(case.ways, 1)
    ]
    return pytest.mark.parametrize(("case", "way"), ways)


def write(files):
    """Each content is text, bytes, a table, an AnnData, a function that writes to a path, or None to remove it."""
    for name, content in files.items():
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        elif isinstance(content, str):
            path.write_text(content, "utf-8")
        elif isinstance(content, bytes):
            path.write_bytes(content)
        elif isinstance(content, pd.DataFrame):
            content.to_csv(path)
        elif isinstance(content, anndata.AnnData):
            content.write_h5ad(path, convert_strings_to_categoricals=False)
        else:
            content(path)


def _read(arguments, needs_values):
    """The experiment and its warnings."""
    parsed = _parser().parse_args(["inspect", *shlex.split(arguments)])
    options = {name: value for name, value in vars(parsed).items() if name in (*Settings.model_fields, "input")}
    request = resolve(parsed.data, options)
    experiment = interpret(request.data, request.settings)
    if not needs_values:
        return experiment, experiment.warnings
    with patch("wellspec._screen.interpret", return_value=experiment):  # Reading it again would take as long.
        return experiment, inspect_request(request).warnings


def follow(case, way):
    """In the current folder. Nothing may then be refused, and the message must be gone."""
    write(case.files)
    try:
        _, messages = _read(case.arguments, case.needs_values)
    except InputError as error:
        messages = [str(error)]
    said = re.search(case.says, "\n".join(messages))
    assert said, messages

    write(way.files)
    experiment, warnings = _read((way.arguments or case.arguments).format(*said.groups()), case.needs_values)
    opening = next(message for message in messages if re.search(case.says, message))[:40]
    assert not [warning for warning in warnings if warning.startswith(opening)]
    (way.check or case.check)(experiment)
