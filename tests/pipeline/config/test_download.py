import hashlib
import re
import subprocess
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
import requests

from faults import Faults
from helpers import WELLSPEC
from wellspec import InputError, RunError
from wellspec._config import download
from wellspec._config.download import fetch
from wellspec._storage.lock import locked

CONTENT = np.random.default_rng(0).bytes(400_000)
NOTICE = b'{"status": "preparing"}'


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        behaviour = self.server.script.pop(0)
        if isinstance(behaviour, tuple):
            self.send_notice(*behaviour)
            return
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if behaviour != "no ranges" else 0
        self.server.starts.append(start)
        body = {"html": b"<!DOCTYPE html><p>Log in", "empty": b"", "wrong": CONTENT[::-1]}.get(
            behaviour, CONTENT[start:]
        )
        self.send_response(behaviour if isinstance(behaviour, int) else 206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:150_000] if behaviour == "cut" else b"" if isinstance(behaviour, int) else body)

    def send_notice(self, status, headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(NOTICE))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(NOTICE)

    def log_message(self, *_):
        pass


@pytest.fixture
def served(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        (tmp_path / "set.toml").write_text(
            f'url = "http://127.0.0.1:{server.server_port}/"\nfile = "set.h5ad"\nbytes = {len(CONTENT)}\n'
            f'md5 = "{hashlib.md5(CONTENT).hexdigest()}"\nlicence = "CC BY 4.0"\nunchecked = "The address."'
        )

        def get(*script, **options):
            server.script, server.starts = list(script), []
            return fetch(str(tmp_path / "set.toml"), folder=tmp_path / "data", **options).read_bytes(), server.starts

        get.server = server
        yield get
        server.shutdown()


def test_a_broken_download_is_retried_from_where_it_stopped(served):
    content, starts = served(503, "cut", "whole")
    assert content == CONTENT
    assert starts[:2] == [0, 0] < starts[1:]
    assert served() == (CONTENT, [])


@pytest.mark.parametrize("has_copy", [False, True])
@pytest.mark.parametrize(
    ("fault", "advice"),
    [(403, "run again to resume"), ((429, {"Retry-After": "7200"}), "run again then"), ("wrong", "try again")],
)
def test_a_failed_download_is_tried_again_or_made_by_hand(served, tmp_path, fault, advice, has_copy):
    with pytest.raises(RunError, match=f"{advice}.*, or download .* in a browser and pass it with --from") as stop:
        served(fault)
    copy = None
    if has_copy:
        served.server.script = ["whole"]
        address = re.search(r"or download (\S+)", str(stop.value))[1]
        (copy := tmp_path / "mine").write_bytes(requests.get(address, timeout=60).content)
    assert served("whole", copy=copy)[0] == CONTENT


def test_a_wrong_copy_is_left_out_and_another_fetch_is_awaited(served, tmp_path):
    with pytest.raises(InputError, match="leave out --from to download it"):
        served(copy=tmp_path / "absent")
    with locked(tmp_path / "data/.set.h5ad.lock"), pytest.raises(InputError, match=r"already fetching .*; wait for it"):
        served()
    assert served("whole")[0] == CONTENT


def test_a_later_fetch_resumes_even_if_the_server_starts_over(served, tmp_path):
    with pytest.raises(RunError, match="403"):
        served("cut", 403)
    assert not (tmp_path / "data/set.h5ad").exists()
    assert served("no ranges")[0] == CONTENT


@pytest.mark.parametrize(("behaviour", "message"), [("html", "web page"), ("empty", "empty"), ("wrong", "checksum")])
def test_a_wrong_reply_is_never_kept(served, tmp_path, behaviour, message):
    with pytest.raises(RunError, match=message):
        served(behaviour)
    assert not list(tmp_path.glob("data/set*"))


def test_a_users_copy_is_checked_and_used(served, tmp_path):
    (copy := tmp_path / "mine").write_bytes(CONTENT[:-1])
    with pytest.raises(InputError, match="399,999 bytes"):
        served(copy=copy)
    copy.write_bytes(CONTENT)
    assert served(copy=copy) == (CONTENT, [])


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that a download would have slept."""
    seconds = []
    monkeypatch.setattr(download, "time", SimpleNamespace(time=time.time, sleep=seconds.append))
    return seconds


def test_a_file_that_is_being_prepared_is_awaited_as_long_as_the_server_asks(served, pauses):
    in_five_minutes = formatdate(time.time() + 300, usegmt=True)
    notices = [(202, {"Retry-After": "40"}), (503, {"Retry-After": in_five_minutes}), (429, {"Retry-After": "soon"})]
    content, starts = served("cut", *notices, "whole")
    assert content == CONTENT
    assert starts[-1] > 0
    assert pauses == [0.5, 40, pytest.approx(300, abs=60), 4]


@pytest.mark.parametrize(
    ("notice", "message"),
    [
        ((202, {}), "answered 202"),
        ((200, {}), "23 bytes instead of 400,000"),
        ((206, {"Content-Range": "bytes 0-22/400000"}), "another part"),
        ((429, {"Retry-After": "7200"}), "wait of 120 minutes"),
    ],
)
def test_no_notice_replaces_what_was_downloaded(served, pauses, tmp_path, notice, message):
    with pytest.raises(RunError, match=message):
        served("cut", *[notice] * 5)
    saved = (tmp_path / "data/set.h5ad.partial").read_bytes()
    assert len(saved) > 100_000
    assert CONTENT.startswith(saved)


def test_fetch_shows_the_terms_and_outlasts_a_faulty_disk_with_no_locks(served, tmp_path):
    faults = Faults(tmp_path / "data", tmp_path)
    served.server.script, served.server.starts = ["whole"] * 100, []
    command = [*WELLSPEC, "fetch", tmp_path / "set.toml", "--out", faults.folder]
    environment = faults.environment(rate=0.2, flock_errno=524)
    fetched = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert fetched.stdout == f"{faults.folder / 'set.h5ad'}\n"
    assert "Licence: CC BY 4.0\nUnchecked: The address.\n" in fetched.stderr
    assert (faults.folder / "set.h5ad").read_bytes() == CONTENT
    assert {"write", "flock"} <= {fault.operation for fault in faults.injected()}
