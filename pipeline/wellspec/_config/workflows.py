"""Workflow files, and the other TOML files that ship with the package."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from wellspec._config.settings import Settings, validated
from wellspec._config.text_files import decoded
from wellspec.errors import InputError, listing, suggestion

_PATH_KEYS = ("labels", "strong_perturbations", "cluster", "scheduler", "tls_ca_file", "tls_cert", "tls_key")


def shipped(folder: str) -> dict[str, Path]:
    """The TOML files of a shipped folder by name: inside the package in a wheel, at the top of a checkout."""
    package = Path(__file__).parents[1]
    root = package / folder if (package / folder).is_dir() else package.parents[1] / folder
    return {path.stem: path for path in sorted(root.glob("*.toml"))}


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's keys, with underscores for hyphens."""
    try:
        with decoded(path, None)[0] as text:
            values = tomllib.loads(text.read().replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    return {key.replace("-", "_"): value for key, value in values.items()}


class _Header(BaseModel):
    """The keys of a workflow file that are not options of the screen."""

    model_config = ConfigDict(extra="forbid")
    description: str = ""
    input: str | None = None
    published: dict[str, int] = {}


@dataclass(frozen=True)
class Request:
    """What to screen and how. `published` holds counts to print beside the run's own."""

    data: Any
    settings: Settings
    published: dict[str, int] = field(default_factory=dict)


def _locate(name: str, folder: Path) -> str:
    """A workflow's file: beside the workflow, or a public data set that was fetched."""
    from wellspec._config.download import fetched_path

    if (beside := folder / Path(name).expanduser()).exists():
        return str(beside)
    return str(fetched_path(name)) if name in shipped("data_manifests") else name


def resolve(data: Any, options: dict[str, Any]) -> Request:
    """Combine an input or a workflow with options, which override the workflow's."""
    options = dict(options)
    replacement = options.pop("input", None)
    workflow = None
    if isinstance(data, str | Path):
        path, known = Path(data).expanduser(), shipped("workflows")
        if path.suffix.lower() == ".toml" and path.is_file():
            workflow = path
        elif str(data) in known and not path.is_file():
            workflow = known[str(data)]
        elif not path.exists():
            near = sorted(entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else []
            raise InputError(
                f"{str(data)!r} does not exist{suggestion(path.name, [*near, *known])}: its folder holds "
                f"{listing(near, 6)}, and the named workflows are {listing(known)}."
            )
    if workflow is None:
        if replacement is not None:
            raise InputError("--input replaces the input of a workflow; with a data file, leave it out.")
        return Request(data, validated(Settings, options))
    values, where = read_toml(workflow), f" in {workflow.name}"
    header = validated(_Header, {key: values.pop(key) for key in _Header.model_fields if key in values}, where)
    validated(Settings, values, where, _Header.model_fields)
    values |= {key: _locate(values[key], workflow.parent) for key in _PATH_KEYS if key in values and key not in options}
    if replacement is None and header.input is None:
        raise InputError(f"{workflow.name} names no input; add the key 'input' or pass --input FILE.")
    data = replacement if replacement is not None else _locate(str(header.input), workflow.parent)
    return Request(data, validated(Settings, values | options), header.published)
