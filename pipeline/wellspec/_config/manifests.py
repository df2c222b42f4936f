"""The manifests of public data sets: where each comes from, and where it lies once fetched."""

import os
from pathlib import Path

import pooch
from pydantic import BaseModel, ConfigDict

from wellspec._config.settings import validated
from wellspec._config.toml_files import read_toml, shipped
from wellspec._storage.retry import exists, is_file
from wellspec.errors import InputError, listing, suggestion


class Manifest(BaseModel):
    """One public file. `unchecked` says what has not been confirmed with its publisher."""

    model_config = ConfigDict(extra="forbid")
    url: str
    file: str
    bytes: int | None = None
    md5: str | None = None
    description: str = ""
    source: str = ""
    licence: str = ""
    unchecked: str = ""
    contents: dict[str, str | int] = {}

    def destination(self, folder: Path | None = None) -> Path:
        """Where the file belongs: in `folder`, else in $WELLSPEC_DATA, else in the user's cache."""
        directory = folder or os.environ.get("WELLSPEC_DATA") or pooch.os_cache("wellspec")
        # Only the name is used, so that a manifest cannot point outside the folder.
        return Path(directory) / Path(self.file).name


def shipped_manifests() -> dict[str, Path]:
    """The manifests that come with wellspec, by the name of their data set."""
    return shipped("data_manifests")


def load_manifest(name: str) -> Manifest:
    """A shipped manifest by name, or the user's own file."""
    manifests = shipped_manifests()
    path = manifests.get(name, Path(name))
    if not is_file(path):
        raise InputError(
            f"There is no data set {name!r}{suggestion(name, manifests)}; choose from {listing(manifests)}."
        )
    return validated(Manifest, read_toml(path), f" in {path.name}")


def fetched_path(name: str) -> Path:
    """Where a fetched data set is."""
    path = load_manifest(name).destination()
    if not exists(path):
        raise InputError(
            f"The data set {name!r} is not in {path.parent}; run `wellspec fetch {name}`, "
            "with --from FILE if you have a copy."
        )
    return path
