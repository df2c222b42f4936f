"""Workflow files, which name an input and the options to screen it with."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from wellspec._config.manifests import fetched_path, shipped_manifests
from wellspec._config.settings import Settings, validated
from wellspec._config.toml_files import read_toml, shipped
from wellspec._storage.retry import exists, is_file, is_folder, names_in
from wellspec.errors import InputError, listing, suggestion

#: The options that may name a file, which in a workflow is looked for beside the workflow.
_PATH_OPTIONS = (
    "labels",
    "guide_targets",
    "gene_positions",
    "gene_sets",
    "strong_perturbations",
    "cluster",
    "scheduler",
    "tls_ca_file",
    "tls_cert",
    "tls_key",
)
#: Enough files to recognise a folder by, in a message of one line.
_MOST_NEIGHBOURS_LISTED = 6


class _Header(BaseModel):
    """The keys of a workflow file that are not options of the screen."""

    model_config = ConfigDict(extra="forbid")
    description: str = ""
    input: str | list[str] | None = None
    published: dict[str, int] = {}


@dataclass(frozen=True)
class Request:
    """What to screen and how. `data` is paths or cells in memory; `published` has counts to print beside the run's."""

    data: Any
    settings: Settings
    published: dict[str, int] = field(default_factory=dict)


def _no_such_input(data: str | Path, workflows: Mapping[str, Path]) -> InputError:
    path = Path(data).expanduser()
    neighbours = []
    if is_folder(path.parent):
        neighbours = names_in(path.parent)
    hint = suggestion(path.name, [*neighbours, *workflows])
    return InputError(
        f"{str(data)!r} does not exist{hint}: its folder holds {listing(neighbours, _MOST_NEIGHBOURS_LISTED)}, "
        f"and the named workflows are {listing(workflows)}."
    )


def _one_or_several(data: object) -> object:
    """Several paths as a list, and one by itself. Anything else stays as it is."""
    if isinstance(data, PathLike):
        return Path(data)
    if not isinstance(data, list | tuple | Iterator):
        return data
    paths = list(data)
    if not paths or not all(isinstance(path, str | PathLike) for path in paths):
        raise InputError("A list of inputs must hold the paths of h5ad or Zarr files; join any in memory with anndata.")
    paths = [path if isinstance(path, str) else Path(path) for path in paths]
    return paths if len(paths) > 1 else paths[0]


def _find_workflow(data: object) -> Path | None:
    """The workflow file that `data` names, or None if it is the cells or their file."""
    if not isinstance(data, str | Path):
        return None
    path = Path(data).expanduser()
    if is_file(path):
        return path if path.suffix.lower() == ".toml" else None
    workflows = shipped("workflows")
    if str(data) in workflows:
        return workflows[str(data)]
    if not exists(path):
        raise _no_such_input(data, workflows)
    return None


def _locate(name: str, workflow: Path) -> str:
    """A file that a workflow names: beside the workflow, or a public data set that was fetched."""
    beside_workflow = workflow.parent / Path(name).expanduser()
    if is_file(beside_workflow):
        return str(beside_workflow)
    # Every data set is a file. A folder of its name is most likely a run's, as after `--out rpe1`.
    if name in shipped_manifests():
        return str(fetched_path(name))
    if exists(beside_workflow):
        return str(beside_workflow)
    return name


def _request_from_workflow(workflow: Path, overrides: dict[str, object], replacement_input: object) -> Request:
    where = f" in {workflow.name}"
    options = read_toml(workflow)
    header_values = {}
    for key in _Header.model_fields:
        if key in options:
            header_values[key] = options.pop(key)
    header = validated(_Header, header_values, where)
    # The file is first checked alone, so that a message about its mistakes names it.
    validated(Settings, options, where, _Header.model_fields)

    for key in _PATH_OPTIONS:
        if key in options and key not in overrides:
            options[key] = _locate(options[key], workflow)

    if replacement_input is not None:
        data = replacement_input
    elif header.input is not None:
        names = [header.input] if isinstance(header.input, str) else header.input
        data = _one_or_several([_locate(name, workflow) for name in names])
    else:
        raise InputError(f"{workflow.name} names no input; add the key 'input' or pass --input FILE.")
    settings = validated(Settings, options | overrides)
    return Request(data, settings, header.published)


def resolve(data: object, options: Mapping[str, object]) -> Request:
    """Combine an input or a workflow with options, which override the workflow's."""
    overrides = dict(options)
    data, replacement_input = _one_or_several(data), _one_or_several(overrides.pop("input", None))
    workflow = _find_workflow(data)
    if workflow is not None:
        return _request_from_workflow(workflow, overrides, replacement_input)
    if replacement_input is not None:
        raise InputError("--input replaces the input of a workflow; with a data file, leave it out.")
    return Request(data, validated(Settings, overrides))
