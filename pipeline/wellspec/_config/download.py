"""Public data sets: their manifests, and downloads that resume and are checked before they get their name."""

import os
import shutil
import sys
import time
from pathlib import Path

import pooch
import requests
from filelock import FileLock, Timeout
from pydantic import BaseModel, ConfigDict
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from wellspec import __version__
from wellspec._config.settings import validated
from wellspec._config.workflows import read_toml, shipped
from wellspec.errors import InputError, RunError, listing, one_line, suggestion

_TRIES = 5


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


def load_manifest(name: str) -> Manifest:
    """A shipped manifest by name, or the user's own file."""
    known = shipped("data_manifests")
    if not (path := known.get(name, Path(name))).is_file():
        raise InputError(f"There is no data set {name!r}{suggestion(name, known)}; choose from {listing(known)}.")
    return validated(Manifest, read_toml(path), f" in {path.name}")


def _destination(manifest: Manifest, folder: Path | None = None) -> Path:
    return Path(folder or os.environ.get("WELLSPEC_DATA") or pooch.os_cache("wellspec")) / Path(manifest.file).name


def fetched_path(name: str) -> Path:
    """Where a fetched data set is."""
    if not (path := _destination(load_manifest(name))).exists():
        raise InputError(
            f"The data set {name!r} is not in {path.parent}; run `wellspec fetch {name}`, "
            "with --from FILE if you have a copy."
        )
    return path


def _fault(path: Path, manifest: Manifest) -> str:
    """What is wrong with a complete file, if anything."""
    size = path.stat().st_size
    with open(path, "rb") as file:
        start = file.read(512).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if not size:
        return "is empty"
    if start.startswith((b"<!doctype", b"<html", b"<?xml", b"<head")):
        return "is a web page, not the data"
    if manifest.bytes is not None and size != manifest.bytes:
        return f"has {size:,} bytes instead of {manifest.bytes:,}"
    if manifest.md5 is not None and pooch.file_hash(str(path), "md5") != manifest.md5.lower():
        return "has the wrong checksum"
    return ""


def _continue_download(manifest: Manifest, partial: Path) -> None:
    """pooch's own downloader cannot resume, which matters at 66 GB."""
    have = partial.stat().st_size if partial.exists() else 0
    headers = {"User-Agent": f"wellspec/{__version__}", "Accept-Encoding": "identity"}
    with requests.get(
        manifest.url, headers=headers | ({"Range": f"bytes={have}-"} if have else {}), stream=True, timeout=60
    ) as reply:
        if reply.status_code == 416:  # Nothing lies beyond what we have.
            return
        reply.raise_for_status()
        if "html" in reply.headers.get("Content-Type", "") or reply.headers.get("Content-Length") == "0":
            raise requests.HTTPError("the reply is empty or a web page, not the data")
        have *= reply.status_code == 206
        columns = "{task.description}", BarColumn(), DownloadColumn(), TimeRemainingColumn()
        with Progress(*columns, console=Console(stderr=True)) as bars, open(partial, "ab" if have else "wb") as file:
            bar = bars.add_task("download", total=manifest.bytes, completed=have)
            for block in reply.iter_content(2**16):
                bars.advance(bar, file.write(block))
    if 0 < partial.stat().st_size < (manifest.bytes or 0) and "web page" not in _fault(partial, manifest):
        raise requests.ConnectionError("the connection closed early")


def _download(manifest: Manifest, partial: Path) -> None:
    def size() -> int:
        return partial.stat().st_size if partial.exists() else 0

    if (needed := (manifest.bytes or 0) - size()) > shutil.disk_usage(partial.parent).free:
        raise InputError(
            f"{partial.parent} lacks the {needed / 1e9:.1f} GB needed; free some space or set WELLSPEC_DATA."
        )
    instead = f"download {manifest.url} in a browser and pass it with --from"
    failures, furthest = 0, size()
    while True:
        try:
            _continue_download(manifest, partial)
            break
        except requests.RequestException as error:
            failures, furthest = 1 if size() > furthest else failures + 1, max(size(), furthest)
            status = 0 if error.response is None else error.response.status_code
            if failures >= _TRIES or (isinstance(error, requests.HTTPError) and status < 500 and status != 429):
                raise RunError(f"The download failed ({one_line(error)}); run again to resume, or {instead}.") from None
            print(f"Retrying after {one_line(error)}", file=sys.stderr)
            time.sleep(2**failures / 4)
    if fault := _fault(partial, manifest):
        partial.unlink()
        raise RunError(f"The download {fault}, so it was discarded; try again, or {instead}.")


def fetch(name: str, *, copy: Path | None = None, folder: Path | None = None) -> Path:
    """Download a data set, or check and link the user's own `copy`. Returns where it is."""
    manifest = load_manifest(name)
    final = _destination(manifest, folder)
    if final.exists():
        if fault := _fault(final, manifest):
            raise InputError(f"{final} exists but {fault}; move it away and fetch again.")
        return final
    final.parent.mkdir(parents=True, exist_ok=True)
    if copy is not None:
        if fault := _fault(copy, manifest) if copy.is_file() else "is not a file":
            raise InputError(f"{copy} {fault}, so it is not {name}; leave out --from to download it.")
        final.unlink(missing_ok=True)  # a link to a copy that has moved
        final.symlink_to(copy.resolve())
        return final
    partial = final.with_name(final.name + ".partial")
    try:
        with FileLock(final.with_name(f".{final.name}.lock"), timeout=0):
            _download(manifest, partial)
            partial.replace(final)
    except Timeout:
        raise InputError(f"Another wellspec is already fetching {name}; wait for it.") from None
    return final
