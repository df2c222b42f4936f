"""Downloads of public data sets, which resume and are checked before they get their name."""

import codecs
import hashlib
import shutil
import sys
import time
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from pathlib import Path

import requests
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from wellspec import __version__
from wellspec._config.manifests import Manifest, load_manifest
from wellspec._storage.lock import InUse, locked
from wellspec._storage.reader import open_bytes
from wellspec._storage.retry import exists, is_file, remove, retried, status_of
from wellspec.errors import InputError, RunError, one_line, printable

#: Failures in a row that bring no new bytes. A download that keeps advancing is never given up.
_MOST_FAILURES = 5
#: The pause before a retry. It doubles with each failure in a row, to give the server time.
_FIRST_PAUSE_SECONDS = 0.5
#: A server that asks for a longer wait than this is left for the user to come back to.
_LONGEST_WAIT_SECONDS = 600
#: A server that is silent for this long has dropped the connection.
_TIMEOUT_SECONDS = 60
#: Small, since a block that is cut short is lost.
_BLOCK_BYTES = 2**16
#: Enough of a file to get past the blank lines before a page's first tag.
_SAMPLE_BYTES = 512
_WEB_PAGE_OPENINGS = (b"<!doctype", b"<html", b"<?xml", b"<head")


def _size_so_far(partial: Path) -> int:
    status = status_of(partial)
    if status is None:
        return 0
    return status.st_size


def _is_web_page(path: Path) -> bool:
    """Servers send a page to log in or to report an error as if it were the file."""
    with open_bytes(path) as file:
        sample = file.read(_SAMPLE_BYTES)
    opening = sample.lstrip(codecs.BOM_UTF8 + b" \t\r\n").lower()
    return opening.startswith(_WEB_PAGE_OPENINGS)


def _md5(path: Path) -> str:
    with open_bytes(path) as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()


def _fault(path: Path, manifest: Manifest) -> str | None:
    """What is wrong with a complete file, if anything."""
    size = retried(path.stat).st_size
    if size == 0:
        return "is empty"
    if _is_web_page(path):
        return "is a web page, not the data"
    if manifest.bytes is not None and size != manifest.bytes:
        return f"has {size:,} bytes instead of {manifest.bytes:,}"
    if manifest.md5 is not None and _md5(path) != manifest.md5.lower():
        return "has the wrong checksum"
    return None


def _first_byte(reply: requests.Response, saved_bytes: int) -> int:
    """Where in the file the reply begins. Raises unless it is the file, so that nothing else replaces what we have."""
    reply.raise_for_status()
    if reply.status_code not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        raise requests.HTTPError(f"the server answered {reply.status_code} instead of sending the file", response=reply)
    is_html = "html" in reply.headers.get("Content-Type", "")
    is_empty = reply.headers.get("Content-Length") == "0"
    if is_html or is_empty:
        raise requests.HTTPError("the reply is empty or a web page, not the data")
    if reply.status_code == HTTPStatus.OK:
        return 0
    expected_range = f"bytes {saved_bytes}-"
    if not reply.headers.get("Content-Range", expected_range).startswith(expected_range):
        raise requests.HTTPError("the reply is another part of the file than was asked for")
    return saved_bytes


def _refuse_other_size(reply: requests.Response, manifest: Manifest) -> None:
    """A short notice sent as if it were the whole file must not replace hours of download."""
    length = reply.headers.get("Content-Length", "")
    if manifest.bytes is not None and length.isdecimal() and int(length) != manifest.bytes:
        raise requests.HTTPError(f"the reply has {int(length):,} bytes instead of {manifest.bytes:,}")


def _save_reply(reply: requests.Response, partial: Path, saved_bytes: int, total_bytes: int | None) -> None:
    """Append the rest of the file, or start again if the server ignored the range and sends all of it."""
    mode = "ab" if saved_bytes > 0 else "wb"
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
        first_byte = _first_byte(reply, saved_bytes)
        if first_byte < saved_bytes:
            _refuse_other_size(reply, manifest)
        _save_reply(reply, partial, first_byte, manifest.bytes)

    is_cut_short = manifest.bytes is not None and 0 < _size_so_far(partial) < manifest.bytes
    if is_cut_short and not _is_web_page(partial):
        raise requests.ConnectionError("the connection closed early")


def _advance(manifest: Manifest, partial: Path) -> bool:
    """Has the rest been saved? A disk error after new bytes is ignored, so that it uses up no tries."""
    size_before = _size_so_far(partial)
    try:
        _request_remainder(manifest, partial)
    except requests.RequestException:
        raise
    except OSError:
        if _size_so_far(partial) <= size_before:
            raise
        return False
    return True


def _is_worth_retrying(error: requests.RequestException) -> bool:
    """A lost connection or a busy server may pass. A refusal or a wrong reply will not."""
    if not isinstance(error, requests.HTTPError):
        return True
    if error.response is None:
        return False
    status = error.response.status_code
    # With 202, an archive says that it is still getting the file ready.
    is_busy = status in (HTTPStatus.ACCEPTED, HTTPStatus.TOO_MANY_REQUESTS)
    return is_busy or status >= HTTPStatus.INTERNAL_SERVER_ERROR


def _requested_wait(error: requests.RequestException) -> float:
    """The seconds that the server asks for in Retry-After, which holds a number or a date (RFC 9110, 10.2.3)."""
    if error.response is None:
        return 0
    text = error.response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = parsedate_tz(text)
    if date is None:
        return 0
    try:
        return mktime_tz(date) - time.time()
    except (ValueError, OverflowError):
        return 0


def _require_space(manifest: Manifest, partial: Path) -> None:
    if manifest.bytes is None:
        return
    needed_bytes = manifest.bytes - _size_so_far(partial)
    if needed_bytes > retried(shutil.disk_usage, partial.parent).free:
        raise InputError(
            f"{partial.parent} lacks the {needed_bytes / 1e9:.1f} GB needed; free some space, or set WELLSPEC_DATA "
            "to a folder on another disk and leave out any --out."
        )


def _download(manifest: Manifest, partial: Path) -> None:
    """Complete `partial` and check it."""
    _require_space(manifest, partial)
    alternative = f"download {manifest.url} in a browser and pass it with --from"
    failures_in_a_row = 0
    largest_size = _size_so_far(partial)
    while True:
        try:
            if retried(_advance, manifest, partial):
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
            pause = max(_FIRST_PAUSE_SECONDS * 2 ** (failures_in_a_row - 1), _requested_wait(error))
            if pause > _LONGEST_WAIT_SECONDS:
                raise RunError(
                    f"The server asks for a wait of {pause / 60:,.0f} minutes; run again then to resume, "
                    f"or {alternative}."
                ) from None
            print(printable(f"Retrying in {pause:.1f} s after {one_line(error)}"), file=sys.stderr)
            time.sleep(pause)

    fault = _fault(partial, manifest)
    if fault is not None:
        remove(partial)
        raise RunError(f"The download {fault}, so it was discarded; try again, or {alternative}.")


def _link_copy(name: str, manifest: Manifest, copy: Path, destination: Path) -> None:
    fault = _fault(copy, manifest) if is_file(copy) else "is not a file"
    if fault is not None:
        raise InputError(f"{copy} {fault}, so it is not {name}; leave out --from to download it.")
    remove(destination)  # It may be a link to a copy that has moved.
    retried(destination.symlink_to, copy.resolve())


def _show_terms(name: str, manifest: Manifest) -> None:
    """On standard error, since a script may read the path from standard output."""
    lines = [f"{name}: {manifest.description or manifest.file}"]
    if manifest.source:
        lines.append(f"Source: {manifest.source}")
    lines.append(f"Licence: {manifest.licence or 'not stated in the manifest'}")
    if manifest.unchecked:
        lines.append(f"Unchecked: {manifest.unchecked}")
    print(printable("\n".join(lines)), file=sys.stderr)


def fetch(name: str, *, copy: Path | None = None, folder: Path | None = None) -> Path:
    """Download a data set, or check and link the user's own `copy`. Returns where it is."""
    manifest = load_manifest(name)
    destination = manifest.destination(folder)
    _show_terms(name, manifest)
    if exists(destination):
        fault = _fault(destination, manifest)
        if fault is not None:
            raise InputError(f"{destination} exists but {fault}; move it away and fetch again.")
        return destination

    retried(destination.parent.mkdir, parents=True, exist_ok=True)
    if copy is not None:
        _link_copy(name, manifest, copy, destination)
        return destination

    partial = destination.with_name(f"{destination.name}.partial")
    try:
        with locked(destination.with_name(f".{destination.name}.lock")):
            _download(manifest, partial)
            retried(partial.replace, destination)
    except InUse:
        raise InputError(f"Another wellspec is already fetching {name}; wait for it.") from None
    return destination
