"""Downloads of public data sets, which resume and are checked before they get their name."""

import codecs
import shutil
import sys
import time
from http import HTTPStatus
from pathlib import Path

import pooch
import requests
from filelock import FileLock, Timeout
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from wellspec import __version__
from wellspec._config.manifests import Manifest, load_manifest
from wellspec.errors import InputError, RunError, one_line

#: Failures in a row that bring no new bytes. A download that keeps advancing is never given up.
_MOST_FAILURES = 5
#: The pause before a retry. It doubles with each failure in a row, to give the server time.
_FIRST_PAUSE_SECONDS = 0.5
#: A server that is silent for this long has dropped the connection.
_TIMEOUT_SECONDS = 60
#: Small, since a block that is cut short is lost.
_BLOCK_BYTES = 2**16
#: Enough of a file to get past the blank lines before a page's first tag.
_SAMPLE_BYTES = 512
_WEB_PAGE_OPENINGS = (b"<!doctype", b"<html", b"<?xml", b"<head")


def _size_so_far(partial: Path) -> int:
    if not partial.exists():
        return 0
    return partial.stat().st_size


def _is_web_page(path: Path) -> bool:
    """Servers send a page to log in or to report an error as if it were the file."""
    with open(path, "rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    opening = sample.lstrip(codecs.BOM_UTF8 + b" \t\r\n").lower()
    return opening.startswith(_WEB_PAGE_OPENINGS)


def _fault(path: Path, manifest: Manifest) -> str | None:
    """What is wrong with a complete file, if anything."""
    size = path.stat().st_size
    if size == 0:
        return "is empty"
    if _is_web_page(path):
        return "is a web page, not the data"
    if manifest.bytes is not None and size != manifest.bytes:
        return f"has {size:,} bytes instead of {manifest.bytes:,}"
    if manifest.md5 is not None and pooch.file_hash(str(path), "md5") != manifest.md5.lower():
        return "has the wrong checksum"
    return None


def _save_reply(reply: requests.Response, partial: Path, total_bytes: int | None) -> None:
    """Append the rest of the file, or start again if the server ignored the range and sends all of it."""
    if reply.status_code == HTTPStatus.PARTIAL_CONTENT:
        mode = "ab"
        saved_bytes = _size_so_far(partial)
    else:
        mode = "wb"
        saved_bytes = 0
    columns = ("{task.description}", BarColumn(), DownloadColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True)) as bars, open(partial, mode) as file:
        bar = bars.add_task("download", total=total_bytes, completed=saved_bytes)
        for block in reply.iter_content(_BLOCK_BYTES):
            file.write(block)
            bars.advance(bar, len(block))


def _request_remainder(manifest: Manifest, partial: Path) -> None:
    """Ask once for what `partial` lacks. pooch's own downloader cannot resume, which matters at 66 GB."""
    headers = {"User-Agent": f"wellspec/{__version__}", "Accept-Encoding": "identity"}
    saved_bytes = _size_so_far(partial)
    if saved_bytes > 0:
        headers["Range"] = f"bytes={saved_bytes}-"

    with requests.get(manifest.url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as reply:
        if reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # Nothing lies beyond what we have.
        reply.raise_for_status()
        is_html = "html" in reply.headers.get("Content-Type", "")
        is_empty = reply.headers.get("Content-Length") == "0"
        if is_html or is_empty:
            raise requests.HTTPError("the reply is empty or a web page, not the data")
        _save_reply(reply, partial, manifest.bytes)

    is_cut_short = manifest.bytes is not None and 0 < _size_so_far(partial) < manifest.bytes
    if is_cut_short and not _is_web_page(partial):
        raise requests.ConnectionError("the connection closed early")


def _is_worth_retrying(error: requests.RequestException) -> bool:
    """A lost connection or a busy server may pass. A refusal or a wrong reply will not."""
    if not isinstance(error, requests.HTTPError):
        return True
    if error.response is None:
        return False
    status = error.response.status_code
    return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.TOO_MANY_REQUESTS


def _require_space(manifest: Manifest, partial: Path) -> None:
    if manifest.bytes is None:
        return
    needed_bytes = manifest.bytes - _size_so_far(partial)
    if needed_bytes > shutil.disk_usage(partial.parent).free:
        raise InputError(
            f"{partial.parent} lacks the {needed_bytes / 1e9:.1f} GB needed; free some space or set WELLSPEC_DATA."
        )


def _download(manifest: Manifest, partial: Path) -> None:
    """Complete `partial` and check it."""
    _require_space(manifest, partial)
    alternative = f"download {manifest.url} in a browser and pass it with --from"
    failures_in_a_row = 0
    largest_size = _size_so_far(partial)
    while True:
        try:
            _request_remainder(manifest, partial)
            break
        except requests.RequestException as error:
            size = _size_so_far(partial)
            if size > largest_size:
                largest_size = size
                failures_in_a_row = 0
            failures_in_a_row += 1
            if failures_in_a_row >= _MOST_FAILURES or not _is_worth_retrying(error):
                raise RunError(
                    f"The download failed ({one_line(error)}); run again to resume, or {alternative}."
                ) from None
            print(f"Retrying after {one_line(error)}", file=sys.stderr)
            time.sleep(_FIRST_PAUSE_SECONDS * 2 ** (failures_in_a_row - 1))

    fault = _fault(partial, manifest)
    if fault is not None:
        partial.unlink()
        raise RunError(f"The download {fault}, so it was discarded; try again, or {alternative}.")


def _link_copy(name: str, manifest: Manifest, copy: Path, destination: Path) -> None:
    fault = _fault(copy, manifest) if copy.is_file() else "is not a file"
    if fault is not None:
        raise InputError(f"{copy} {fault}, so it is not {name}; leave out --from to download it.")
    destination.unlink(missing_ok=True)  # It may be a link to a copy that has moved.
    destination.symlink_to(copy.resolve())


def fetch(name: str, *, copy: Path | None = None, folder: Path | None = None) -> Path:
    """Download a data set, or check and link the user's own `copy`. Returns where it is."""
    manifest = load_manifest(name)
    destination = manifest.destination(folder)
    if destination.exists():
        fault = _fault(destination, manifest)
        if fault is not None:
            raise InputError(f"{destination} exists but {fault}; move it away and fetch again.")
        return destination

    destination.parent.mkdir(parents=True, exist_ok=True)
    if copy is not None:
        _link_copy(name, manifest, copy, destination)
        return destination

    partial = destination.with_name(f"{destination.name}.partial")
    lock = FileLock(destination.with_name(f".{destination.name}.lock"), timeout=0)
    try:
        with lock:
            _download(manifest, partial)
            partial.replace(destination)
    except Timeout:
        raise InputError(f"Another wellspec is already fetching {name}; wait for it.") from None
    return destination
